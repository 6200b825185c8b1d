"""Read times as numbers: plain ones, or seconds for dates, durations and times of day."""

import datetime
import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from pandas.api import types

from slimjax._data.columns import column_values
from slimjax._input.cells import cell_numbers
from slimjax._input.messages import DataError

NUMBERS, DATES, DURATIONS, TIMES_OF_DAY = "numbers", "dates", "durations", "times of day"
DAY = 86_400.0
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?", re.IGNORECASE)
_DURATION = re.compile(
    r"-?P[T\d]|-?[\d.]+ ?(days?|d|h|hours?|hrs?|m|mins?|minutes?|s|secs?|seconds?|[mun]s)(?![a-z])"
)
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ][\d:.]+)?)?")
_YEAR, _PERIOD = r"(?P<year>\d{4})", r"(?P<unit>[QMWqmw])(?P<number>\d\d?)"
_YEAR_FIRST, _YEAR_LAST = (
    re.compile(f"{_YEAR}[ /:-]?{_PERIOD}"),
    re.compile(f"{_PERIOD}[ /-]{_YEAR}"),
)
_DIGIT_FORMS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Nanoseconds, which pandas prefers, reach 292 years either way.
_TICKS_A_SECOND, _MOST_TICKS = {"ns": 1e9, "us": 1e6}, 9e18


def time_values(times: pd.Series) -> tuple[np.ndarray, str]:
    """Each time as a float, NaN if it is missing, and the kind of time."""
    if isinstance(times.dtype, pd.PeriodDtype):
        return _period_starts(times), DATES
    if times.dtype.kind == "m":
        return _seconds(pd.to_timedelta(times.astype(object))), DURATIONS
    if types.is_datetime64_any_dtype(times):
        return _seconds(pd.to_datetime(times, utc=True)), DATES
    numbers, present = cell_numbers(times)
    if 2 * numbers.count() >= present.sum():
        return column_values(times.rename("time") if times.name is None else times), NUMBERS
    given, values = times[present.to_numpy()].astype(object), np.full(len(times), np.nan)
    values[present.to_numpy()], kind = _of_objects(given)
    return values, kind


def digit_dates(numbers: np.ndarray) -> np.ndarray | None:
    """Seconds, if all the numbers are dates such as 202401 or 20240131. NaN stays missing."""
    known = numbers[~np.isnan(numbers)]
    if not len(known) or (known != np.round(known)).any() or not 1e5 <= known.max() < 1e14:
        return None
    text = pd.Series(known.astype(np.int64)).astype(str)
    form = _DIGIT_FORMS.get(len(text.iloc[0]))
    if (
        form is None
        or text.str.len().nunique() > 1
        or not "1800" <= text.min() <= text.max() < "22"
    ):
        return None
    dates, seconds = pd.to_datetime(text, format=form, errors="coerce"), numbers.copy()
    seconds[~np.isnan(numbers)] = _seconds(dates)
    return None if dates.isna().any() else seconds


def as_numpy_times(seconds: np.ndarray, kind: str) -> np.ndarray:
    """Dates (`kind` "M") or durations ("m"), in the finest unit that can hold them."""
    longest = np.abs(seconds).max(initial=0)
    unit = next((u for u, rate in _TICKS_A_SECOND.items() if longest * rate < _MOST_TICKS), "s")
    ticks = seconds * _TICKS_A_SECOND.get(unit, 1)
    return np.round(ticks).astype(f"m8[{unit}]").view(f"{kind}8[{unit}]")


def across_midnight(seconds: np.ndarray) -> np.ndarray | None:
    """Times of day, with a day added at each midnight. None if the rows are not in time's order."""
    known, unwrapped = ~np.isnan(seconds), seconds.copy()
    for candidate in (seconds[known], np.unwrap(seconds[known], period=DAY)):
        steps = np.diff(candidate)
        if (steps >= 0).all() or (steps <= 0).all():
            unwrapped[known] = candidate - candidate.min(initial=0) // DAY * DAY
            return unwrapped
    return None


