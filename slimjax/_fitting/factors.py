"""`fit_factors`."""

from dataclasses import replace
from typing import Any

from slimjax import models
from slimjax._data.options import require_count
from slimjax._data.table import Table, prepare_table
from slimjax._fitting.limits import require_memory
from slimjax._fitting.runner import Sampler, Schedule, run_chains
from slimjax._fitting.settings import Settings
from slimjax._results.factors import FactorFit
from slimjax.models._prior import Prior

_SCHEDULE = Schedule(num_warmup=500, num_samples=500, thinning=3)
_DEFAULT_MAX_FACTORS = 20
_FIELDS = (
    "loadings",
    "intercept",
    "noise_variance",
    "factor_variance",
    "factor_spread",
    "source_shape",
)


def fit_factors(
    data: Any,
    num_factors: int | None = None,
    *,
    sources: str = "auto",
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    seed: int = 0,
    prior: Prior | None = None,
    progress_bar: bool | None = None,
) -> FactorFit:
    """Fit a sparse factor model: each variable is a sum of a few hidden factors, plus noise.

    Parameters
    ----------
    num_factors
        An upper bound; factors with no probable loading are left out of the result. By default
        one for each variable, but at most 20 and at most half the number of rows.
    sources
        The distribution of the factors, as in `fit_dag`.
    data, num_chains, num_warmup, num_samples, seed, prior, progress_bar
        As in `fit_dag`.
    """
    settings = Settings(sources, num_chains, num_warmup, num_samples, seed, prior, progress_bar)
    table = prepare_table(data)
    return sample_factors(table, plan_factors(table, num_factors, settings), settings)


def plan_factors(table: Table, num_factors: int | None, settings: Settings) -> int:
    """Check the request, and settle the number of factors."""
    num_rows, size = table.frame.shape
    if num_factors is None:
        num_factors = min(size, num_rows // 2, _DEFAULT_MAX_FACTORS)
    require_count("num_factors", num_factors, 1)
    num_samples = settings.schedule(_SCHEDULE).num_samples
    require_memory(
        (num_rows, max(size, num_factors)), num_factors, settings.num_chains, num_samples
    )
    return int(num_factors)


def sample_factors(
    table: Table, num_factors: int, settings: Settings, label: str = "Factor model"
) -> FactorFit:
    options = {"num_factors": num_factors, "sources": settings.sources, "has_gaps": table.has_gaps}
    draws = run_chains(
        settings.key(0),
        Sampler(models.factor, tuple(options.items()), _FIELDS, settings.num_chains),
        settings.schedule(_SCHEDULE),
        {"x": table.standardised, "prior": settings.prior},
        label=label,
        progress_bar=settings.progress_bar,
    )
    return FactorFit(replace(table, intervened=None), draws, settings.family)
