"""The checked table that every fit starts from."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.censoring import clipped, is_at_limit
from slimjax._data.checks.finding import Finding
from slimjax._data.checks.labels import label_columns, label_findings
from slimjax._data.checks.layout import refuse_matrix_of_pairs, transposed_findings
from slimjax._data.checks.screening import doubted_cells, value_findings
from slimjax._data.classify import column_kinds
from slimjax._data.columns import TEXT, Column, sort_columns
from slimjax._data.conversion import number_of_value, numbers_of_column, user_values
from slimjax._data.declared import Declared, KindsOption, LimitsOption, checked_declarations
from slimjax._data.frames import as_frame, is_array
from slimjax._data.groups import Groups, take_groups
from slimjax._data.interventions import columns_ever_set, intervened_cells, marks_frame
from slimjax._data.kinds import ColumnKinds
from slimjax._data.times import Clock, take_times
from slimjax._input.messages import DataError, listed, option, warn
from slimjax._input.missing import Markers, MissingOption, apply_missing, checked_markers

MIN_ROWS = 5
_ROUNDING = 2e-7
_TEXT_HINT = ' To take in text and categories, give kinds="all" or --kinds all.'


@dataclass(frozen=True, eq=False)
class Table:
    """The usable columns in the user's units, and the shift and scale that standardise them.

    `intervened` marks the cells that were set from outside, if there are any. A time series has
    each row's `time` in the steps of its `clock`. `fitted_rows` numbers rows that a fit has seen.
    `findings` are those of the checks of the table. The model takes the cells that are `set_aside`
    for unknown, while `frame` keeps the user's values. The user's `markers` of a missing cell hold
    for new rows too. `frame` holds labels as codes, and a cell such as "<0.05" as its number.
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
    groups: Groups | None = None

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
        """The known cells on the model's scale. A censored one is exactly its limit there."""
        values = _within_limits(self.known.to_numpy(), self.kinds, self.set_cells)
        return (values - self.centre) / self.scale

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

    @property
    def censored_cells(self) -> np.ndarray:
        """At or past a limit, and not set from outside."""
        return is_at_limit(self.known.to_numpy(), self.kinds.limits) & ~self.set_cells

    def labelled(self, values: np.ndarray, index: Any = None) -> pd.DataFrame:
        """Rows x columns in the frame's units, as the nearest values that the columns can take.

        A column of labels becomes a pandas categorical. NaN stays missing.
        """
        kinds, values = self.kinds, np.asarray(values, float)
        for limits in kinds.limits:
            # A value that was censored on the model's scale comes back a little off its limit.
            rounding = _ROUNDING * (self.scale + np.abs(limits - self.centre))
            values = np.where(np.abs(values - limits) <= rounding, limits, values)
        frame = pd.DataFrame(values, index, self.names)
        for position in np.flatnonzero(kinds.is_discrete | kinds.has_limit).tolist():
            frame.isetitem(position, user_values(kinds, position, values[:, position]))
        return frame

    def number_of(self, position: int, value: Any) -> float:
        """One of the user's values or labels as the frame would hold it.

        A number off a discrete column's levels becomes the nearest, with a warning. Anything else
        that the column cannot take raises a `ValueError`.
        """
        return number_of_value(self.kinds, position, self.names[position], value)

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
            groups=self.groups and self.groups.rows(positions),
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
        kinds, columns = self.kinds, (marked[by_text[str(name)]] for name in self.names)
        values = [numbers_of_column(kinds, *numbered) for numbered in enumerate(columns)]
        numbers = pd.DataFrame(np.column_stack(values), frame.index, self.names)
        time = None if self.clock is None else self.clock.steps_of_rows(frame)
        intervened = None
        if interventions is not None:
            intervened = intervened_cells(marks_frame(interventions, frame), frame, self.names)
        table = Table(numbers, self.centre, self.scale, intervened, clock=self.clock, time=time)
        return replace(table, given_kinds=self.given_kinds).rows(np.arange(len(frame)))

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
    *,
    kinds: KindsOption = None,
    limits: LimitsOption = None,
    transformed: Collection[str] = (),
    groups: Any = None,
    targets: Any = None,
) -> Table:
    """Apply the input rules: leave out what is not a measurement, and refuse what is wrong.

    Columns that the user's options have `named` are kept, even if they look like identifiers, and
    those to be `transformed` are not detected as discrete. The values of a table of over
    `most_columns` are not checked, as the caller is about to refuse it.
    """
    if screen not in (True, False):
        raise ValueError(f"screen is {screen!r}; give True or False.")
    markers, declared = checked_markers(missing), checked_declarations(kinds, limits)
    frame = measurements = apply_missing(as_frame(data, markers), Markers((), markers.by_column))
    if screen:
        refuse_matrix_of_pairs(frame)
    _require_rows(*frame.shape)
    clock, steps = None, None
    if time is not None:
        measurements, clock, steps = take_times(frame, time)
    if groups is not None:
        measurements, groups = take_groups(measurements, groups)
    declared.require_columns(measurements.columns)
    # A marker for every column, such as 0, is not meant for the times.
    kept, left_out = sort_columns(apply_missing(measurements, markers.everywhere), declared)
    account = "; ".join(f"{listed(names)} ({reason})" for reason, names in left_out.items())
    hint = _TEXT_HINT * (TEXT in left_out)
    if len(kept) < 2:
        found = f"only {listed(kept)} is" if kept else "none is"
        raise DataError(
            f"Too few columns: two or more numeric ones are needed, and {found} usable."
            + (f" Left out: {account}.{hint}" if account else " Check the file's separator.")
        )
    marks = None if interventions is None else marks_frame(interventions, frame)
    named = {*named, *declared.names, *(() if marks is None else columns_ever_set(marks))}
    kept, findings = _without_labels(kept, named, screen)
    names = pd.Index(list(kept), tupleize_cols=False)
    values = np.column_stack([column.values for column in kept.values()])
    numbers, is_filled = pd.DataFrame(values, frame.index, names), ~np.isnan(values).all(1)
    for bounds in (column.bounds for column in kept.values() if column.bounds is not None):
        is_filled[bounds.rows] = True
    filled_rows = np.flatnonzero(is_filled)
    _require_rows(len(filled_rows))
    if steps is not None:
        # A row that has only its time can still be filled in.
        filled_rows = np.flatnonzero(~np.isnan(steps))
    intervened = None if marks is None else intervened_cells(marks, frame, names)
    if account:
        warn(f"Columns left out: {account}.{hint}")
    findings += transposed_findings(frame, numbers)
    others = tuple(name for name in frame if name not in kept)
    table = Table(numbers, np.zeros(len(names)), np.ones(len(names)), intervened, others, clock)
    table = replace(table, time=steps, findings=tuple(findings), markers=markers)
    if groups is not None:
        aimed = np.zeros((len(groups.labels), len(names)), bool)
        for label, own in (targets or {}).items():
            aimed[groups.labels.index(label), table.positions(own, "targets")] = True
        table = replace(table, groups=groups._replace(aimed=aimed))
    if len(names) <= most_columns:
        table = _examined(table, kept, declared, transformed, screen)
    for finding in table.findings:
        # A DAG refuses such columns by name, so it is for the factor model to warn of them.
        if finding.kind != "collinear":
            warn(finding.message)
    return _with_scales(table).rows(filled_rows)


