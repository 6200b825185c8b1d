"""The density of one row under one draw of a factor model."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array, random

from slimjax._core.problem import Sites
from slimjax._core.rows import RowEstimates, RowModel, integrate, source_terms
from slimjax._core.sources import Sources
from slimjax._numerics.importance import Terms


def _estimate(
    key: Array,
    draw: Sites,
    x: Array,
    is_set: Array,
    sources: Sources,
    max_missing: int,
    count: int,
) -> RowEstimates:
    """Estimate a row, integrating out factors by importance sampling and missing cells exactly."""
    factor_key, noise_key = random.split(key)
    scale, factor_scale = jnp.sqrt(draw["noise_variance"]), jnp.sqrt(draw["factor_variance"])
    mixing = (draw["loadings"] * factor_scale).T
    observed, in_use = ~jnp.isnan(x), (mixing != 0).any(1)
    noise = Terms((draw["intercept"] - jnp.nan_to_num(x)) / scale, mixing / scale, observed)
    factor_terms = source_terms(
        jnp.zeros(len(mixing)), jnp.eye(len(mixing)), in_use, sources, draw["source_shape"]
    )
    log_density, mean, sample = integrate(factor_key, in_use, noise, [factor_terms], count)
    cells = draw["intercept"] + sample @ mixing + scale * random.normal(noise_key, x.shape)
    return RowEstimates(
        log_density - jnp.log(scale) @ observed,
        jnp.where(observed, x, draw["intercept"] + mean @ mixing),
        jnp.where(observed, x, cells),
        mean * factor_scale,
    )


def _floats_a_row(draws: Mapping[str, Any], max_missing: int, count: int) -> int:
    size, num_factors = draws["loadings"].shape[-2:]
    return size * (num_factors + count)


factor_row = RowModel(_estimate, _floats_a_row, samples_missing=False)
