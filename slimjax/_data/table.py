"""The checked table that every fit starts from."""

import os
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.checks.finding import Finding
from slimjax._data.columns import column_values, has_few_values, reason_to_leave_out
from slimjax._data.interventions import intervened_cells
from slimjax._data.times import Clock, take_times
from slimjax._input.messages import DataError, listed, warn
from slimjax._reading.files import read_table

MIN_ROWS = 5


@dataclass(frozen=True, eq=False)
class Table:
    """The usable columns in the user's units, and the shift and scale that standardise them.

    `intervened` marks the cells that were set from outside, if there are any. A time series has
    each row's `time` in the steps of its `clock`. `fitted_rows` numbers rows that a fit has seen.
    `findings` are those of the checks of the table. The model takes the cells that are `set_aside`
    for unknown, while `frame` keeps the user's values.
    """

    frame: pd.DataFrame
    centre: np.ndarray
    scale: np.ndarray
    intervened: np.ndarray | None = None
    left_out: tuple[Hashable, ...] = ()
    clock: Clock | None = None
    time: np.ndarray | None = None
    fitted_rows: np.ndarray | None = None
    findings: tuple[Finding, ...] = ()
    set_aside: np.ndarray | None = None

    @property
    def names(self) -> pd.Index:
        return self.frame.columns

    @property
    def known(self) -> pd.DataFrame:
        """The values that the model sees: `frame`, with the cells that were set aside missing."""
        return self.frame if self.set_aside is None else self.frame.mask(self.set_aside)

    @property
    def standardised(self) -> np.ndarray:
        return (self.known.to_numpy() - self.centre) / self.scale

    @property
    def has_gaps(self) -> bool:
        return bool(self.known.isna().to_numpy().any())

    @property
    def set_cells(self) -> np.ndarray:
        return np.zeros(self.frame.shape, bool) if self.intervened is None else self.intervened

    @property
    def modelled_cells(self) -> np.ndarray:
        """Neither missing nor set from outside."""
        return self.known.notna().to_numpy() & ~self.set_cells

    def rows(self, positions: np.ndarray) -> "Table":
        marks, time, fitted_rows, set_aside = (
            None if part is None else part[positions]
            for part in (self.intervened, self.time, self.fitted_rows, self.set_aside)
        )
        intervened = marks if marks is not None and marks.any() else None
        return replace(
            self,
            frame=self.frame.iloc[positions],
            intervened=intervened,
            time=time,
            fitted_rows=fitted_rows,
            set_aside=set_aside,
        )

    def like(self, data: Any) -> "Table":
        """New rows of the same variables, matched by name, on this table's scale."""
        frame = as_frame(data)
        if _is_array(data):
            if frame.shape[1] != len(self.names):
                raise DataError(
                    f"The new array has {frame.shape[1]} columns; give these {len(self.names)}, "
                    f"in this order: {listed(self.names)}."
                )
            frame.columns = self.names
        by_text = {str(name): name for name in frame.columns}
        absent = [name for name in self.names if str(name) not in by_text]
        if absent:
            raise DataError(
                f"The new data lack {listed(absent)}. Add the columns, empty if they are unknown."
            )
        if frame.empty:
            raise DataError("The new data have no rows; give one or more.")
        values = [column_values(frame[by_text[str(name)]]) for name in self.names]
        numbers = pd.DataFrame(np.column_stack(values), frame.index, self.names)
        time = None if self.clock is None else self.clock.steps_of_rows(frame)
        return Table(numbers, self.centre, self.scale, clock=self.clock, time=time)

    def positions(self, names: Iterable[Hashable], option: str) -> list[int]:
        """The column numbers of names that the user gave in `option`."""
        if not pd.api.types.is_list_like(names):
            raise ValueError(f"{option} holds {names!r} where a list of names belongs.")
        names = list(names)
        place = {str(name): position for position, name in enumerate(self.names)}
        unknown = [name for name in names if str(name) not in place]
        if unknown:
            raise ValueError(
                f"{option} names {listed(unknown)}, but the columns in use are {listed(place)}."
            )
        return [place[str(name)] for name in names]


