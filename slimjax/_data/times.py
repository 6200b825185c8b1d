"""The times of a series, as numbers or dates, and their conversion to steps."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from slimjax._data.row_labels import named_values, row_name
from slimjax._data.time_values import (
    DATES,
    DAY,
    DURATIONS,
    NUMBERS,
    TIMES_OF_DAY,
    across_midnight,
    as_numpy_times,
    digit_dates,
    time_values,
)
from slimjax._input.messages import DataError, listed, warn

_OVERNIGHT = "times of day that pass midnight"
# A short duration is written like a time of day, so each may stand for the other.
_ON_A_CLOCK_FACE = frozenset({DURATIONS, TIMES_OF_DAY, _OVERNIGHT})


@dataclass(frozen=True)
class Clock:
    """Times count from `origin`, in units of `step`: the mean gap between distinct fitted times.

    Dates and durations are in seconds. `column` is where new data keep their times, if anywhere.
    """

    kind: str
    origin: float
    step: float
    column: Hashable | None
    in_index: bool

    def steps(self, times: Any) -> np.ndarray:
        """NaN for a missing time."""
        values, kind = time_values(_as_series(times))
        if np.isnan(values).all():
            return values
        if (kind, self.kind) == (NUMBERS, DATES) and (dates := digit_dates(values)) is not None:
            values, kind = dates, DATES
        if kind != self.kind and not {kind, self.kind} <= _ON_A_CLOCK_FACE:
            raise DataError(
                f"The fitted times are {self.kind}, but these are {kind}. Give {self.kind}."
            )
        if (kind, self.kind) == (TIMES_OF_DAY, _OVERNIGHT):
            unwrapped = across_midnight(values)
            if unwrapped is not None and np.nanmin(unwrapped) >= self.origin:
                values = unwrapped
            else:
                values = values + DAY * (values < self.origin)
        return (values - self.origin) / self.step

    def steps_of_rows(self, frame: pd.DataFrame) -> np.ndarray:
        """NaN for rows that do not say when they were measured."""
        times = self.times_in(frame)
        return np.full(len(frame), np.nan) if times is None else self.steps(times)

    def times_in(self, frame: pd.DataFrame) -> pd.Series | pd.Index | None:
        """New rows' times, if they are where the fitted ones were."""
        found = None if self.column is None else named_values(frame, self.column)
        return frame.index if found is None and self.in_index else found

    def times(self, steps: np.ndarray) -> pd.Series:
        """For a figure's axis, under its name: numbers, dates in UTC, or seconds."""
        values, name = self.origin + steps * self.step, self.column or "time"
        if self.kind == DATES:
            return pd.Series(as_numpy_times(values, "M"), name=name)
        return pd.Series(values, name=name if self.kind == NUMBERS else f"{name} (s)")

    def durations(self, steps: np.ndarray) -> Any:
        """In the user's units."""
        lengths = steps * self.step
        return lengths if self.kind == NUMBERS else pd.Index(as_numpy_times(lengths, "m"))


STEP_CLOCK = Clock(NUMBERS, 0.0, 1.0, None, False)
"""Of a series whose rows came without times, and are counted from zero."""


class RowTimes(NamedTuple):
    """Each row's time as a number, or NaN. `column` and `in_index` are as in `Clock`."""

    values: np.ndarray
    kind: str
    column: Hashable | None
    in_index: bool
    name: Hashable | None
    zone: str | None

    @property
    def clock(self) -> Clock:
        distinct = np.unique(self.values[~np.isnan(self.values)])
        step = float(np.ptp(distinct)) / (len(distinct) - 1)
        return Clock(self.kind, float(distinct[0]), step, self.column, self.in_index)

    @property
    def steps(self) -> np.ndarray:
        clock = self.clock
        return (self.values - clock.origin) / clock.step

    def with_digits_as_dates(self) -> "RowTimes":
        """Steps need a calendar, since 202401 follows 202312."""
        dates = digit_dates(self.values) if self.kind == NUMBERS else None
        return self if dates is None else self._replace(values=dates, kind=DATES)

    def require_for(self, measurements: pd.DataFrame) -> None:
        """Raise unless every row that holds anything has a time, and the times differ."""
        is_timed = ~np.isnan(self.values)
        if len(untimed := np.flatnonzero(~is_timed & measurements.notna().any(axis=1).to_numpy())):
            raise DataError(
                f"The time of {row_name(measurements.index, untimed[0])} is missing. Fill it in, "
                "or drop the row."
            )
        if len(np.unique(self.values[is_timed])) < 2:
            raise DataError(
                "All rows have the same time. Give two or more times, or leave time out."
            )


def read_times(frame: pd.DataFrame, time: Any) -> RowTimes:
    """The times that the option gives: a column's or index level's name, or one for each row."""
    series, column, in_index = given_times(frame, time)
    values, kind = time_values(series)
    if kind == TIMES_OF_DAY:
        values, kind = _in_sequence(values)
    return RowTimes(values, kind, column, in_index, series.name, _zone(series))


def given_times(frame: pd.DataFrame, time: Any) -> tuple[pd.Series, Hashable | None, bool]:
    """The option's value for each row, the column that it names, and whether it is the index."""
    by_text = {str(name): name for name in frame.columns}
    if np.ndim(time) == 0:
        found = named_values(frame, time)
        if found is None:
            raise ValueError(
                f"time names {str(time)!r}, but the columns are {listed(frame.columns)}."
            )
        in_index = str(time) not in by_text and frame.index.nlevels == 1
        return found, None if in_index else found.name, in_index
    series = _as_series(time)
    if len(series) != len(frame):
        raise ValueError(
            f"time has {len(series)} values and the data have {len(frame)} rows; give one for each."
        )
    if (
        isinstance(time, pd.Series)
        and time.index.is_unique
        and frame.index.is_unique
        and time.index.isin(frame.index).all()
    ):
        series = series.loc[frame.index]
    # `time=data["day"]` means that column, which is then no measurement.
    column = None if series.name is None else by_text.get(str(series.name), series.name)
    return series, column, isinstance(time, pd.Index) and time.equals(frame.index)


def _zone(times: pd.Series) -> str | None:
    """The name of the dates' time zone, or UTC if pandas knows none for it."""
    if not isinstance(times.dtype, pd.DatetimeTZDtype):
        return None
    try:
        return str(pd.Timestamp(0, tz=str(times.dtype.tz)).tz)
    except (KeyError, ValueError, OSError):
        return "UTC"


def _as_series(times: Any) -> pd.Series:
    if np.ndim(times) > 1:
        raise ValueError(f"The times have shape {np.shape(times)}; give a flat list of them.")
    if isinstance(times, pd.Series | pd.Index):
        return pd.Series(times)
    return pd.Series(
        np.atleast_1d(times).ravel(), name=getattr(times, "name", None) or None
    ).infer_objects()


def _in_sequence(seconds: np.ndarray) -> tuple[np.ndarray, str]:
    """Times of day hold no date, so only the order of the rows can show that midnight passed."""
    unwrapped = across_midnight(seconds)
    if unwrapped is None:
        warn(
            "The times of day are not in order, so all are taken to be of one day. If they span "
            "midnight or several days, give dates with them."
        )
    elif not np.array_equal(unwrapped, seconds, equal_nan=True):
        warn(
            "The times of day pass midnight, so the rows are taken to be in order, with a new day "
            "at each midnight. Give dates with them if that is wrong."
        )
        return unwrapped, _OVERNIGHT
    return seconds, TIMES_OF_DAY
