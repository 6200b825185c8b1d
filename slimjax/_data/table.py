"""The checked table that every fit starts from."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.checks.finding import Finding
from slimjax._data.checks.labels import label_columns, label_findings
from slimjax._data.checks.layout import refuse_matrix_of_pairs, transposed_findings
from slimjax._data.checks.screening import screen_values
from slimjax._data.columns import column_values, sort_columns
from slimjax._data.frames import as_frame, is_array
from slimjax._data.interventions import columns_ever_set, intervened_cells, marks_frame
from slimjax._data.kinds import ColumnKinds
from slimjax._data.times import Clock, take_times
from slimjax._input.messages import DataError, listed, option, warn
from slimjax._input.missing import Markers, MissingOption, apply_missing, checked_markers

MIN_ROWS = 5


@dataclass(frozen=True, eq=False)
class Table:
    """The usable columns in the user's units, and the shift and scale that standardise them.

    `intervened` marks the cells that were set from outside, if there are any. A time series has
    each row's `time` in the steps of its `clock`. `fitted_rows` numbers rows that a fit has seen.
    `findings` are those of the checks of the table. The model takes the cells that are `set_aside`
    for unknown, while `frame` keeps the user's values. The user's `markers` of a missing cell hold
    for new rows too.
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
    markers: Markers = field(default_factory=Markers)
    given_kinds: ColumnKinds | None = None

    @property
    def kinds(self) -> ColumnKinds:
        return self.given_kinds or ColumnKinds.continuous(len(self.names))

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
    def ever_set(self) -> np.ndarray:
        """Whether each column has a cell that was set from outside."""
        return self.set_cells.sum(0) > 0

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

    def named_frame(self, data: Any) -> pd.DataFrame:
        """New rows as a frame. An array's columns get this table's names."""
        frame = as_frame(data, Markers(self.markers.everywhere))
        if is_array(data):
            if frame.shape[1] != len(self.names):
                raise DataError(
                    f"The new array has {frame.shape[1]} columns; give these {len(self.names)}, "
                    f"in this order: {listed(self.names)}."
                )
            frame.columns = self.names
        return frame

    def like(self, data: Any, interventions: Any = None) -> "Table":
        """New rows of the same variables, matched by name, on this table's scale."""
        frame = self.named_frame(data)
        by_text = {str(name): name for name in frame.columns}
        absent = [name for name in self.names if str(name) not in by_text]
        if absent:
            raise DataError(
                f"The new data lack {listed(absent)}. Add the columns, empty if they are unknown."
            )
        if frame.empty:
            raise DataError("The new data have no rows; give one or more.")
        own = {name: codes for name, codes in self.markers.by_column.items() if name in by_text}
        marked = apply_missing(frame, Markers(self.markers.everywhere, own))
        values = [column_values(marked[by_text[str(name)]]) for name in self.names]
        numbers = pd.DataFrame(np.column_stack(values), frame.index, self.names)
        time = None if self.clock is None else self.clock.steps_of_rows(frame)
        intervened = None
        if interventions is not None:
            intervened = intervened_cells(marks_frame(interventions, frame), frame, self.names)
        table = Table(numbers, self.centre, self.scale, intervened, clock=self.clock, time=time)
        return table.rows(np.arange(len(frame)))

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


def prepare_table(
    data: Any,
    interventions: Any = None,
    time: Any = None,
    missing: MissingOption = None,
    named: Collection[str] = (),
    screen: bool = True,
    most_columns: float = np.inf,
) -> Table:
    """Apply the input rules: leave out what is not a measurement, and refuse what is wrong.

    Columns that the user's options have `named` are kept, even if they look like identifiers. The
    values of a table of over `most_columns` are not checked, as the caller is about to refuse it.
    """
    if screen not in (True, False):
        raise ValueError(f"screen is {screen!r}; give True or False.")
    markers = checked_markers(missing)
    frame = measurements = apply_missing(as_frame(data, markers), Markers((), markers.by_column))
    if screen:
        refuse_matrix_of_pairs(frame)
    _require_rows(*frame.shape)
    clock, steps = None, None
    if time is not None:
        measurements, clock, steps = take_times(frame, time)
    # A marker for every column, such as 0, is not meant for the times.
    kept, left_out = sort_columns(apply_missing(measurements, markers.everywhere))
    account = "; ".join(f"{listed(names)} ({reason})" for reason, names in left_out.items())
    if len(kept) < 2:
        found = f"only {listed(kept)} is" if kept else "none is"
        raise DataError(
            f"Too few columns: two or more numeric ones are needed, and {found} usable."
            + (f" Left out: {account}." if account else " Check the file's separator.")
        )
    marks = None if interventions is None else marks_frame(interventions, frame)
    named = {*named, *(() if marks is None else columns_ever_set(marks))}
    kept, findings = _without_labels(kept, named, screen)
    names = pd.Index(list(kept), tupleize_cols=False)
    numbers = pd.DataFrame(np.column_stack(list(kept.values())), frame.index, names)
    filled_rows = np.flatnonzero(numbers.notna().any(axis=1))
    _require_rows(len(filled_rows))
    if steps is not None:
        # A row that has only its time can still be filled in.
        filled_rows = np.flatnonzero(~np.isnan(steps))
    intervened = None if marks is None else intervened_cells(marks, frame, names)
    if account:
        warn(f"Columns left out: {account}.")
    findings, set_aside = findings + transposed_findings(frame, numbers), None
    if len(names) <= most_columns:
        of_values, set_aside = screen_values(numbers, intervened, steps is not None, screen)
        findings += of_values
    for finding in findings:
        # A DAG refuses such columns by name, so it is for the factor model to warn of them.
        if finding.kind != "collinear":
            warn(finding.message)
    known = numbers.to_numpy() if set_aside is None else numbers.mask(set_aside).to_numpy()
    return Table(
        numbers,
        *_centre_and_scale(known),
        intervened,
        tuple(name for name in frame if name not in kept),
        clock,
        steps,
        findings=tuple(findings),
        set_aside=set_aside,
        markers=markers,
    ).rows(filled_rows)


def _without_labels(
    columns: dict[Hashable, np.ndarray], named: Collection[str], screen: bool
) -> tuple[dict[Hashable, np.ndarray], list[Finding]]:
    """Leave out identifiers and dates, unless too few columns would be left to fit."""
    labels = label_columns({name: own for name, own in columns.items() if str(name) not in named})
    leaves_out = screen and len(columns) - len(labels) >= 2
    kept = {name: own for name, own in columns.items() if not (leaves_out and name in labels)}
    return kept, label_findings(labels, leaves_out)


def _centre_and_scale(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Dividing first keeps the squares of very large or very small units finite.
    magnitude = np.nanmax(np.abs(values), 0)
    relative = np.asfortranarray(values / magnitude)
    return np.nanmean(relative, 0) * magnitude, np.nanstd(relative, 0) * magnitude


def _require_rows(count: int, num_columns: int = 0) -> None:
    if count < MIN_ROWS:
        hint = f" If each row is a variable, give {option('transpose', True)}."
        raise DataError(
            f"Too few rows: the data have {count}, and {MIN_ROWS} or more are needed."
            + hint * (count > 1 and num_columns >= MIN_ROWS)
        )
