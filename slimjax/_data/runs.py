"""Sort rows by subject and time into runs of even steps, with rows inserted in short gaps."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.checks.finding import Finding
from slimjax._data.grid import JITTER, Grid, find_grid
from slimjax._data.row_labels import (
    UNKNOWN,
    RowLabels,
    carried_on,
    label_text,
    refuse_lone_rows,
    row_name,
)
from slimjax._data.series import INSERTED, Series
from slimjax._data.times import RowTimes
from slimjax._input.messages import DataError, listed

LONGEST_GAP = 10
"""The most steps in a row that are inserted, unless the lags reach further."""

_MOST_INSERTED, _MOST_REPEATED = 0.5, 0.02  # as shares of the rows that were given
_LEAST_MODELLED = 5


def checked_lags(lags: Any) -> int:
    if lags is None:
        return 0
    number = float(lags) if isinstance(lags, Real) and not isinstance(lags, bool) else -1.0
    if number < 0 or not number.is_integer():
        raise ValueError(
            f"lags is {lags!r}; give the longest delay as a whole number of steps, such as 2."
        )
    return int(number)


def settled_subjects(given: RowLabels | None, is_filled: np.ndarray, index: pd.Index) -> RowLabels:
    """The subjects of the rows that hold values. A blank row without one is of the one before."""
    if given is None:
        return RowLabels((None,), np.zeros(len(index), int), None)
    if len(unlabelled := np.flatnonzero(is_filled & (given.codes == UNKNOWN))):
        raise DataError(
            f"The subject of {row_name(index, unlabelled[0])} is missing. Fill it in, or drop the "
            "row. If only each subject's first row is labelled, fill the column down."
        )
    used = given.in_rows(is_filled)
    refuse_lone_rows(used, is_filled, "subject")
    codes = np.where(given.codes == UNKNOWN, carried_on(used.codes), used.codes)
    return used._replace(codes=codes)


def unlagged_series(subjects: RowLabels) -> Series:
    """A level for each subject, and nothing more."""
    codes = carried_on(subjects.codes)
    rows, none = np.arange(len(codes)), np.zeros(len(codes), bool)
    steps = counts_within(codes)
    return Series(0, subjects.labels, codes, codes, steps, none, rows, column=subjects.column)


def lagged_series(
    lags: int, subjects: RowLabels, times: RowTimes | None, is_filled: np.ndarray, index: pd.Index
) -> tuple[Series, list[Finding]]:
    """The rows on their grid, and findings of what had to be done to put them there."""
    codes, grid, messages = subjects.codes, None, list[str]()
    rows = np.flatnonzero(codes != UNKNOWN)
    if times is None:
        rows = rows[np.argsort(codes[rows], kind="stable")]
        skipped = pd.Series(_skipped_lines(index, codes)[rows]).groupby(codes[rows]).cumsum()
        steps = counts_within(codes[rows]) + skipped.to_numpy()
        messages = _unused_index_messages(index[rows], codes[rows])
    else:
        rows = rows[~np.isnan(times.values[rows])]
        rows = rows[np.lexsort((~is_filled[rows], times.values[rows], codes[rows]))]
        gaps = np.diff(times.values[rows])[np.diff(codes[rows]) == 0]
        if not (gaps > 0).any() or (gaps == 0).mean() >= 0.5:
            raise _repeat_error(rows[np.r_[False, _is_same(codes, times, rows)]], rows, index)
        grid = find_grid(times, gaps[gaps > 0])
        rows, steps, messages = _on_grid(grid, rows, codes, times.values, is_filled, index)
    series = in_runs(lags, codes[rows], steps, rows, is_filled[rows], _MOST_INSERTED)
    series = series._replace(labels=subjects.labels, column=subjects.column, grid=grid)
    if times is not None:
        given = np.flatnonzero(~series.is_inserted)
        own = times.values[series.position[given]]
        series = series._replace(time=np.interp(np.arange(len(series.step)), given, own))
    has_values = ~series.is_inserted & is_filled[series.position]
    _require_modelled_rows(series, has_values)
    messages += _short_run_messages(series, has_values)
    return series, [*_gap_findings(series), *(Finding("series", own) for own in messages)]


def counts_within(codes: np.ndarray) -> np.ndarray:
    """How many earlier rows have each row's code."""
    return pd.Series(codes).groupby(codes).cumcount().to_numpy()


