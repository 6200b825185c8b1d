"""The times of a series, as numbers or dates, and their conversion to steps."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from slimjax._data.columns import column_values
from slimjax._input.cells import cell_numbers
from slimjax._input.messages import DataError, listed

_EPOCH = pd.Timestamp(0, tz="UTC")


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
        values, kind = _numbers(_as_series(times))
        if kind != self.kind and not np.isnan(values).all():
            raise DataError(
                f"The fitted times are {self.kind}, but these are {kind}. Give {self.kind}."
            )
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
        if self.kind == "dates":
            return pd.Series(pd.to_datetime(values, unit="s"), name=name)
        return pd.Series(values, name=name if self.kind == "numbers" else f"{name} (s)")

    def durations(self, steps: np.ndarray) -> Any:
        """In the user's units."""
        lengths = steps * self.step
        return lengths if self.kind == "numbers" else pd.to_timedelta(lengths, unit="s")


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
    values, kind = _numbers(series)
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


def _numbers(times: pd.Series) -> tuple[np.ndarray, str]:
    if isinstance(times.dtype, pd.PeriodDtype):
        times = times.dt.to_timestamp()
    if types.is_timedelta64_dtype(times):
        return times.dt.total_seconds().to_numpy(float), "durations"
    if not types.is_datetime64_any_dtype(times):
        numbers, present = cell_numbers(times)
        if 2 * numbers.count() >= present.sum():
            return column_values(times.rename("time") if times.name is None else times), "numbers"
        times = _dates(times.where(present))
    return (pd.to_datetime(times, utc=True) - _EPOCH).dt.total_seconds().to_numpy(float), "dates"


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
