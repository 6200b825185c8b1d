"""Choose the starts of chains with hidden causes, from many short pilot runs.

No update carries a hidden cause far from where it was planted, so a chain keeps its start's
explanation. The runs are therefore ranked by their likelihood with the hidden causes integrated
out.
"""

from typing import Any

import numpy as np
from scipy.special import logsumexp

from slimjax._core.rows import IMPORTANCE_SAMPLES
from slimjax._core.sites import Draws
from slimjax._dag.fitting.restarts import graph_scores, one_lineage
from slimjax._dag.predictive import dag_row
from slimjax._data.table import Table
from slimjax._fitting.runner import run_chains
from slimjax._fitting.schedule import Schedule
from slimjax._fitting.settings import Settings
from slimjax._results.rows import estimate_rows
from slimjax._running.chains import Chains
from slimjax._running.sampler import Sampler

_LEAST_PILOT_RUNS = 16
_PILOT_RUN = Schedule(num_warmup=250, num_samples=25, thinning=2)
# About twice the noise in a pilot run's score.
_TOLERANCE = 4.0
_MOST_ROUNDS = 2


def num_pilot_runs(num_chains: int) -> int:
    return max(_LEAST_PILOT_RUNS, 2 * num_chains)


def best_of_pilot_runs(
    sampler: Sampler, arguments: dict[str, Any], table: Table, settings: Settings, label: str
) -> tuple[Chains, list[str]]:
    """The best runs, ready to go on, and a warning if they all descend from one.

    A run that is clearly behind gives way to a better one. If only one is left, the others start
    afresh, in search of an independent run that does as well.
    """
    count = num_pilot_runs(settings.num_chains)
    chains, num_starts = settings.chains(4, sampler, arguments, [{}] * count), count
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        draws = run_chains(chains, _PILOT_RUN, f"{label}: pilot runs", settings.progress_bar)
        scores = marginal_scores(draws, table, settings)
        ranked = np.argsort(-scores, kind="stable")
        near_best = ranked[scores[ranked] >= scores[ranked[0]] - _TOLERANCE]
        is_alone = len(near_best) == 1 < settings.num_chains
        if not (is_alone and rounds_left):
            break
        chains.restart(np.arange(count) != ranked[0])
        num_starts += count - 1
    chains.continue_from(np.resize(near_best, settings.num_chains))
    return chains, [one_lineage(num_starts)] if is_alone else []


def marginal_scores(draws: Draws, table: Table, settings: Settings) -> np.ndarray:
    """Score each chain as `graph_scores` does, with the hidden causes integrated out."""
    summary = {
        "log_likelihood": chain_log_densities(draws, table, settings),
        "num_weights": draws["num_weights"].mean(1),
    }
    return graph_scores(summary, len(table.frame))


def chain_log_densities(draws: Draws, table: Table, settings: Settings) -> np.ndarray:
    """For each chain: the standardised rows' densities, averaged over its draws, as a log sum."""
    num_chains, num_draws = draws["intercept"].shape[:2]
    batches = estimate_rows(
        dag_row,
        {name: np.concatenate(values) for name, values in draws.items()},
        table.standardised,
        table.set_cells,
        settings.family,
        "log_density",
        IMPORTANCE_SAMPLES,
    )
    total = sum(
        logsumexp(batch.reshape(num_chains, num_draws, -1), axis=1, b=1 / num_draws).sum(1)
        for batch in batches
    )
    return np.nan_to_num(np.asarray(total), nan=-np.inf)
