"""What a cell holds: a number, nothing, or other text."""

from contextlib import suppress

import numpy as np
import pandas as pd
from pandas.api import types

_MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "<na>", "null", "none", "?"})
_TRUTH_VALUES = {"true": "1", "false": "0"}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def cell_numbers(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Each cell as a float (NaN if it is not a number), and whether it holds anything at all."""
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        numbers = pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
        return numbers, numbers.notna()
    text = [str(cell).strip() for cell in column.astype(object).where(column.notna(), "").tolist()]
    return (
        pd.Series(list(map(_number, text)), column.index, float, column.name),
        pd.Series([not is_missing(cell) for cell in text], column.index, bool, column.name),
    )


def _number(cell: str) -> float:
    """Python's parser gives the nearest float, which pandas' does not. It also takes 1_2."""
    if "_" not in cell:
        with suppress(ValueError):
            return float(_TRUTH_VALUES.get(cell.lower(), cell.replace("\N{MINUS SIGN}", "-")))
    return np.nan