def _is_array(data: Any) -> bool:
    return not (hasattr(data, "columns") or isinstance(data, str | os.PathLike | dict))


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame with distinct names, from a pandas or Polars frame, an array or a path."""
    if isinstance(data, str | os.PathLike):
        frame = read_table(data)
    elif isinstance(data, pd.DataFrame | dict):
        frame = pd.DataFrame(data)
        frame.columns = frame.columns.to_flat_index()
    elif hasattr(data, "collect"):
        frame = as_frame(data.collect())
    elif hasattr(data, "columns"):
        # Polars' own `to_pandas` would need PyArrow.
        frame = pd.DataFrame({name: data[name].to_numpy() for name in data.columns})
    else:
        frame = _frame_of_array(data)
    repeated = [name for name, count in Counter(map(str, frame.columns)).items() if count > 1]
    if repeated:
        raise DataError(f"More than one column is named {listed(repeated)}. Rename or drop one.")
    return frame


def _frame_of_array(data: Any) -> pd.DataFrame:
    if np.ndim(data) != 2:
        raise DataError(
            f"The data are a {type(data).__name__} of shape {np.shape(data)}. "
            "Give a data frame, a 2-D array of rows x variables, or the path of a file."
        )
    frame = pd.DataFrame(data if isinstance(data, np.ndarray) else np.asarray(data))
    return frame.add_prefix("x")


def prepare_table(data: Any, interventions: Any = None, time: Any = None) -> Table:
    """Apply the input rules: leave out what is not a measurement, and refuse what is wrong."""
    frame = measurements = as_frame(data)
    _require_rows(len(frame))
    clock, steps = None, None
    if time is not None:
        measurements, clock, steps = take_times(frame, time)
    left_out, kept = defaultdict(list), {}
    for name, column in measurements.items():
        if reason := reason_to_leave_out(column):
            left_out[reason].append(name)
        else:
            kept[name] = column_values(column)
    account = "; ".join(f"{listed(names)} ({reason})" for reason, names in left_out.items())
    if len(kept) < 2:
        found = f"only {listed(kept)} is" if kept else "none is"
        raise DataError(
            f"Too few columns: two or more numeric ones are needed, and {found} usable."
            + (f" Left out: {account}." if account else " Check the file's separator.")
        )
    names = pd.Index(list(kept), tupleize_cols=False)
    numbers = pd.DataFrame(np.column_stack(list(kept.values())), frame.index, names)
    filled_rows = np.flatnonzero(numbers.notna().any(axis=1))
    _require_rows(len(filled_rows))
    if steps is not None:
        # A row that has only its time can still be filled in.
        filled_rows = np.flatnonzero(~np.isnan(steps))
    intervened = None
    if interventions is not None:
        marks = as_frame(interventions)
        if _is_array(interventions) and marks.shape == frame.shape:
            marks = marks.set_axis(frame.columns, axis=1).set_axis(frame.index)
        intervened = intervened_cells(marks, frame, names)
    if account:
        warn(f"Columns left out: {account}.")
    if few := [name for name, values in kept.items() if has_few_values(values)]:
        warn(
            f"Only a few distinct values in {listed(few)}. The model is for continuous data, "
            "so treat their links with care, or drop them."
        )
    # Dividing first keeps the squares of very large or very small units finite.
    magnitude = numbers.abs().max().to_numpy()
    relative = numbers.to_numpy() / magnitude
    centre, scale = np.nanmean(relative, 0) * magnitude, np.nanstd(relative, 0) * magnitude
    unused = tuple(name for name in frame if name not in kept)
    return Table(numbers, centre, scale, intervened, unused, clock, steps).rows(filled_rows)


def _require_rows(count: int) -> None:
    if count < MIN_ROWS:
        raise DataError(f"Too few rows: the data have {count}, and {MIN_ROWS} or more are needed.")
