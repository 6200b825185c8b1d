"""The times of a series, as numbers or dates, and their conversion to steps."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.time_values import (
    DATES,
    DAY,
    DURATIONS,
    NUMBERS,
    TIMES_OF_DAY,
    across_midnight,
    as_numpy_times,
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
        by_text = {str(name): name for name in frame.columns}
        if self.column is not None and str(self.column) in by_text:
            return self.steps(frame[by_text[str(self.column)]])
        return self.steps(frame.index) if self.in_index else np.full(len(frame), np.nan)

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


def take_times(frame: pd.DataFrame, time: Any) -> tuple[pd.DataFrame, Clock, np.ndarray]:
    """The data without their time column, its clock, and each row's time in steps."""
    by_text = {str(name): name for name in frame.columns}
    column, in_index = None, False
    if np.ndim(time) == 0:
        if str(time) in by_text:
            column = by_text[str(time)]
            time = frame[column]
        elif str(time) in map(str, frame.index.names):
            time, in_index = frame.index.get_level_values(time), frame.index.nlevels == 1
        else:
            raise ValueError(
                f"time names {str(time)!r}, but the columns are {listed(frame.columns)}."
            )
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
    if column is None and series.name is not None and not in_index:
        # `time=data["day"]` means that column, which is then no measurement.
        column = by_text.get(str(series.name), series.name)
    in_index |= isinstance(time, pd.Index) and time.equals(frame.index)
    values, kind = time_values(series)
    if kind == TIMES_OF_DAY:
        values, kind = _in_sequence(values)
    measurements = frame.drop(
        columns=[name for name in frame if column is not None and name == column]
    )
    untimed = np.flatnonzero(np.isnan(values) & measurements.notna().any(axis=1).to_numpy())
    if len(untimed):
        row = "line" if frame.index.name == "line" else "row"
        raise DataError(
            f"The time of {row} {frame.index[untimed[0]]} is missing. Fill it in, or drop the row."
        )
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < 2:
        raise DataError("All rows have the same time. Give two or more times, or leave time out.")
    clock = Clock(
        kind, float(distinct[0]), float(np.ptp(distinct)) / (len(distinct) - 1), column, in_index
    )
    return measurements, clock, (values - clock.origin) / clock.step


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
