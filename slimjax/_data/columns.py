"""Decide what one column is, and turn it into numbers."""

import numpy as np
import pandas as pd

from slimjax._input.cells import cell_numbers
from slimjax._input.messages import DataError

_FEW_VALUES = 7
_ROW_NUMBER_NAMES = frozenset({"", "index", "id", "row", "#"})


def column_values(column: pd.Series) -> np.ndarray:
    """The numbers of a numeric column, with NaN for missing cells; a `DataError` for other text."""
    numbers, present = cell_numbers(column)
    bad = np.flatnonzero(present.to_numpy() & ~np.isfinite(numbers.to_numpy()))
    if len(bad):
        row = "line" if column.index.name == "line" else "row"
        more = f" (and {len(bad) - 1} more in this column)" if len(bad) > 1 else ""
        raise DataError(
            f"Column {str(column.name)!r}, {row} {column.index[bad[0]]}: "
            f"{str(column.iloc[bad[0]])!r} is not a finite number{more}. "
            "Correct it, or leave the cell empty to have it modelled as missing."
        )
    return numbers.to_numpy()


def reason_to_leave_out(column: pd.Series) -> str | None:
    """Why this column is not a measurement, or None if it is one."""
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return "dates or times"
    numbers, present = cell_numbers(column)
    if not present.any():
        return "empty"
    # One word repeated in many cells is a marker in a numeric column, not a column of text.
    words = column[present.to_numpy() & numbers.isna().to_numpy()].astype(str)
    if 2 * numbers.count() < present.sum() and numbers.nunique() <= words.nunique():
        return "text"
    values = pd.Series(column_values(column)).dropna().to_numpy()
    if np.ptp(values) <= 4 * np.spacing(np.abs(values).max()):
        return "constant"
    return "row numbers" if _numbers_rows(str(column.name), values) else None


def _numbers_rows(name: str, values: np.ndarray) -> bool:
    if name.startswith("Unnamed: 0"):
        return True
    if (values != np.round(values)).any() or len(np.unique(values)) < len(values):
        return False
    return name.strip().lower() in _ROW_NUMBER_NAMES or bool((np.diff(values) == 1).all())


def has_few_values(values: np.ndarray) -> bool:
    values = values[~np.isnan(values)]
    return len(np.unique(values)) <= min(_FEW_VALUES, max(2, len(values) // 2))
