"""Start each chain with hidden causes from the best of its own few pilot runs.

A cause that was planted badly can prop up a wrong order, or copy another cause, for a long time.
The runs are ranked by their likelihood with the hidden causes integrated out. No two chains share
a run, so their agreement is that of independent chains.
"""

from typing import Any

import numpy as np
from scipy.special import logsumexp

from slimjax._core.rows import IMPORTANCE_SAMPLES
from slimjax._core.sites import Draws
from slimjax._dag.fitting.restarts import graph_scores
from slimjax._dag.predictive import dag_row
from slimjax._data.table import Table
from slimjax._fitting.runner import run_chains
from slimjax._fitting.schedule import Schedule
from slimjax._fitting.settings import Settings
from slimjax._results.rows import estimate_rows
from slimjax._running.chains import Chains
from slimjax._running.sampler import Sampler

_RUNS_A_CHAIN, _USUAL_CHAINS = 4, 4
_PILOT_RUN = Schedule(num_warmup=50, num_samples=25, thinning=2)
# Only learned shapes have moves with a cause integrated out. Without them a run settles slowly.
_SLOW_PILOT_RUN = Schedule(num_warmup=250, num_samples=25, thinning=2)


def num_pilot_runs(num_chains: int) -> int:
    """Of all chains. One or two get as many as four would, having little check on their mode."""
    return _RUNS_A_CHAIN * max(1, _USUAL_CHAINS // num_chains) * num_chains


def best_of_pilot_runs(
    sampler: Sampler, arguments: dict[str, Any], table: Table, settings: Settings, label: str
) -> Chains:
    """The chains, ready to go on."""
    count = num_pilot_runs(settings.num_chains)
    chains = settings.chains(4, sampler, arguments, [{}] * count)
    schedule = _PILOT_RUN if settings.sources == "auto" else _SLOW_PILOT_RUN
    draws = run_chains(chains, schedule, f"{label}: pilot runs", settings.progress_bar)
    scores = marginal_scores(draws, table, settings).reshape(settings.num_chains, -1)
    chains.continue_from(np.arange(0, count, scores.shape[1]) + scores.argmax(1))
    return chains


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
