"""Cells that give a bound in place of a value, as "<0.05" and "<LOD" do."""

import math
import re
from typing import NamedTuple

LOWER, UPPER = 0, 1
"""The end of its column at which a value is censored: "<0.05" is past the lower limit."""

_NAMED = re.compile(r"(?:[<>]=?|[≤≥])\s*(?:[LU]?LO[DQ]|M?DL)|BLO?[DQ]|BDL|BQL", re.IGNORECASE)
_NUMBERED = re.compile(r"(?:[<>]=?|[≤≥])\s*([-+−]?[.,]?\d.{0,30})")


class Bound(NamedTuple):
    """The `end`, and the limit's `value`, which is NaN if the cell only names the limit."""

    end: int
    value: float


def is_censored(cell: str) -> bool:
    return bool(_NAMED.fullmatch(cell) or _NUMBERED.fullmatch(cell))


def limit_text(cell: str) -> str:
    """What follows the sign of a censored cell, if that is meant as a number."""
    found = _NUMBERED.fullmatch(cell)
    return found[1] if found else ""


def bound_of(cell: str) -> Bound | None:
    """The bound that the cell gives. None if it gives none, or if its number is not plain."""
    end = UPPER if cell.startswith((">", "≥")) else LOWER
    if _NAMED.fullmatch(cell):
        return Bound(end, math.nan)
    try:
        value = float(limit_text(cell).replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
    return Bound(end, value) if math.isfinite(value) and "_" not in cell else None
