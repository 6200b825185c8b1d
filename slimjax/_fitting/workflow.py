"""`fit`: both models and their comparison."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.messages import DataError
from slimjax._data.table import MIN_ROWS, Table, prepare_table
from slimjax._fitting.dag import Checks, sample_dag
from slimjax._fitting.dag_plan import DagPlan, Edges, Tiers, plan_dag
from slimjax._fitting.factors import plan_factors, sample_factors
from slimjax._fitting.settings import Settings
from slimjax._results.analysis import Analysis
from slimjax._results.comparison import compare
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
    model, which has no notion of them, is compared without those rows.
    """
    settings = Settings(sources, num_chains, num_warmup, num_samples, seed, prior, progress_bar)
    table = prepare_table(data, interventions)
    dag_plan = plan_dag(table, settings, order_search, order, required, forbidden, tiers, bagging)
    factor_plan = plan_factors(table, num_factors, settings)
    comparison, checks = compare_on_held_out_rows(
        table, test_fraction, dag_plan, factor_plan, settings
    )
    dag, _ = sample_dag(table, dag_plan, settings, earlier=checks)
    return Analysis(dag, sample_factors(table, factor_plan, settings), comparison)


def compare_on_held_out_rows(
    table: Table,
    test_fraction: float,
    dag_plan: DagPlan,
    factor_plan: int,
    settings: Settings,
) -> tuple[pd.DataFrame, Checks]:
    """The comparison, and the checks of the DAG's residuals on the training rows."""
    training, test = _split_rows(table, test_fraction, settings.seed)
    dag, checks = sample_dag(training, dag_plan, settings, "DAG, rows held out")
    fits = {
        "dag": dag,
        "factors": sample_factors(
            training.rows(_observational(training)),
            factor_plan,
            settings,
            "Factor model, rows held out",
        ),
    }
    return compare(fits, test.frame), checks


def _split_rows(table: Table, test_fraction: float, seed: int) -> tuple[Table, Table]:
    """Training and test rows, each in their original order."""
    if not 0 < test_fraction < 1:
        raise ValueError(f"test_fraction is {test_fraction}; give a share between 0 and 1.")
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
