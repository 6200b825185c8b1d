"""The sparse factor model with non-Gaussian factors."""

from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from slimjax.models._prior import (
    Prior,
    factor_variance_prior,
    intercept_prior,
    loading_density_prior,
    noise_variance_prior,
)
from slimjax.models._problem import FactorProblem, announce, checked_data
from slimjax.models._sites import learned_sources, observe, site, source_cells, spike_and_slab
from slimjax.models._sources import named_sources


def factor(
    x: Any = None,
    num_factors: int | None = None,
    *,
    sources: str = "auto",
    prior: Prior | None = None,
    shape: tuple[int, int] | None = None,
    has_gaps: bool | None = None,
) -> Array:
    """A sparse factor model: `x = intercept + factors @ loadings.T + normal noise`.

    The site `"loadings"` (C) is variables x factors. Missing cells are integrated out.

    Parameters
    ----------
    x, prior, shape, has_gaps
        As in `dag`.
    num_factors
        The number of factors; by default one for each variable.
    sources
        The family of the factors, as in `dag`.

    Returns
    -------
    The factors (Z), rows x factors.
    """
    prior = Prior() if prior is None else prior
    x, (num_rows, size), has_gaps = checked_data(x, shape, has_gaps)
    count = size if num_factors is None else num_factors
    if not isinstance(count, int | Integral) or count < 1:
        raise ValueError(f"num_factors is {count!r}; give a whole number of 1 or more.")
    problem = FactorProblem(x, prior, int(count), named_sources(sources, prior), has_gaps)
    announce(problem)

    density = site("density", loading_density_prior(prior), factor=count)
    noise_variance = site("noise_variance", noise_variance_prior(prior), column=size)
    loadings = spike_and_slab(
        "loadings",
        density,
        jnp.ones((size, count), bool),
        jnp.zeros((size, count), bool),
        noise_variance[:, None],
        prior,
        column=size,
        factor=count,
    )
    intercept = site("intercept", intercept_prior(prior), column=size)
    factor_variance = site("factor_variance", factor_variance_prior(prior), factor=count)
    cells = source_cells(
        learned_sources(problem.sources, prior), factor_variance, num_rows, "factor"
    )
    factors = site("factors", cells, row=num_rows, factor=count)

    noise = dist.Normal(intercept + factors @ loadings.T, jnp.sqrt(noise_variance))
    if x is not None and has_gaps:
        observe(noise.mask(~jnp.isnan(x)).to_event(1), jnp.nan_to_num(x))
    else:
        observe(noise.to_event(1), x)
    return factors
