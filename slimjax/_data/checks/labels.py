"""Find identifiers and dates that are held as numbers."""

import re
from collections.abc import Hashable, Mapping

import numpy as np

from slimjax._data.checks.finding import Finding, several
from slimjax._data.checks.scores import present

_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|#")
_UNITS = (
    "subject|subj|participant|patient|respondent|person|user|customer|student|employee|animal|"
    "sample|specimen|record|case|row|obs|observation|serial|account|order|passenger|household"
)
_ID_WORDS = frozenset({"id", "uid", "uuid", "identifier", "barcode", "mrn", "seqn", "rownames"})
_THINGS = "mouse|rat|plot|plant|tree|site|station|run|trial|batch|item|donor|pupil|client|tag|study"
_ID_NAME = re.compile(
    f"({_UNITS}|{_THINGS}|hh|fam)id|({_UNITS})(code|key)|subject|subj|participant|respondent"
    "|(zip|post|postal)code|zip|fips"
)
# "Sample number" may be a count and "patient" a diagnosis, unless each row has its own.
_SERIAL_NAME = re.compile(f"({_UNITS})?(no|nr|num|#)|({_UNITS})(number|index)?|idx|key|[eps]id")
# These may be counts too, unless they also rise from row to row.
_RISING_WORDS = frozenset({*_THINGS.split("|"), "no", "nr", "num", "number", "code"})
_DATE_WORDS = frozenset(
    {"date", "datetime", "timestamp", "dob", "birthdate", "datum", "fecha", "epoch", "unixtime"}
)
_TIME_WORDS = _DATE_WORDS | {"time", "day", "ts", "dt", "created", "updated"}
_CALENDAR_WORDS = _TIME_WORDS | {"t", "year", "quarter", "month", "week", "hour", "minute"}
# Days since 1900 as spreadsheets count them, and seconds since 1970: about 1990 to 2040.
_SERIAL_DAYS, _UNIX_SECONDS = (32_874, 51_136), (6.3e8, 2.21e9)
_PARTS = (1, 1e3, 1e6, 1e9)  # of a second
# A "date" below this is a day of the year, which is a measurement in many fields.
_LEAST_DAY_NUMBER = 1000
_LEAST_ROWS_UNNAMED = 10
_LEAST_REGULAR_SHARE = 0.7

IDENTIFIER, DATE = "an identifier", "a date or time"


def label_columns(columns: Mapping[Hashable, np.ndarray]) -> dict[Hashable, str]:
    """Each column that labels its rows rather than measures them, and what it seems to be."""
    found, shuffled = {}, []
    for name, column in columns.items():
        values, words = present(column), _words(name)
        is_whole = bool((values == np.round(values)).all())
        if is_whole and _is_named_identifier(words, values):
            found[name] = IDENTIFIER
        elif _is_date(words, values, is_whole):
            found[name] = DATE
        elif is_whole and len(values) >= 2 * _LEAST_ROWS_UNNAMED and _all_differ(values):
            if (np.diff(values) > 0).all() and _share_of_steps(values, 1) >= _LEAST_REGULAR_SHARE:
                found[name] = IDENTIFIER
            elif np.ptp(values) == len(values) - 1 and "rank" not in words:
                shuffled.append(name)
    # Several columns that each hold every number once are ranks.
    return found | dict.fromkeys(shuffled if len(shuffled) == 1 else [], IDENTIFIER)


def label_findings(labels: Mapping[Hashable, str], left_out: bool, has_time: bool) -> list[Finding]:
    if not labels:
        return []
    shown = several([f"{str(name)!r} looks like {kind}" for name, kind in labels.items()])
    dates = [str(name) for name, kind in labels.items() if kind == DATE]
    as_time = time_hint(dates[0]) if dates and not has_time else ""
    if left_out:
        message = (
            f"Left out, as no measurement: {shown}. To use it as a variable, give screen=False "
            "or --no-screen."
        )
    else:
        message = f"Used as a variable, although {shown}. Drop it unless it is a measurement."
    return [Finding("label", message + as_time)]


def time_hint(name: Hashable) -> str:
    return f" For a series, give time={str(name)!r}, and to a DAG lags= too."


def names_a_time(name: Hashable) -> bool:
    return not _CALENDAR_WORDS.isdisjoint(_words(name))


def _words(name: Hashable) -> list[str]:
    return [word.lower() for word in _WORDS.findall(str(name))]


def _is_named_identifier(words: list[str], values: np.ndarray) -> bool:
    if not words or values.min() < 0 or len(np.unique(values)) <= 2:
        return False
    joined = "".join(words)
    if words[-1] in _ID_WORDS or _ID_NAME.fullmatch(joined):
        return True
    is_rising = len(values) >= _LEAST_ROWS_UNNAMED and (np.diff(values) > 0).all()
    if words[-1] in _RISING_WORDS and is_rising:
        return True
    return bool(words[0] in _ID_WORDS or _SERIAL_NAME.fullmatch(joined)) and _all_differ(values)


def _is_date(words: list[str], values: np.ndarray, is_whole: bool) -> bool:
    low, high = values.min(), values.max()
    if low < _LEAST_DAY_NUMBER:
        return False
    if words and not _DATE_WORDS.isdisjoint((words[0], words[-1])) and "to" not in words:
        return True
    if is_whole and any(_is_calendar(values // 10**digits) for digits in (0, 4, 6)):
        return True
    is_unix = any(_UNIX_SECONDS[0] < low / k and high / k < _UNIX_SECONDS[1] for k in _PARTS)
    if not (is_unix or (_SERIAL_DAYS[0] < low and high < _SERIAL_DAYS[1])):
        return False
    if not _TIME_WORDS.isdisjoint(words) or words[-1:] in (["on"], ["at"]):
        return True
    steps = np.diff(values)
    if len(values) < _LEAST_ROWS_UNNAMED or not ((steps >= 0).all() or (steps <= 0).all()):
        return False
    # Sorted measurements can lie in either range, but not at even steps or so close together.
    usual = np.median(steps[steps != 0])
    is_regular = _share_of_steps(values, usual) >= _LEAST_REGULAR_SHARE
    return bool(is_regular or (is_unix and high < 1.05 * low))


def _is_calendar(values: np.ndarray) -> bool:
    """Whether the digits of every value are those of a year, a month and a day."""
    if not 1900_00_00 < values.min() <= values.max() < 2100_00_00:
        return False
    month, day = values // 100 % 100, values % 100
    return bool(((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())


def _share_of_steps(values: np.ndarray, step: float) -> float:
    steps = np.diff(values)
    return float(np.isclose(steps[steps != 0], step, rtol=1e-3).mean())


def _all_differ(values: np.ndarray) -> bool:
    return len(np.unique(values)) == len(values)
