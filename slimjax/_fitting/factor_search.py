"""The paper's two stages: candidate orders from a factor model, then a DAG for each."""

from collections import Counter

import numpy as np
import pandas as pd

from slimjax import models
from slimjax._data.table import Table
from slimjax._fitting.limits import MAX_SEARCH_VARIABLES, require_memory, require_variables
from slimjax._fitting.runner import Sampler, Schedule, run_chains
from slimjax._fitting.settings import Settings

NUM_CANDIDATES = 10
_SEARCH = Schedule(num_warmup=500, num_samples=1500, thinning=1)
_SCREENING = Schedule(num_warmup=100, num_samples=300, thinning=1)

CAVEAT = (
    "Probabilities are conditional on one selected order, so they leave out doubt about "
    "directions. See orders() for its rivals, and give order= if you know it."
)


def check_search(table: Table, settings: Settings) -> None:
    size = len(table.names)
    remedy = "Give the order, or use fewer columns."
    require_variables(size, MAX_SEARCH_VARIABLES, "the factor search for an order", remedy)
    require_memory(table.frame.shape, size, max(NUM_CANDIDATES, settings.num_chains), 0)


def rank_orders(table: Table, settings: Settings, label: str) -> pd.DataFrame:
    """The most visited orders (column numbers), with their `share` and `score`, best first."""
    options = (("sources", settings.sources), ("has_gaps", table.has_gaps))
    arguments = {"x": table.standardised, "prior": settings.prior}
    visits = run_chains(
        settings.key(1),
        Sampler(models.factor, options, ("order",), settings.num_chains, search_orders=True),
        settings.schedule(_SEARCH),
        arguments,
        label=f"{label}: order search",
        progress_bar=settings.progress_bar,
    )["order"].reshape(-1, len(table.names))
    orders, counts = zip(
        *Counter(map(tuple, visits.tolist())).most_common(NUM_CANDIDATES), strict=True
    )

    # Repeats fill the batch, so that any number of candidates shares one compilation.
    batch = np.resize(orders, (NUM_CANDIDATES, len(table.names)))
    draws = run_chains(
        settings.key(2),
        Sampler(models.dag, options, ("log_likelihood", "num_edges"), num_chains=1),
        _SCREENING,
        arguments,
        varying={"order": batch},
        label=f"{label}: candidates",
        progress_bar=settings.progress_bar,
    )
    # A wrong order can match the likelihood of a right one by spending more edges.
    scores = (draws["log_likelihood"] - draws["num_edges"] * np.log(len(table.frame)) / 2).mean(1)
    candidates = pd.DataFrame(
        {"order": orders, "share": np.array(counts) / len(visits), "score": scores[: len(orders)]}
    )
    return candidates.sort_values("score", ascending=False, kind="stable", ignore_index=True)