def _examined(
    table: Table,
    columns: dict[Hashable, Column],
    declared: Declared,
    transformed: Collection[str],
    screen: bool,
) -> Table:
    """The table with its doubted cells, kinds and findings. Each step needs the one before."""
    is_set, has_labels = (
        table.set_cells,
        np.array([own.kind is not None for own in columns.values()]),
    )
    given = np.array([declared.limits.get(str(name), (np.nan, np.nan)) for name in columns]).T
    doubted, of_cells = doubted_cells(table.frame, is_set, has_labels, given, screen)
    set_aside = doubted if screen and doubted.any() else None
    values = table.frame.to_numpy(copy=True)
    known = values if set_aside is None else np.where(set_aside, np.nan, values)
    kinds, of_kinds = column_kinds(columns, known, is_set, declared, transformed)
    for position, (_, _, _, bounds) in enumerate(columns.values()):
        if bounds is not None:
            limits = kinds.limits[bounds.ends, position]
            values[bounds.rows, position] = np.where(np.isnan(bounds.values), limits, bounds.values)
    frame = pd.DataFrame(values, table.frame.index, table.names)
    of_values = value_findings(frame.mask(doubted), is_set, kinds, table.time is not None)
    findings = (*table.findings, *of_cells, *of_kinds, *of_values)
    return replace(table, frame=frame, findings=findings, set_aside=set_aside, given_kinds=kinds)


def _without_labels(
    columns: dict[Hashable, Column], named: Collection[str], screen: bool
) -> tuple[dict[Hashable, Column], list[Finding]]:
    """Leave out identifiers and dates, unless too few columns would be left to fit."""
    labels = label_columns(
        {
            name: own.values
            for name, own in columns.items()
            if str(name) not in named and own.labels is None and own.bounds is None
        }
    )
    leaves_out = screen and len(columns) - len(labels) >= 2
    kept = {name: own for name, own in columns.items() if not (leaves_out and name in labels)}
    return kept, label_findings(labels, leaves_out)


def _within_limits(values: np.ndarray, kinds: ColumnKinds, is_set: np.ndarray) -> np.ndarray:
    """A value that was set from outside is known, wherever it lies."""
    if not kinds.has_limit.any():
        return values
    return np.where(is_set, values, clipped(values, kinds.limits))


def _with_scales(table: Table) -> Table:
    """The table with the centre and scale of its known cells. Categories keep their codes."""
    kinds = table.kinds
    centre, scale = _centre_and_scale(
        _within_limits(table.known.to_numpy(), kinds, table.set_cells)
    )
    centre[kinds.is_categorical], scale[kinds.is_categorical] = 0, 1
    return replace(table, centre=centre, scale=scale)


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
