"""Numbers as people write them: with a decimal point or comma, grouped, signed and with units."""

import math
import re
from typing import NamedTuple

from slimjax._input.bounds import is_censored
from slimjax._input.cells import TRUTH_VALUES, is_missing
from slimjax._reading.units import CURRENCY, UNIT

# The kinds of cell. MARKED holds one of the user's markers of a missing cell.
EMPTY, MISSING, MARKED, TEXT, CENSORED, DATE, DURATION = range(7)
# The kinds of number, by the decimal mark that they show. One like 1.234 or 1,234 shows none,
# since its mark may group thousands; its value is that with decimals.
NUMBER, POINT, COMMA, EITHER_POINT, EITHER_COMMA = range(7, 12)

_SPACES = " '’\u00a0\u202f\u2009"
_PLAIN_FORMS = str.maketrans(
    {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)} | dict.fromkeys("−–", "-")
)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_WRITTEN = re.compile(
    rf"(?P<before>[-+(]?\s?(?:(?P<currency>{CURRENCY})\s*)?[-+(]?)"
    rf"(?P<digits>[.,]?\d(?:[\d.,{_SPACES}]{{0,400}}\d)?[.,]?)"
    r"(?P<exponent>[eEdD][-+]?\d+)?"
    rf"(?P<after>[-)]?\s*(?P<unit>{CURRENCY}|{UNIT})?[-)]?)"
)
_SIGNS = {"": 1, "+": 1, "-": -1, "()": -1}


def _digits(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{other}{_SPACES}])\d{{3}}(?:\1\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" * (other == ",")
    return re.compile(rf"(?:\d+|{grouped}{lakhs})(?:[{mark}]\d*)?|[{mark}]\d+")


_DIGITS = {".": _digits(".", ","), ",": _digits(",", ".")}
_TO_PYTHON = {
    mark: str.maketrans({mark: "."} | dict.fromkeys(other + _SPACES))
    for mark, other in (".,", ",.")
}


class Cell(NamedTuple):
    """What a cell's text means. `is_booked` marks a negative as accounts write it: (5) or 5-."""

    kind: int
    value: float = math.nan
    unit: str = ""
    is_booked: bool = False


def parse(text: str) -> Cell:
    if not text:
        return Cell(EMPTY)
    if is_missing(text):
        return Cell(MISSING)
    if text.lower() in TRUTH_VALUES:
        return Cell(NUMBER, float(TRUTH_VALUES[text.lower()]))
    text = text if text.isascii() else text.translate(_PLAIN_FORMS)
    if re.fullmatch("(?ai)[-+]?inf(inity)?", text):
        return Cell(NUMBER, float(text))
    written = _WRITTEN.fullmatch(text) if len(text) < 500 else None
    return (written and _number(written)) or Cell(CENSORED if is_censored(text) else TEXT)


def is_number(text: str) -> bool:
    return parse(text).kind >= NUMBER


def _number(written: re.Match[str]) -> Cell | None:
    digits, exponent = written["digits"], written["exponent"] or ""
    currency, unit = written["currency"] or "", written["unit"] or ""
    before = written["before"].replace(currency, "").strip()
    after = written["after"].replace(unit, "").strip()
    marks = [mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(digits)]
    if not marks or before + after not in _SIGNS or (currency and unit):
        return None
    # Fortran writes 1.5D2 or 1D+2, while 1D2 is a well of a plate.
    if exponent[:1] in ("d", "D") and (digits + exponent).isalnum():
        return None
    if len(marks) == 1:
        mark, kind = marks[0], POINT if marks == ["."] else COMMA
    elif _EITHER.fullmatch(digits):
        mark = digits[-4]
        kinds = (POINT, COMMA) if exponent else (EITHER_POINT, EITHER_COMMA)
        kind = kinds[mark == ","]
    else:
        mark, kind = ".", NUMBER
    size = float(digits.translate(_TO_PYTHON[mark]) + exponent.lower().replace("d", "e"))
    return Cell(kind, _SIGNS[before + after] * size, currency or unit, bool(after))
