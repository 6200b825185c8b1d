"""From the user's data and options to a checked table."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.checks.batches import candidate_codes
from slimjax._data.checks.finding import Finding
from slimjax._data.checks.labels import DATE, label_columns, label_findings, time_hint
from slimjax._data.checks.layout import refuse_matrix_of_pairs, transposed_findings
from slimjax._data.checks.screening import doubted_cells, value_findings
from slimjax._data.checks.strata import constant_columns, constant_findings, step_counters
from slimjax._data.classify import column_kinds
from slimjax._data.columns import DATES, TEXT, Column, sort_columns
from slimjax._data.declared import Declared, KindsOption, LimitsOption, checked_declarations
from slimjax._data.frames import as_frame
from slimjax._data.groups import TargetsOption, aimed_groups, checked_targets, settled_groups
from slimjax._data.interventions import columns_ever_set, intervened_cells, marks_frame
from slimjax._data.row_labels import RowLabels, read_labels
from slimjax._data.runs import checked_lags, lagged_series, settled_subjects, unlagged_series
from slimjax._data.table import MIN_ROWS, Table, within_limits
from slimjax._data.times import RowTimes, read_times
from slimjax._input.messages import DataError, listed, option, warn
from slimjax._input.missing import Markers, MissingOption, apply_missing, checked_markers

_TEXT_HINT = ' To take in text and categories, give kinds="all" or --kinds all.'
_UNUSED_TIME = Finding(
    "time",
    "The times play no part, as a DAG without lags takes its rows to be independent. To let "
    "earlier rows act on later ones, give the longest delay too, as in lags=2.",
)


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
    targets: TargetsOption = None,
    lags: int | None = None,
    subject: Any = None,
    time_needs_lags: bool = False,
) -> Table:
    """Apply the input rules: leave out what is not a measurement, and refuse what is wrong.

    Columns that the user's options have `named` are kept, even if they look like identifiers, and
    those to be `transformed` are not detected as discrete. The values of a table of over
    `most_columns` are not checked, as the caller is about to refuse it. If `time_needs_lags`, times
    that come without lags are left out, with a finding.
    """
    if screen not in (True, False):
        raise ValueError(f"screen is {screen!r}; give True or False.")
    markers, declared = checked_markers(missing), checked_declarations(kinds, limits)
    lags = checked_lags(lags)
    frame = apply_missing(as_frame(data, markers), Markers((), markers.by_column))
    if screen:
        refuse_matrix_of_pairs(frame)
    _require_rows(*frame.shape)
    measurements, groups, subject, times = _take_row_options(frame, groups, subject, time)
    times = times.with_digits_as_dates() if times and lags else times
    aims = checked_targets(targets, groups)
    declared.require_columns(measurements.columns)
    named = {*named, *(str(name) for _, names in aims for name in names)}
    # A marker for every column, such as 0, is not meant for the times or the labels.
    kept, left_out = sort_columns(apply_missing(measurements, markers.everywhere), declared)
    account = "; ".join(f"{listed(names)} ({reason})" for reason, names in left_out.items())
    hint = _TEXT_HINT * (TEXT in left_out)
    hint += time_hint(left_out[DATES][0]) if DATES in left_out and times is None else ""
    if len(kept) < 2:
        found = f"only {listed(kept)} is" if kept else "none is"
        raise DataError(
            f"Too few columns: two or more numeric ones are needed, and {found} usable."
            + (f" Left out: {account}.{hint}" if account else " Check the file's separator.")
        )
    marks = None if interventions is None else marks_frame(interventions, frame)
    named = {*named, *declared.names, *(() if marks is None else columns_ever_set(marks))}
    kept, findings = _without_constants(kept, {"group": groups, "subject": subject}, named, screen)
    numeric, series_codes = list(kept), subject.codes if subject else np.zeros(len(frame), int)
    kept, of_labels = _without_labels(
        kept, named, screen, times is not None, series_codes if lags else None
    )
    candidates = candidate_codes(
        frame, [*left_out.get(TEXT, ()), *(name for name in numeric if name not in kept)]
    )
    names = pd.Index(list(kept), tupleize_cols=False)
    values = np.column_stack([column.values for column in kept.values()])
    numbers, is_filled = pd.DataFrame(values, frame.index, names), ~np.isnan(values).all(1)
    for bounds in (column.bounds for column in kept.values() if column.bounds is not None):
        is_filled[bounds.rows] = True
    _require_rows(int(is_filled.sum()))
    intervened = None if marks is None else intervened_cells(marks, frame, names)
    findings += of_labels + transposed_findings(frame, numbers)
    others = tuple(name for name in frame if name not in kept)
    table = Table(numbers, np.zeros(len(names)), np.ones(len(names)), intervened, others)
    if times is not None and time_needs_lags and not lags:
        times, findings = None, [*findings, _UNUSED_TIME]
    if times is not None:
        table = replace(table, clock=times.clock, time=times.steps)
    if groups is not None:
        places = [(label, table.positions(own, "targets")) for label, own in aims]
        groups, of_groups = settled_groups(groups, is_filled, frame.index)
        findings += of_groups
        table = replace(table, groups=groups and aimed_groups(groups, places, len(names)))
    subjects = settled_subjects(subject, is_filled, frame.index)
    in_order = unlagged_series(subjects)._replace(lags=lags)
    series, of_series = in_order if in_order.has_subjects else None, list[Finding]()
    if lags:
        series, of_series = lagged_series(lags, subjects, times, is_filled, frame.index)
    table = replace(table, findings=(*findings, *of_series), markers=markers)
    # The checks see the rows as the user gave them, so they need only their subjects.
    table = replace(table, candidates=candidates, series=in_order)
    if account:
        warn(f"Columns left out: {account}.{hint}")
    if len(names) <= most_columns:
        table = _examined(table, kept, declared, transformed, screen)
    for finding in table.findings:
        # A DAG refuses such columns by name, so it is for the factor model to warn of them.
        if finding.kind != "collinear":
            warn(finding.message)
    table = _with_scales(table)
    if series is not None and lags:
        return table.on_grid(series)
    # A row that has only its time can still be filled in.
    is_kept = is_filled if times is None else ~np.isnan(times.values)
    return replace(table, series=series).rows(np.flatnonzero(is_kept))


def _take_row_options(
    frame: pd.DataFrame, groups: Any, subject: Any, time: Any
) -> tuple[pd.DataFrame, RowLabels | None, RowLabels | None, RowTimes | None]:
    """The columns that are measurements, and the rows' groups, subjects and times."""
    groups = None if groups is None else read_labels(frame, groups, "groups")
    subject = None if subject is None else read_labels(frame, subject, "subject")
    times = None if time is None else read_times(frame, time)
    taken = {str(own.column) for own in (groups, subject, times) if own and own.column is not None}
    measurements = frame.loc[:, [str(name) not in taken for name in frame]] if taken else frame
    if times is not None:
        times.require_for(measurements)
    return measurements, groups, subject, times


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
    doubted, of_cells = doubted_cells(table.frame, is_set, has_labels, given, screen, table.strata)
    set_aside = doubted if screen and doubted.any() else None
    values = table.frame.to_numpy(copy=True)
    known = values if set_aside is None else np.where(set_aside, np.nan, values)
    kinds, of_kinds = column_kinds(columns, known, is_set, declared, transformed)
    for position, (_, _, _, bounds) in enumerate(columns.values()):
        if bounds is not None:
            limits = kinds.limits[bounds.ends, position]
            values[bounds.rows, position] = np.where(np.isnan(bounds.values), limits, bounds.values)
    frame = pd.DataFrame(values, table.frame.index, table.names)
    table = replace(table, frame=frame, set_aside=set_aside, given_kinds=kinds)
    of_values = value_findings(table, doubted)
    return replace(table, findings=(*table.findings, *of_cells, *of_kinds, *of_values))


