"""Place new rows among a fit's subjects and steps, and find the past of each."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.gaps import GapFiller
from slimjax._data.row_labels import (
    UNKNOWN,
    RowLabels,
    carried_on,
    label_places,
    label_text,
    new_labels,
    row_name,
)
from slimjax._data.runs import counts_within, in_runs, whole_steps
from slimjax._data.series import Series
from slimjax._data.table import Table
from slimjax._data.times import STEP_CLOCK
from slimjax._input.messages import DataError, listed, warn


def placed_rows(
    fitted: Table, new: Table, frame: pd.DataFrame, subject: Any, filler: GapFiller
) -> Table:
    """`new`, in its own order, with its `series` and `past`. `frame` has all its columns.

    A row that has no whole past, among the new rows and the fitted ones of its subject, is initial.
    """
    series, rows = fitted.series, np.arange(len(new.frame))
    assert series is not None
    keys = _subject_keys(series, new_labels(frame, subject, series.column, "subject"), len(rows))
    # New subjects count down from -1.
    codes = np.where(keys < len(series.labels), keys, len(series.labels) - 1 - keys)
    is_initial = np.full(len(rows), series.lags > 0)
    own = Series(series.lags, series.labels, codes, keys, counts_within(keys), is_initial, rows)
    if not series.lags:
        if fitted.clock == STEP_CLOCK and new.time is not None and np.isnan(new.time).all():
            assert fitted.time is not None
            new = replace(new, time=_straight_on(series, fitted.time, keys))
        return replace(new, series=own)
    own = own._replace(step=_steps(fitted, new, keys))
    past = np.zeros((len(rows), series.lags, len(new.names)))
    if new.frame.notna().to_numpy().any():
        joined, places = _joined(fitted, new, own)
        assert joined.series is not None
        is_initial[places >= 0] = joined.series.is_initial[places[places >= 0]]
        past = filler.past(joined)[places]
    return replace(new, series=own, past=past)


def _subject_keys(series: Series, given: RowLabels | None, num_rows: int) -> np.ndarray:
    """Each row's place among the fitted subjects. New subjects get the numbers after those."""
    count = len(series.labels)
    if given is None or not given.labels:
        if series.has_subjects:
            column = "" if series.column is None else f", or the column {str(series.column)!r}"
            warn(
                "The new rows' subjects are not given, so they are taken to be of one new subject, "
                f"whose level is averaged over the fitted ones. Give subject={column}."
            )
        return np.full(num_rows, count * series.has_subjects)
    places = label_places(given.labels, series.labels)
    if series.has_subjects and len(unseen := np.flatnonzero(places == UNKNOWN)):
        names = listed(label_text(given.labels[place]) for place in unseen)
        warn(
            f"The fit has not seen the subject {names}, so each such row is averaged over the "
            "fitted subjects' levels."
        )
    keys = np.where(places == UNKNOWN, count - 1 + np.cumsum(places == UNKNOWN), places)
    return keys[carried_on(given.codes)]


def _steps(fitted: Table, new: Table, keys: np.ndarray) -> np.ndarray:
    """Each new row's step: by its time, or else straight after its subject's fitted rows."""
    series, clock = fitted.series, fitted.clock
    assert series is not None
    if new.time is None or np.isnan(new.time).all():
        return _straight_on(series, series.step, keys)
    assert clock is not None and series.grid is not None and series.time is not None
    is_timed, is_filled = ~np.isnan(new.time), new.frame.notna().to_numpy().any(1)
    if len(untimed := np.flatnonzero(~is_timed & is_filled)):
        raise DataError(
            f"The time of new {row_name(new.frame.index, untimed[0])} is missing. Fill it in, or "
            "drop the row."
        )
    exact = series.grid.steps(clock.origin + new.time * clock.step)
    for key in np.intersect1d(keys, series.subject):
        # The fitted steps may have drifted from the clock.
        is_own = (series.subject == key) & ~series.is_inserted
        ticks = series.grid.steps(series.time[is_own])
        exact[keys == key] += np.interp(exact[keys == key], ticks, series.step[is_own] - ticks)
    rows = np.flatnonzero(is_timed)
    rows = rows[np.lexsort((exact[rows], keys[rows]))]
    # A blank row without a time is put where no run reaches it.
    steps = np.full(len(keys), np.iinfo(np.int32).min)
    steps[rows] = whole_steps(exact[rows], keys[rows])
    if len(repeated := rows[1:][(np.diff(keys[rows]) == 0) & (np.diff(steps[rows]) == 0)]):
        warn(
            f"Some new rows fall on the same step as another, first "
            f"{row_name(new.frame.index, repeated[0])}. Only the first at each step is part of "
            "later rows' past. If they are of several series, give subject=."
        )
    return steps


def _straight_on(series: Series, steps: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The steps that follow each subject's fitted `steps`. A new subject starts at zero."""
    starts = np.zeros(max(keys.max() + 1, len(series.labels)), steps.dtype)
    np.maximum.at(starts, series.subject, steps + 1)
    return starts[keys] + counts_within(keys)


def _joined(fitted: Table, new: Table, own: Series) -> tuple[Table, np.ndarray]:
    """The new rows and their subjects' fitted rows in runs; and each new row's place, or -1."""
    series = fitted.series
    assert series is not None
    earlier = np.flatnonzero(np.isin(series.subject, own.run))
    keys, steps = np.r_[own.run, series.subject[earlier]], np.r_[own.step, series.step[earlier]]
    values = np.vstack([new.known.to_numpy(), fitted.known.to_numpy()[earlier]])
    marks = np.vstack([new.set_cells, fitted.set_cells[earlier]])
    # Where both have a row, the new one comes first and stays.
    order = np.lexsort((steps, keys))
    order = order[np.r_[True, (np.diff(keys[order]) != 0) | (np.diff(steps[order]) != 0)]]
    is_filled = ~np.isnan(values).all(1)
    # A blank new row at the end still has a past.
    is_filled[: len(own.step)] |= own.step > np.iinfo(np.int32).min
    runs = in_runs(series.lags, keys[order], steps[order], order, is_filled[order])
    laid_out = pd.MultiIndex.from_arrays([runs.subject, runs.step])
    places = laid_out.get_indexer(pd.MultiIndex.from_arrays([own.run, own.step]))
    runs = runs._replace(subject=np.where(runs.subject < len(series.labels), runs.subject, UNKNOWN))
    frame = pd.DataFrame(values, columns=new.names)
    table = Table(frame, new.centre, new.scale, marks, given_kinds=new.given_kinds)
    return table.on_grid(runs), places
