"""The paper's search for a non-linear DAG: fit every order, and rank them on held-out rows."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import softmax

from slimjax import models
from slimjax._data.table import Table
from slimjax._fitting.dag_plan import DagPlan
from slimjax._fitting.holdout import split_rows
from slimjax._fitting.runner import Sampler, Schedule, run_chains
from slimjax._fitting.settings import Settings
from slimjax._fitting.trials import chain_log_densities

_TEST_FRACTION = 0.2
_ORDERS_AT_ONCE = 12
_SCREENING = Schedule(num_warmup=150, num_samples=100, thinning=2)


def rank_orders(table: Table, plan: DagPlan, settings: Settings, label: str) -> pd.DataFrame:
    """The orders that knowledge allows (column numbers), with `share` and `score`, best first."""
    training, test = split_rows(table, _TEST_FRACTION, settings.seed)
    orders = [
        order
        for order in itertools.permutations(range(len(table.names)))
        if not np.tril(plan.before[np.ix_(order, order)]).any()
    ]
    sampler = Sampler(models.dag, plan.options(training, settings), plan.fields, num_chains=1)
    batch, totals = min(len(orders), _ORDERS_AT_ONCE), []
    for start in range(0, len(orders), batch):
        draws = run_chains(
            settings.key(100 + start),
            sampler,
            _SCREENING,
            plan.arguments(training, settings),
            # Repeats fill the last batch, so that all share one compilation.
            varying={"order": np.resize(orders[start:], (batch, len(table.names)))},
            label=f"{label}: orders from {start + 1} of {len(orders)}",
            progress_bar=settings.progress_bar,
        )
        totals.append(chain_log_densities(draws, test, settings))
    total = np.concatenate(totals)[: len(orders)] - test.frame.count() @ np.log(table.scale)
    ranked = pd.DataFrame(
        {"order": orders, "share": softmax(total), "score": total / len(test.frame)}
    )
    return ranked.sort_values("score", ascending=False, kind="stable", ignore_index=True)
