"""Set rows or cells aside, to judge a fit by."""

from dataclasses import replace

import numpy as np
import pandas as pd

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


def split_rows(table: Table, test_fraction: float, seed: int) -> tuple[Table, Table]:
    """Training and test rows, each in their original order."""
    rows = observational(table)
    num_rows = len(rows)
    num_test = max(_MIN_TEST_ROWS, round(test_fraction * num_rows))
    if num_rows - num_test < MIN_ROWS:
        kind = "" if table.intervened is None else " without interventions"
        raise DataError(
            f"Too few rows: holding out {num_test} of {num_rows}{kind} leaves fewer than "
            f"{MIN_ROWS}. Lower test_fraction, or use fit_dag or fit_factors."
        )
    test = np.sort(np.random.default_rng(seed).permutation(rows)[:num_test])
    return table.rows(np.setdiff1d(np.arange(len(table.frame)), test)), table.rows(test)


def observational(table: Table) -> np.ndarray:
    return np.flatnonzero(~table.set_cells.any(1))
