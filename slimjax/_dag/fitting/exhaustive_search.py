"""The paper's search for a non-linear DAG: fit every order, and rank them on held-out rows."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import softmax

from slimjax._dag.fitting.pilot_runs import chain_log_densities
from slimjax._dag.fitting.plan import DagPlan
from slimjax._data.table import Table
from slimjax._fitting.holdout import split_rows
from slimjax._fitting.runner import run_chains
from slimjax._fitting.schedule import Schedule
from slimjax._fitting.settings import Settings

_TEST_FRACTION = 0.2
_SCREENING = Schedule(num_warmup=150, num_samples=100, thinning=2)


def rank_orders(table: Table, plan: DagPlan, settings: Settings, label: str) -> pd.DataFrame:
    """The orders that knowledge allows (column numbers), with `share` and `score`, best first."""
    training, test = split_rows(table, _TEST_FRACTION, settings.seed)
    orders = [
        order
        for order in itertools.permutations(range(len(table.names)))
        if not np.tril(plan.before[np.ix_(order, order)]).any()
    ]
    chains = settings.chains(
        5,
        plan.sampler(training, settings),
        plan.arguments(training, settings),
        [{"order": np.array(order)} for order in orders],
    )
    draws = run_chains(chains, _SCREENING, f"{label}: {len(orders)} orders", settings.progress_bar)
    total = chain_log_densities(draws, test, settings) - test.frame.count() @ np.log(table.scale)
    ranked = pd.DataFrame(
        {"order": orders, "share": softmax(total), "score": total / len(test.frame)}
    )
    return ranked.sort_values("score", ascending=False, kind="stable", ignore_index=True)
