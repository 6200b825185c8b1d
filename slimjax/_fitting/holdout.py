"""Set rows or cells aside, to judge a fit by."""

from dataclasses import replace

import numpy as np
import pandas as pd

from slimjax._data.runs import counts_within
from slimjax._data.table import MIN_ROWS, Table
from slimjax._input.messages import DataError

_MIN_TEST_ROWS = 2


def without_cells(table: Table, test_fraction: float, seed: int) -> Table:
    """Leave out the same share of each column's cells."""
    generator, values = np.random.default_rng(seed), table.frame.to_numpy(copy=True)
    for column, modelled in zip(values.T, table.modelled_cells.T, strict=True):
        rows = np.flatnonzero(modelled)
        count = min(max(1, round(test_fraction * len(rows))), max(0, len(rows) - MIN_ROWS))
        column[generator.choice(rows, count, replace=False)] = np.nan
    frame = pd.DataFrame(values, table.frame.index, table.names)
    if frame.count().sum() == table.frame.count().sum():
        raise DataError(
            f"Too few rows: no column has over {MIN_ROWS} cells outside interventions, so none "
            "can be held out. Use fit_dag or fit_factors."
        )
    return replace(table, frame=frame)


def split_rows(
    table: Table, test_fraction: float, seed: int, had_interventions: bool = False
) -> tuple[Table, Table]:
    """Training and test rows, each in their original order.

    Each group and subject gives up about the same share of its rows, and never its last one.
    """
    rows = observational(table)
    num_rows = len(rows)
    num_test = max(_MIN_TEST_ROWS, round(test_fraction * num_rows))
    if num_rows - num_test < MIN_ROWS:
        kind = " without interventions" * (had_interventions or table.intervened is not None)
        raise DataError(
            f"Too few rows: holding out {num_test} of {num_rows}{kind} leaves fewer than "
            f"{MIN_ROWS}. Lower test_fraction, or use fit_dag or fit_factors."
        )
    shuffled = np.random.default_rng(seed).permutation(rows)
    strata = table.strata[shuffled]
    places, sizes = counts_within(strata) + 1, np.bincount(strata)[strata]
    by_share = np.argsort((places - 0.5) / sizes, kind="stable")
    test = np.sort(shuffled[by_share[(places < sizes)[by_share]]][:num_test])
    _require_test_rows(len(test))
    return table.rows(np.setdiff1d(np.arange(len(table.frame)), test)), table.rows(test)


def later_rows(table: Table, test_fraction: float) -> np.ndarray:
    """Whether each row of a table with lags is held out: the last of each subject's are.

    Every subject and group that has rows with a past keeps some of them.
    """
    series = table.series
    assert series is not None
    rows = np.flatnonzero(table.modelled_cells.any(1))
    subject = series.subject[rows]
    places, sizes = counts_within(subject), np.bincount(subject)[subject]
    is_kept = places < np.maximum(np.floor(sizes * (1 - test_fraction) + 1e-9), 1)
    if table.groups is not None:
        codes = table.groups.codes[rows]
        for code in np.setdiff1d(codes, codes[is_kept]):
            own = np.flatnonzero(codes == code)
            is_kept[own[: (len(own) + 1) // 2]] = True
    # A subject that has no row with a past keeps all of its rows.
    ends = np.where(np.isin(np.arange(len(series.labels)), subject), -1, len(series.step))
    np.maximum.at(ends, subject[is_kept], rows[is_kept])
    is_later = np.arange(len(series.step)) > ends[series.subject]
    if (num_kept := (~is_later[rows]).sum()) < MIN_ROWS:
        raise DataError(
            f"Too few rows: holding out the later ones leaves {num_kept} that have a past, and "
            f"{MIN_ROWS} are needed. Lower test_fraction or lags, or use fit_dag."
        )
    _require_test_rows((is_later & ~table.set_cells.any(1))[rows].sum())
    return is_later


def observational(table: Table) -> np.ndarray:
    return np.flatnonzero(~table.set_cells.any(1))


def without_empty_strata(table: Table) -> Table:
    """Without the groups and subjects that have no rows. One alone is as good as none."""
    groups, series = table.groups, table.series
    if groups is not None:
        used, codes = np.unique(groups.codes, return_inverse=True)
        labels = tuple(groups.labels[code] for code in used)
        groups = groups._replace(labels=labels, codes=codes, aimed=groups.aimed[used])
        groups = groups if len(used) > 1 else None
    if series is not None:
        used, codes = np.unique(series.subject, return_inverse=True)
        series = series._replace(labels=tuple(series.labels[code] for code in used), subject=codes)
        series = series if len(used) > 1 or series.lags else None
    return replace(table, groups=groups, series=series)


def _require_test_rows(count: int) -> None:
    if count < _MIN_TEST_ROWS:
        raise DataError(
            f"Too few rows can be held out to compare the models: {count}, where {_MIN_TEST_ROWS} "
            "are needed. Raise test_fraction, or use fit_dag or fit_factors."
        )
