"""`fit_dag`."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from slimjax import models
from slimjax._data.collinearity import require_independent_columns
from slimjax._data.messages import listed
from slimjax._data.table import Table, prepare_table
from slimjax._fitting import factor_search
from slimjax._fitting.limits import MAX_DAG_VARIABLES, require_memory, require_variables
from slimjax._fitting.runner import Sampler, Schedule, run_chains
from slimjax._fitting.settings import Settings
from slimjax._results.dag import DagFit
from slimjax.models._prior import Prior

ORDER_SEARCHES = ("factor",)
_SCHEDULE = Schedule(num_warmup=300, num_samples=500, thinning=2)
_FIELDS = ("weights", "intercept", "noise_variance", "source_shape")


def fit_dag(
    data: Any,
    *,
    order_search: str = "factor",
    order: Sequence[Hashable] | None = None,
    sources: str = "laplace",
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    seed: int = 0,
    prior: Prior | None = None,
    progress_bar: bool | None = None,
) -> DagFit:
    """Fit a sparse linear DAG: which variables drive which, and how surely.

    Parameters
    ----------
    data
        A pandas or Polars frame, a 2-D array or a path. NaN is a missing cell.
    order_search
        `"factor"` finds candidate orders beside a factor model, fits a DAG to each of the top ten
        and keeps the best.
    order
        Every column's name, causes first. It replaces the search.
    sources
        The distribution of each variable's noise: `"laplace"`, `"student_t"` or `"cauchy"`.
    num_chains, num_warmup, num_samples
        The chains, the sweeps that each discards, and the draws that each keeps.
    seed
        The same seed gives the same result.
    prior
        The hyperparameters; by default `Prior()`.
    progress_bar
        By default, shown in a terminal or notebook.

    Raises
    ------
    DataError
        If the data cannot be fitted. It is raised before any sampling.
    """
    settings = Settings(sources, num_chains, num_warmup, num_samples, seed, prior, progress_bar)
    table = prepare_table(data)
    return sample_dag(table, plan_dag(table, order_search, order, settings), settings)


def plan_dag(
    table: Table, order_search: str, order: Sequence[Hashable] | None, settings: Settings
) -> list[int] | None:
    """Check the request, and turn a given order into column numbers."""
    if order_search not in ORDER_SEARCHES:
        raise ValueError(f"Unknown order_search {order_search!r}; choose {listed(ORDER_SEARCHES)}.")
    size = len(table.names)
    require_variables(size, MAX_DAG_VARIABLES, "a DAG", "Use fewer columns, or fit_factors.")
    num_samples = settings.schedule(_SCHEDULE).num_samples
    require_memory(table.frame.shape, size, settings.num_chains, num_samples)
    if order is None:
        factor_search.check_search(table, settings)
    require_independent_columns(table)
    return None if order is None else _order_positions(table, order)


def _order_positions(table: Table, order: Sequence[Hashable]) -> list[int]:
    positions = table.positions(order, "order")
    counts = Counter(positions)
    repeated = [table.names[position] for position, count in counts.items() if count > 1]
    absent = [name for position, name in enumerate(table.names) if position not in counts]
    if repeated or absent:
        fault = f"repeats {listed(repeated)}" if repeated else f"leaves out {listed(absent)}"
        raise ValueError(f"order {fault}; name every column exactly once.")
    return positions


def sample_dag(
    table: Table, order: list[int] | None, settings: Settings, label: str = "DAG"
) -> DagFit:
    if order is None:
        candidates = factor_search.rank_orders(table, settings, label)
        caveats = [factor_search.CAVEAT]
    else:
        candidates, caveats = pd.DataFrame({"order": [tuple(order)], "share": [1.0]}), []
    options = (("sources", settings.sources), ("has_gaps", table.has_gaps))
    draws = run_chains(
        settings.key(3),
        Sampler(models.dag, options, _FIELDS, settings.num_chains),
        settings.schedule(_SCHEDULE),
        {
            "x": table.standardised,
            "prior": settings.prior,
            "order": np.array(candidates["order"][0]),
        },
        label=label,
        progress_bar=settings.progress_bar,
    )
    return DagFit(table, draws, settings.family, candidates, caveats)
