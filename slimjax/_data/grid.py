"""Find the even step of a series' times, and name the times of later steps."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from slimjax._data.time_values import DATES, DAY, NUMBERS, as_numpy_times
from slimjax._data.times import RowTimes
from slimjax._input.messages import DataError

JITTER = 0.3
"""In steps: how far from a whole number of steps the time between two rows may be."""

_MONTH = 365.25 / 12 * DAY
_LEAST_ON_GRID, _LEAST_SINGLE_STEPS = 0.9, 0.1
# Past this many steps, an error in the step's size could put any gap on the grid or off it.
_MOST_JUDGED = 10
_LEAST_WORKING_DAYS, _LEAST_WEEKS = 4, 2


class Grid(NamedTuple):
    """Even steps of `size`, in the times' units or seconds. The names are part of the file format.

    If some days of the week are skipped, `weekdays` lists the others, counted from the day of the
    `origin`. If a step is a number of calendar `months`, `month_end` says whether it ends them.
    """

    kind: str
    origin: float
    size: float
    name: Hashable
    zone: str | None = None
    weekdays: tuple[int, ...] = ()
    months: int = 0
    month_end: bool = False

    def steps(self, times: np.ndarray) -> np.ndarray:
        """How many steps each time is past the origin; not whole if it lies between two."""
        if not self.weekdays:
            return (times - self.origin) / self.size
        weeks, day = np.divmod(np.round((times - self.origin) / DAY), 7)
        within = np.interp(day, (*self.weekdays, 7), np.arange(len(self.weekdays) + 1))
        return weeks * len(self.weekdays) + within

    def labels(self, times: np.ndarray) -> pd.Index:
        """Times as the user knows them: numbers, dates or durations."""
        if self.kind == NUMBERS:
            is_whole = self.size >= 1 and (times == np.round(times)).all()
            return pd.Index(times.astype(np.int64) if is_whole else times, name=self.name)
        kind = "M" if self.kind == DATES else "m"
        # Seconds since 1970 hold no finer part.
        labels = pd.Index(as_numpy_times(np.nan_to_num(times), kind), name=self.name)
        labels = labels.round("us")
        return labels if self.zone is None else labels.tz_localize("UTC").tz_convert(self.zone)

    def after(self, time: float, counts: np.ndarray) -> pd.Index:
        """The labels of the times that are `counts` steps after `time`."""
        is_daily = self.kind == DATES and self.size % DAY == 0
        if not (self.months or is_daily):
            return self.labels(time + counts * self.size)
        # A calendar's steps keep the time on the wall, whatever daylight saving does.
        start = self.labels(np.array([time]))[0].tz_localize(None)
        if self.months:
            day = {"day": 31} if self.month_end else {}
            dates = [start + pd.DateOffset(months=int(n) * self.months, **day) for n in counts]
        else:
            dates = [start + pd.Timedelta(days=int(n)) for n in self._days(time, counts)]
        labels = pd.DatetimeIndex(dates, name=self.name)
        if self.zone is None:
            return labels
        summer = np.ones(len(labels), bool)
        return labels.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward")

    @property
    def words(self) -> str:
        """The step, for a sentence."""
        if self.weekdays:
            return "one working day"
        if self.months:
            return "one month" if self.months == 1 else f"{self.months} months"
        return length_words(self.size, self.kind)

    def _days(self, time: float, counts: np.ndarray) -> np.ndarray:
        if not self.weekdays:
            return counts * self.size // DAY
        first = int(self.steps(np.array([time]))[0])
        weeks, day = np.divmod(first + counts, len(self.weekdays))
        return 7 * weeks + np.array(self.weekdays)[day] - round((time - self.origin) / DAY)


def find_grid(times: RowTimes, gaps: np.ndarray) -> Grid:
    """The grid on which nearly all `gaps`, the times between successive rows, are whole steps."""
    values = times.values[~np.isnan(times.values)]
    size = _step_size(gaps, times.kind)
    name = "time" if times.name is None else times.name
    grid = Grid(times.kind, float(values.min()), size, name, times.zone)
    if times.kind != DATES:
        return grid
    months = round(size / _MONTH)
    if months and abs(size - months * _MONTH) < 2.5 * DAY:
        dates = pd.DatetimeIndex(grid.labels(values))
        month_end = bool((dates.day >= dates.days_in_month - 3).all() and dates.day.nunique() > 1)
        month_end |= bool(dates.is_month_end.all())
        # Steps of 30 days or 52 weeks wander through the calendar.
        if month_end or dates.day.max() - dates.day.min() <= 4:
            return grid._replace(size=months * _MONTH, months=months, month_end=month_end)
    if abs(size / DAY - 1) < 0.05:
        days = np.round((values - grid.origin) / DAY).astype(int)
        weekdays = tuple(np.unique(days % 7).tolist())
        skips = _LEAST_WORKING_DAYS <= len(weekdays) < 7 and days.max() >= 7 * _LEAST_WEEKS
        return grid._replace(size=DAY, weekdays=weekdays if skips else ())
    return grid


def length_words(length: float, kind: str) -> str:
    if kind == NUMBERS:
        return f"{length:.4g}"
    units = (("days", DAY), ("hours", 3600), ("minutes", 60), ("seconds", 1))
    unit, seconds = next((own for own in units if length >= own[1]), units[-1])
    count = f"{length / seconds:.4g}"
    return f"one {unit[:-1]}" if count == "1" else f"{count} {unit}"


def _step_size(gaps: np.ndarray, kind: str) -> float:
    """The usual gap; or a shorter one, if so many rows are absent that it is a multiple."""
    sizes, shares = [], []
    for guess in np.quantile(gaps, [0.5, 0.25, _LEAST_SINGLE_STEPS], method="lower"):
        for _ in range(3):
            single = gaps[np.abs(gaps / guess - 1) < 0.5]
            usual = float(np.quantile(single, 0.5, method="lower"))
            is_exact = np.isclose(single, usual, rtol=1e-6, atol=0).mean() >= 0.5
            guess = usual if is_exact else float(single.mean())
        counts = gaps[gaps < _MOST_JUDGED * guess] / guess
        sizes.append(float(f"{guess:.12g}"))
        shares.append((np.abs(counts - np.maximum(np.round(counts), 1)) <= JITTER).mean())
    # The longest step wins, unless a shorter one places clearly more rows.
    best = next(place for place, share in enumerate(shares) if share >= max(shares) - 0.02)
    if shares[best] < _LEAST_ON_GRID:
        low, high = (length_words(own, kind) for own in np.quantile(gaps, [0.1, 0.9]))
        raise DataError(
            f"The times are at uneven steps, mostly from {low} to {high}, and a lag needs an even "
            "one. Average the rows over even periods, as data.resample does. Or sort them and "
            "leave time out, to count each row as one step. If they are of several series, give "
            "subject= or --subject."
        )
    return sizes[best]
