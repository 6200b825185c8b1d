"""Choose the starts of chains with hidden causes, from many short trials.

No update carries a hidden cause far from where it was planted, so a chain keeps its start's
explanation. Trials are therefore ranked by their likelihood with the hidden causes integrated out.
"""

from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from slimjax._data.table import Table
from slimjax._fitting.runner import Sampler, Schedule, chunks_of_chains
from slimjax._fitting.settings import Settings
from slimjax._fitting.stragglers import graph_scores
from slimjax._kernel.gibbs import SlimState
from slimjax._results.rows import estimate_rows
from slimjax.models._rows import IMPORTANCE_SAMPLES, dag_row
from slimjax.models._sites import Draws

_LEAST_TRIALS = 16
_TRIAL = Schedule(num_warmup=250, num_samples=25, thinning=2)
# About twice the noise in a trial's score.
_TOLERANCE = 4.0


def best_of_trials(
    sampler: Sampler, arguments: dict[str, Any], table: Table, settings: Settings, label: str
) -> SlimState:
    """The best trials' last states. One that is clearly behind gives its place to a better one."""
    num_batches = max(2, -(-_LEAST_TRIALS // sampler.num_chains))
    states, scores = [], []
    for number in range(num_batches):
        [chunk] = chunks_of_chains(
            jax.random.fold_in(settings.key(4), number),
            sampler,
            _TRIAL,
            arguments,
            label=f"{label}: trials {number + 1}/{num_batches}",
            progress_bar=settings.progress_bar,
        )
        states.append(jax.device_get((chunk.state.z, chunk.state.info)))
        scores.append(marginal_scores(chunk.kept, table, settings))
    every = np.concatenate(scores)
    ranked = np.argsort(-every, kind="stable")
    chosen = np.resize(ranked[every[ranked] >= every[ranked[0]] - _TOLERANCE], sampler.num_chains)

    def select(*leaves: np.ndarray) -> np.ndarray:
        if sampler.num_chains == 1:
            return leaves[chosen[0]]
        return np.concatenate(leaves, axis=1)[:, chosen]

    z, info = jax.device_put(jax.tree.map(select, *states))
    return chunk.state._replace(z=z, info=info)


def marginal_scores(draws: Draws, table: Table, settings: Settings) -> np.ndarray:
    """For each chain: `graph_scores`, with the hidden causes integrated out."""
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
    return np.nan_to_num(total, nan=-np.inf)
