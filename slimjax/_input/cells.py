"""What a cell holds: a number, nothing, or other text."""

import re
import shlex
from contextlib import suppress
from string import ascii_lowercase

import numpy as np
import pandas as pd
from pandas.api import types

from slimjax._input.bounds import is_censored

TRUTH_VALUES = {"true": "1", "false": "0"}
_MISSING = frozenset(
    {"", "na", "nan", "n/a", "n.a.", "<na>", "null", "none", "?", "\\n"}
    # C's libraries
    | {"-nan", "-nan(ind)", "nan(ind)", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"}
    # SAS and Stata
    | {".", "._", *(f".{letter}" for letter in ascii_lowercase)}
    # A spreadsheet's "not available", in several languages
    | {"#n/a", "#n/a n/a", "#na", "#nv", "#n/d", "#n/b", "#н/д"}
)
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[^\W\da-z]{3,12}(?:/0)?[!?]|Err:5\d\d")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(_SPREADSHEET_ERROR.fullmatch(cell))


def is_missing_label(cell: str) -> bool:
    """Among labels, "none" and "Na" are answers like any other."""
    return is_missing(cell) and cell.lower() != "none" and cell != "Na"


def remedy_for(cell: str) -> str:
    """What to do about a cell that is no number, in a column of numbers."""
    if is_censored(cell.strip()):
        return (
            "It is a censored value, and so not missing at random. Write its limit as a plain "
            "number, as in '<0.05'."
        )
    return (
        f"Correct it. If it marks a missing value, give missing=[{cell.strip()!r}] or "
        f"--missing {shlex.quote(cell.strip())}."
    )


def cell_numbers(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Each cell as a float (NaN if it is not a number), and whether it holds anything at all."""
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        numbers = pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
        return numbers, numbers.notna()
    text = [str(cell).strip() for cell in column.astype(object).where(column.notna(), "").tolist()]
    return (
        pd.Series(list(map(cell_number, text)), column.index, float, column.name),
        pd.Series([not is_missing(cell) for cell in text], column.index, bool, column.name),
    )


def cell_number(cell: str) -> float:
    """The number that the text is, or NaN."""
    # Python's parser gives the nearest float, which pandas' does not. It also takes 1_2.
    if "_" not in cell:
        with suppress(ValueError):
            return float(TRUTH_VALUES.get(cell.lower(), cell.replace("\N{MINUS SIGN}", "-")))
    return np.nan
