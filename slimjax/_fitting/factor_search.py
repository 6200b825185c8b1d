"""The paper's two stages: candidate orders from a factor model, then a DAG for each."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from slimjax import models
from slimjax._data.table import Table
from slimjax._fitting.dag_plan import DagPlan
from slimjax._fitting.limits import require_memory
from slimjax._fitting.runner import Sampler, Schedule, run_chains
from slimjax._fitting.settings import Settings
from slimjax._fitting.stragglers import SCORE_FIELDS, graph_scores
from slimjax._fitting.trials import marginal_scores
from slimjax._numerics.permutations import respecting
from slimjax._results.orders import most_visited

NUM_CANDIDATES = 10
_SEARCH = Schedule(num_warmup=500, num_samples=1500, thinning=1)
_SCREENING = Schedule(num_warmup=100, num_samples=300, thinning=1)


def rank_orders(table: Table, plan: DagPlan, settings: Settings, label: str) -> pd.DataFrame:
    """The most visited orders (column numbers), with their `share` and `score`, best first."""
    size = len(table.names)
    require_memory(table.frame.shape, size, max(NUM_CANDIDATES, settings.num_chains), 0)
    options = (("sources", settings.sources), ("has_gaps", table.has_gaps))
    visits = run_chains(
        settings.key(1),
        Sampler(models.factor, options, ("order",), settings.num_chains, search_orders=True),
        settings.schedule(_SEARCH),
        {"x": table.standardised, "prior": settings.prior},
        label=f"{label}: order search",
        progress_bar=settings.progress_bar,
    )["order"].reshape(-1, size)
    if plan.before.any():
        visits = np.asarray(
            jax.vmap(respecting, (0, None))(jnp.asarray(visits), jnp.asarray(plan.before))
        )
    candidates = most_visited(visits, NUM_CANDIDATES)

    # Repeats fill the batch, so that any number of candidates shares one compilation.
    batch = np.resize(candidates["order"].tolist(), (NUM_CANDIDATES, size))
    fields = SCORE_FIELDS + (plan.fields if plan.num_latent else ())
    draws = run_chains(
        settings.key(2),
        Sampler(models.dag, plan.options(table, settings), fields, num_chains=1),
        _SCREENING,
        plan.arguments(table, settings),
        varying={"order": batch},
        label=f"{label}: candidates",
        progress_bar=settings.progress_bar,
    )
    if plan.num_latent:
        scores = marginal_scores(
            {name: values[:, -50::2] for name, values in draws.items()}, table, settings
        )
    else:
        scores = graph_scores(draws, len(table.frame)).mean(1)
    candidates["score"] = scores[: len(candidates)]
    return candidates.sort_values("score", ascending=False, kind="stable", ignore_index=True)
