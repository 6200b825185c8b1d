"""Decide what one column is, and turn it into numbers."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api import types

from slimjax._input.cells import cell_numbers, remedy_for
from slimjax._input.messages import DataError

_NESTED = (bytes, bytearray, dict, list, tuple, set, np.ndarray)
_ROW_NUMBER_NAMES = frozenset({"", "index", "id", "row", "#"})


def column_values(column: pd.Series) -> np.ndarray:
    """The numbers of a numeric column, with NaN for missing cells; a `DataError` for other text."""
    numbers, present = cell_numbers(column)
    bad = np.flatnonzero(present.to_numpy() & ~np.isfinite(numbers.to_numpy()))
    if len(bad):
        row = "line" if column.index.name == "line" else "row"
        more = f" (and {len(bad) - 1} more in this column)" if len(bad) > 1 else ""
        cell = str(column.iloc[bad[0]])
        raise DataError(
            f"Column {str(column.name)!r}, {row} {column.index[bad[0]]}: "
            f"{cell!r} is not a finite number{more}. {remedy_for(cell)}"
        )
    return numbers.to_numpy()


def sort_columns(
    frame: pd.DataFrame,
) -> tuple[dict[Hashable, np.ndarray], dict[str, list[Hashable]]]:
    """The numbers of each measurement, and the other columns' names by the reason to leave out."""
    # A pandas call for each column would take most of a minute for a table of 20,000.
    is_plain = np.array([isinstance(t, np.dtype) and t.kind in "biuf" for t in frame.dtypes], bool)
    plain = iter(np.ascontiguousarray(frame.iloc[:, is_plain].to_numpy(float).T))
    kept, left_out = {}, defaultdict(list)
    for place, name in enumerate(frame.columns):
        values, reason = next(plain) if is_plain[place] else None, None
        if values is None or np.isinf(values).any():
            column = frame.iloc[:, place]
            reason = _other_than_numbers(column)
            values = np.zeros(0) if reason else column_values(column)
        if reason := reason or _no_measurement(str(name), values[~np.isnan(values)]):
            left_out[reason].append(name)
        else:
            kept[name] = values
    return kept, left_out


def _other_than_numbers(column: pd.Series) -> str | None:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return "dates or times"
    if not types.is_numeric_dtype(column) and any(isinstance(cell, _NESTED) for cell in column):
        return "lists, records or bytes"
    numbers, present = cell_numbers(column)
    # One word repeated in many cells is a marker in a numeric column, not a column of text.
    words = column[present.to_numpy() & numbers.isna().to_numpy()].astype(str)
    if 2 * numbers.count() < present.sum() and numbers.nunique() <= words.nunique():
        return "text"
    return None


def _no_measurement(name: str, values: np.ndarray) -> str | None:
    if not len(values):
        return "empty"
    if np.ptp(values) <= 4 * np.spacing(np.abs(values).max()):
        return "constant"
    return "row numbers" if _numbers_rows(name, values) else None


def _numbers_rows(name: str, values: np.ndarray) -> bool:
    if name.startswith("Unnamed: 0"):
        return True
    if (values != np.round(values)).any() or len(np.unique(values)) < len(values):
        return False
    return name.strip().lower() in _ROW_NUMBER_NAMES or bool((np.diff(values) == 1).all())
