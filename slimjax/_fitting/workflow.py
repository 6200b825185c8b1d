"""`fit`: both models and their comparison."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.messages import DataError
from slimjax._data.table import MIN_ROWS, Table, prepare_table
from slimjax._fitting.dag import Checks, sample_dag
from slimjax._fitting.dag_plan import DagPlan, Edges, Tiers, plan_dag
from slimjax._fitting.factors import FactorPlan, plan_factors, sample_factors
from slimjax._fitting.settings import Settings
from slimjax._results.analysis import Analysis
from slimjax._results.comparison import compare
from slimjax._results.fit import HeldOut
from slimjax.models._prior import Prior

_MIN_TEST_ROWS = 2


def fit(
    data: Any,
    *,
    test_fraction: float = 0.2,
    order_search: str = "joint",
    order: Sequence[Hashable] | None = None,
    num_factors: int | None = None,
    sources: str = "auto",
    time: Any = None,
    mask: Any = None,
    num_latent: int = 0,
    required: Edges = (),
    forbidden: Edges = (),
    tiers: Tiers = (),
    interventions: Any = None,
    bagging: bool | None = None,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    seed: int = 0,
    prior: Prior | None = None,
    progress_bar: bool | None = None,
) -> Analysis:
    """Fit a DAG and a factor model, and find which explains the table better.

    Both are fitted with a random `test_fraction` of the rows held out and compared on those.
    Then both are fitted again, to every row. The other options are those of `fit_dag` and
    `fit_factors`. With `interventions`, only rows that have none are held out, and the factor
    model, which has no notion of them, is compared without those rows. With `time`, single cells
    are held out instead of rows; the DAG takes no notice of the times.
    """
    settings = Settings(sources, num_chains, num_warmup, num_samples, seed, prior, progress_bar)
    table = prepare_table(data, interventions, time)
    dag_plan = plan_dag(
        table, settings, order_search, order, required, forbidden, tiers, bagging, num_latent
    )
    factor_plan = plan_factors(table, num_factors, settings, mask)
    comparison, checks = compare_on_held_out_data(
        table, test_fraction, dag_plan, factor_plan, settings
    )
    dag, _ = sample_dag(table, dag_plan, settings, earlier=checks)
    return Analysis(dag, sample_factors(table, factor_plan, settings), comparison)


def compare_on_held_out_data(
    table: Table,
    test_fraction: float,
    dag_plan: DagPlan,
    factor_plan: FactorPlan,
    settings: Settings,
) -> tuple[pd.DataFrame, Checks]:
    """The comparison, and the checks of the DAG's residuals on the training rows."""
    if not 0 < test_fraction < 1:
        raise ValueError(f"test_fraction is {test_fraction}; give a share between 0 and 1.")
    held_out: HeldOut = "rows" if table.time is None else "cells"
    if held_out == "rows":
        training, test = _split_rows(table, test_fraction, settings.seed)
        for_factors = training.rows(_observational(training))
    else:
        training = for_factors = _without_cells(table, test_fraction, settings.seed)
        test = table
    dag, checks = sample_dag(training, dag_plan, settings, f"DAG, {held_out} held out")
    factors = sample_factors(
        for_factors, factor_plan, settings, f"Factor model, {held_out} held out"
    )
    return compare({"dag": dag, "factors": factors}, test.frame, held_out=held_out), checks


def _without_cells(table: Table, test_fraction: float, seed: int) -> Table:
    """The same share of each column's cells is left out, of rows that have no intervention."""
    generator, values = np.random.default_rng(seed), table.frame.to_numpy(copy=True)
    for column in values.T:
        rows = np.intersect1d(np.flatnonzero(~np.isnan(column)), _observational(table))
        count = min(max(1, round(test_fraction * len(rows))), max(0, len(rows) - MIN_ROWS))
        column[generator.choice(rows, count, replace=False)] = np.nan
    frame = pd.DataFrame(values, table.frame.index, table.names)
    if frame.count().sum() == table.frame.count().sum():
        raise DataError(
            f"Too few rows: no column has over {MIN_ROWS} cells, so none can be held out. "
            "Use fit_dag or fit_factors."
        )
    return replace(table, frame=frame)


def _split_rows(table: Table, test_fraction: float, seed: int) -> tuple[Table, Table]:
    """Training and test rows, each in their original order."""
    rows = _observational(table)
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


def _observational(table: Table) -> np.ndarray:
    return np.flatnonzero(~table.set_cells.any(1))