def whole_steps(exact: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """Round sorted rows' steps. Each gap is rounded by itself, so a clock may drift."""
    jumps = np.round(np.diff(exact, prepend=0))
    is_first = np.diff(subject, prepend=subject[0] - 1) != 0
    # A stray row between two steps must not add a step, or lose one.
    placed = exact.copy()
    for row in np.flatnonzero((jumps[:-1] == 0) & ~is_first[:-1] & ~is_first[1:]):
        if jumps[row] == 0:
            placed[row] = placed[row - 1]
            jumps[row + 1] = np.round(exact[row + 1] - placed[row])
    totals, firsts = np.cumsum(jumps), np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
    return (totals - totals[firsts] + np.round(exact[firsts])).astype(np.int64)


def in_runs(
    lags: int,
    subject: np.ndarray,
    step: np.ndarray,
    position: np.ndarray,
    is_filled: np.ndarray,
    most_inserted: float = np.inf,
) -> Series:
    """Lay out rows that are sorted by subject and step. A blank one is kept if it is in a run."""
    own_subject, own_step = subject[is_filled], step[is_filled]
    gaps = np.diff(own_step) - 1
    is_short = (gaps <= max(lags, LONGEST_GAP)) & (np.diff(own_subject) == 0)
    lengths, counts = np.unique(gaps[is_short], return_counts=True)
    longest = lengths[np.cumsum(lengths * counts) <= most_inserted * len(own_step)].max(initial=0)
    is_joined = is_short & (gaps <= longest)
    repeats = np.append(np.where(is_joined, gaps + 1, 1), 1)
    source = np.repeat(np.arange(len(own_step)), repeats)
    run = np.append(0, np.cumsum(~is_joined))[source]
    subjects, steps = own_subject[source], own_step[source] + counts_within(source)
    given = pd.MultiIndex.from_arrays([subject, step])
    places = given.get_indexer(pd.MultiIndex.from_arrays([subjects, steps]))
    positions = np.where(places < 0, INSERTED, position[places])
    return Series(lags, (), subjects, run, steps, counts_within(run) < lags, positions)


def _skipped_lines(index: pd.Index, codes: np.ndarray) -> np.ndarray:
    """How many blank lines of a file, which no frame keeps, stood before each row of a subject."""
    if index.name != "line" or index.dtype.kind != "i":
        return np.zeros(len(index), int)
    jumps = np.diff(index.to_numpy())
    # A file may have a blank line after every row.
    spacing = max(jumps.min(), 1)
    is_regular = jumps.min() > 0 and (jumps == spacing).mean() >= 0.5
    return np.append(0, (-(-jumps // spacing) - 1) * (np.diff(codes) == 0) * is_regular)


def _unused_index_messages(index: pd.Index, subject: np.ndarray) -> list[str]:
    """Warn if the rows' labels are dates, and belie that the rows are in order at even steps."""
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or index.hasnans:
        return []
    gaps = np.diff(index.asi8)[np.diff(subject) == 0]
    if not len(gaps) or (gaps.min() > 0 and gaps.max() < (1 + JITTER) * gaps.min()):
        return []
    return [
        "The rows are taken to be in order at even steps, but the dates in their index are not. To "
        "go by those, give time=data.index."
    ]


def _on_grid(
    grid: Grid,
    rows: np.ndarray,
    codes: np.ndarray,
    times: np.ndarray,
    is_filled: np.ndarray,
    index: pd.Index,
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The sorted rows that have a step to themselves, their steps, and what to say of the rest."""
    exact, messages = grid.steps(times[rows]), []
    steps, is_within = whole_steps(exact, codes[rows]), np.diff(codes[rows]) == 0
    is_repeat = np.r_[False, is_within & (np.diff(steps) == 0)]
    if len(repeated := rows[is_repeat & is_filled[rows]]):
        if len(repeated) > _MOST_REPEATED * len(rows):
            raise _repeat_error(repeated, rows, index)
        messages.append(
            f"Rows left out, as each falls on the same step as the one before: {len(repeated)}, "
            f"first {row_name(index, repeated[0])}. A step is {grid.words}. If they are of another "
            "series, give subject=. If the clocks went back, give the times a zone."
        )
    is_off = is_within & (np.abs(np.diff(exact) - np.diff(steps)) > JITTER)
    is_off &= (np.diff(steps) <= LONGEST_GAP) & ~is_repeat[1:] & ~is_repeat[:-1]
    if is_off.any():
        messages.append(
            f"Rows moved to the nearest step, which is {grid.words}: {is_off.sum()}, first "
            f"{row_name(index, rows[1:][is_off][0])}. Check their times."
        )
    return rows[~is_repeat], steps[~is_repeat], messages


def _is_same(codes: np.ndarray, times: RowTimes, rows: np.ndarray) -> np.ndarray:
    return (np.diff(codes[rows]) == 0) & (np.diff(times.values[rows]) == 0)


def _repeat_error(repeated: np.ndarray, rows: np.ndarray, index: pd.Index) -> DataError:
    before = rows[np.flatnonzero(rows == repeated[0])[0] - 1]
    return DataError(
        f"Times repeat: {len(repeated)} rows fall on the same step as another, as "
        f"{row_name(index, repeated[0])} does with {row_name(index, before)}. If the rows are of "
        "several series, give subject= or --subject. Otherwise average the rows of each time."
    )


def _require_modelled_rows(series: Series, has_values: np.ndarray) -> None:
    if (count := (has_values & ~series.is_initial).sum()) < _LEAST_MODELLED:
        raise DataError(
            f"lags is {series.lags}, but the longest unbroken run has "
            f"{np.bincount(series.run).max()} steps, so {count} rows have a whole past, and "
            f"{_LEAST_MODELLED} or more are needed. Give fewer lags, or longer series."
        )


def _gap_findings(series: Series) -> list[Finding]:
    num_inserted, num_breaks = series.is_inserted.sum(), series.run[-1] + 1 - len(series.labels)
    parts = [f"steps without a row, which count as rows of missing cells: {num_inserted}"]
    parts = parts * bool(num_inserted)
    if num_breaks:
        parts.append(f"longer gaps, across which no lag reaches: {num_breaks}")
    step = (
        "A blank row counts as a step" if series.grid is None else f"A step is {series.grid.words}"
    )
    return [Finding("gaps", f"The series has gaps ({'; '.join(parts)}). {step}.")] * bool(parts)


def _short_run_messages(series: Series, has_values: np.ndarray) -> list[str]:
    is_modelled, messages = has_values & ~series.is_initial, []
    counts = np.bincount(series.subject[is_modelled], minlength=len(series.labels))
    if short := [label_text(series.labels[code]) for code in np.flatnonzero(counts == 0)]:
        messages.append(
            f"These subjects have no run of over {series.lags} steps, so they add nothing to the "
            f"fit: {listed(short)}."
        )
    if 2 * is_modelled.sum() < has_values.sum():
        messages.append(
            f"Only {is_modelled.sum()} of {has_values.sum()} rows have {series.lags} steps before "
            "them, and the rest serve only as their past. Fewer lags would use more of the data."
        )
    return messages