def _without_constants(
    columns: dict[Hashable, Column],
    units: dict[str, RowLabels | None],
    named: Collection[str],
    screen: bool,
) -> tuple[dict[Hashable, Column], list[Finding]]:
    """Leave out the columns that only describe the groups or the subjects."""
    findings: list[Finding] = []
    for unit, labels in units.items():
        if labels is not None:
            found = constant_columns({n: own.values for n, own in columns.items()}, labels.codes)
            dropped = [name for name in found if screen and str(name) not in named]
            dropped *= len(columns) - len(dropped) >= 2
            findings += constant_findings(dropped, unit, True)
            findings += constant_findings([n for n in found if n not in dropped], unit, False)
            columns = {name: own for name, own in columns.items() if name not in dropped}
    return columns, findings


def _without_labels(
    columns: dict[Hashable, Column],
    named: Collection[str],
    screen: bool,
    has_time: bool,
    subject: np.ndarray | None,
) -> tuple[dict[Hashable, Column], list[Finding]]:
    """Leave out identifiers and dates, unless too few columns would be left to fit.

    With lags, each row has a `subject`, and a column that counts its steps is a time too.
    """
    plain = {
        name: own.values
        for name, own in columns.items()
        if str(name) not in named and own.labels is None and own.bounds is None
    }
    labels = label_columns(plain)
    if subject is not None and plain:
        labels |= dict.fromkeys(step_counters(plain, subject), DATE)
    leaves_out = screen and len(columns) - len(labels) >= 2
    kept = {name: own for name, own in columns.items() if not (leaves_out and name in labels)}
    return kept, label_findings(labels, leaves_out, has_time)


def _with_scales(table: Table) -> Table:
    """The table with the centre and scale of its known cells. Categories keep their codes."""
    kinds = table.kinds
    centre, scale = _centre_and_scale(within_limits(table.known.to_numpy(), kinds, table.set_cells))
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
