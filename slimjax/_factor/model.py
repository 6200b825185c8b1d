"""The sparse factor model with non-Gaussian factors."""

from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from slimjax._core.declare import NotStored, observe, site
from slimjax._core.distributions import Shifted
from slimjax._core.prior import (
    Prior,
    factor_variance_prior,
    intercept_prior,
    loading_density_prior,
    noise_variance_prior,
    roughness_prior,
    smoothness_prior,
)
from slimjax._core.problem import announce, checked_data, checked_mean
from slimjax._core.rows import IntegratedRows
from slimjax._core.sites import (
    learned_sources,
    mixing_variables,
    source_shapes,
    sparse_weights,
)
from slimjax._core.sources import Sources, StudentT, named_sources
from slimjax._factor.predictive import factor_row
from slimjax._factor.problem import FactorProblem
from slimjax._factor.time import Paths, TimeAxis, require_process, time_axis
from slimjax._factor.updates import UPDATES


def factor(
    x: Any = None,
    num_factors: int | None = None,
    *,
    mean: Any = None,
    sources: str = "auto",
    time: Any = None,
    mask: Any = None,
    prior: Prior | None = None,
    shape: tuple[int, int] | None = None,
    has_gaps: bool | None = None,
) -> Array:
    """A sparse factor model: `x = intercept + factors @ loadings.T + normal noise`.

    The site `"loadings"` (C) is variables x factors. Missing cells are integrated out.

    Parameters
    ----------
    x, mean, prior, shape, has_gaps
        As in `dag`.
    num_factors
        The number of factors; by default one for each variable, or for each column of `mask`.
    sources
        The family of the factors, as in `dag`.
    time
        One number for each row, in any order, in units of a typical step. Each factor is then a
        Gaussian process, or a Student-t process if `sources` is `"student_t"` or `"cauchy"`.
    mask
        A boolean variables x factors array: false where a loading must be zero.

    Returns
    -------
    The factors (Z), rows x factors.
    """
    prior = Prior() if prior is None else prior
    x, (num_rows, size), has_gaps = checked_data(x, shape, has_gaps)
    count = num_factors
    if count is None:
        count = size if mask is None else jnp.shape(mask)[-1]
    if not isinstance(count, int | Integral) or count < 1:
        raise ValueError(f"num_factors is {count!r}; give a whole number of 1 or more.")
    allowed = jnp.ones((size, count), bool) if mask is None else jnp.asarray(mask, bool)
    if allowed.shape != (size, count):
        raise ValueError(
            f"mask has shape {allowed.shape}; give variables x factors, {size, count}."
        )
    family = named_sources(sources, prior)
    axis = None if time is None else time_axis(time, num_rows)
    if axis is not None:
        require_process(family)
    shift = checked_mean(mean, (num_rows, size))
    centred = jnp.zeros((0, size)) if x is None else x - shift
    announce(
        FactorProblem(centred, axis, allowed, prior, family, has_gaps, mask is not None), UPDATES
    )

    density = site("density", loading_density_prior(prior), factor=count)
    noise_variance = site("noise_variance", noise_variance_prior(prior), column=size)
    loadings = sparse_weights(
        "loadings",
        density,
        allowed,
        jnp.zeros((size, count), bool),
        noise_variance[:, None],
        prior,
        column=size,
        factor=count,
    )
    intercept = site("intercept", intercept_prior(prior), column=size)
    factor_variance = site("factor_variance", factor_variance_prior(prior), factor=count)
    cells: dist.Distribution
    if axis is None:
        family = learned_sources(family, prior)
        source_shape = source_shapes(family, factor=count)
        try:
            mixing = mixing_variables(family, source_shape, num_rows, "factor")
        except NotStored:
            draw = {
                "loadings": loadings,
                "intercept": intercept,
                "noise_variance": noise_variance,
                "factor_variance": factor_variance,
                "source_shape": source_shape,
            }
            observe(IntegratedRows(factor_row, draw, x, shift, False, family, has_gaps=False), x)
            return jnp.full((num_rows, count), jnp.nan)
        centre, variance = family.moments(source_shape, mixing)
        cells = dist.Normal(
            jnp.sqrt(factor_variance) * centre, jnp.sqrt(factor_variance * variance)
        )
    else:
        cells = _paths(axis, factor_variance, family, prior)
    factors = site("factors", cells, row=num_rows, factor=count)

    noise = dist.Normal(intercept + factors @ loadings.T, jnp.sqrt(noise_variance))
    present = noise.mask(~jnp.isnan(x)) if has_gaps else noise
    observe(Shifted(present.to_event(1), shift, 0.0), x)
    return factors


def _paths(axis: TimeAxis, variance: Array, sources: Sources, prior: Prior) -> Paths:
    count = len(variance)
    smoothness = site("smoothness", smoothness_prior(prior))
    roughness = site("roughness", roughness_prior(prior, smoothness), factor=count)
    if isinstance(sources, StudentT):
        shape = source_shapes(sources, factor=count)
        variance = variance * site("path_mixing", sources.mixing_prior(shape), factor=count)
    return Paths(axis, roughness, jnp.sqrt(variance))