def _of_objects(times: pd.Series) -> tuple[np.ndarray, str]:
    """Text or Python's own objects, none of them missing."""
    if all(isinstance(time, datetime.timedelta) for time in times):
        return np.array([time.total_seconds() for time in times]), DURATIONS
    text = [str(time).strip() for time in times]
    clocks = [found for cell in text if (found := _CLOCK.fullmatch(cell))]
    if 2 * len(clocks) > len(text):
        if len(clocks) < len(text):
            odd = next(cell for cell in text if not _CLOCK.fullmatch(cell))
            raise DataError(f"The time {odd!r} is not like the others, as 13:45:00. Correct it.")
        seconds = np.array(list(map(_clock_seconds, clocks)))
        return seconds, TIMES_OF_DAY if seconds.max() <= DAY else DURATIONS
    if all(map(_DURATION.match, text)):
        with suppress(ValueError), warnings.catch_warnings():
            # pandas is retiring some spellings of units, which files will keep.
            warnings.simplefilter("ignore")
            return _seconds(pd.to_timedelta(pd.Series(text))), DURATIONS
    if all(map(_ISO_DATE.fullmatch, text)) and not "1678" < min(text) <= max(text) < "2262":
        with suppress(ValueError):
            return _seconds(pd.Series(np.array(text, "M8[us]"))), DATES
    if (starts := _named_periods(text)) is not None:
        return _seconds(pd.Series(np.array(starts, "M8[s]"))), DATES
    return _seconds(_dates(times)), DATES


def _named_periods(text: list[str]) -> list[datetime.date] | None:
    """The first days of quarters, months or ISO weeks, as in "Q1 2024", "2024M01" or "2024-W05"."""
    starts = []
    for cell in text:
        found = _YEAR_FIRST.fullmatch(cell) or _YEAR_LAST.fullmatch(cell)
        if found is None:
            return None
        year, unit, number = int(found["year"]), found["unit"].upper(), int(found["number"])
        try:
            if unit == "W":
                starts.append(datetime.date.fromisocalendar(year, number, 1))
            else:
                starts.append(datetime.date(year, 3 * number - 2 if unit == "Q" else number, 1))
        except ValueError:
            return None
    return starts


def _clock_seconds(found: re.Match[str]) -> float:
    hours, minutes, seconds, half = found.groups()
    hour = int(hours) if half is None else int(hours) % 12 + 12 * (half.lower() == "p")
    return 3600 * hour + 60 * int(minutes) + float(seconds or 0)


def _seconds(times: pd.Series) -> np.ndarray:
    """Since 1970, for dates. It stays in the column's own unit, so no date is out of range."""
    if isinstance(times.dtype, pd.DatetimeTZDtype):
        times = times.dt.tz_convert(None)
    ticks = times.to_numpy()
    return ticks.view(ticks.dtype.str.replace("M", "m")) / np.timedelta64(1, "s")


def _period_starts(periods: pd.Series) -> np.ndarray:
    try:
        return _seconds(periods.dt.to_timestamp())
    except pd.errors.OutOfBoundsDatetime:
        starts = pd.PeriodIndex(periods).asfreq("s", how="start")
        return np.where(starts.isna(), np.nan, starts.asi8)


def _dates(text: pd.Series) -> pd.Series:
    """ISO dates, or those of any one format that settles whether the day or month comes first."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        readings = [
            pd.to_datetime(text, utc=True, errors="coerce", **options)
            for options in ({"format": "ISO8601"}, {"dayfirst": False}, {"dayfirst": True})
        ]
    whole = [dates for dates in readings if dates.count() == text.count()]
    if not whole:
        odd = text[text.notna() & max(readings, key=pd.Series.count).isna()].iloc[0]
        raise DataError(
            f"The time {str(odd)!r} is neither a number nor a date like 2024-01-31. Correct it."
        )
    if whole[0] is not readings[0] and not whole[0].equals(whole[-1]):
        odd = text[text.notna() & (whole[0] != whole[-1])].iloc[0]
        raise DataError(
            f"The date {str(odd)!r} could have its day or its month first. Write dates like "
            "2024-01-31, or convert them with pandas.to_datetime."
        )
    return whole[0]
