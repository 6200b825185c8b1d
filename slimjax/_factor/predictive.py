"""The density of one row under one draw of a factor model."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random

from slimjax._core.families.counts import LOG_MEAN_A_UNIT
from slimjax._core.problem import Sites
from slimjax._core.rows import RowEstimates, RowModel, averaged, integrate, row_group, source_terms
from slimjax._core.sources import Sources
from slimjax._factor.normal_rows import colouring
from slimjax._factor.responses import Responses
from slimjax._numerics.importance import OtherTerms, Terms, weighted_latents

# For the normal that stands in for a cell, in units of its response's noise.
_LEAST_SPAN, _LONGEST_STEP, _LEAST_CURVATURE = 0.1, 3.0, 1e-3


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
    if "active" not in draw:
        return _of_one_group(key, draw, x, sources, count)
    group = row_group(key, draw, len(draw["active"]))
    active = draw["active"][group] > 0
    own = {
        "intercept": draw["intercept"] + draw["group_levels"][group],
        "loadings": draw["loadings"] * active,
    }
    rows = _of_one_group(key, draw | own, x, sources, count)
    # The levels of a group stand for an inactive factor at its mean.
    return rows._replace(factors=jnp.where(active, rows.factors, draw.get("factor_mean", 0)))


def _of_one_group(key: Array, draw: Sites, x: Array, sources: Sources, count: int) -> RowEstimates:
    if "factor_precision" in draw:
        # The latents are independent. With the factors in use last, only theirs act on the row.
        order = jnp.argsort(~(draw["loadings"] != 0).any(0), stable=True)[::-1]
        root = colouring(draw["factor_precision"][order][:, order])[:, jnp.argsort(order)]
        rows = estimate_row(key, draw, root @ draw["loadings"].T, x, None, count)
        return rows._replace(factors=rows.factors @ root)
    scale = jnp.sqrt(draw["factor_variance"])
    rows = estimate_row(key, draw, (draw["loadings"] * scale).T, x, sources, count)
    return rows._replace(factors=rows.factors * scale)


def estimate_row(
    key: Array, draw: Sites, mixing: Array, x: Array, sources: Sources | None, count: int
) -> RowEstimates:
    """For latents x responses `mixing`. Latents have unit scale; with no `sources`, are normal."""
    factor_key, noise_key = random.split(key)
    responses, scale = Responses.of_draw(draw), jnp.sqrt(draw["noise_variance"])
    cells = x if responses is None else responses.cells(x[:, None])[:, 0]
    is_normal, in_use, others = ~jnp.isnan(cells), (mixing != 0).any(1), []
    if responses is not None:
        others = [_cell_terms(responses, draw, mixing, cells[:, None])]
        is_normal &= ~others[0].terms.counted
    noise = Terms((draw["intercept"] - jnp.nan_to_num(cells)) / scale, mixing / scale, is_normal)
    own = Terms(jnp.zeros(len(mixing)), jnp.eye(len(mixing)), in_use)
    if sources is None:
        noise = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), noise, own)
    else:
        others.append(source_terms(*own, sources, draw["source_shape"]))
    if responses is None:
        log_density, mean, latent = integrate(factor_key, in_use, noise, others, count)
        expected = draw["intercept"] + mean @ mixing
        sample = draw["intercept"] + latent @ mixing + scale * random.normal(noise_key, x.shape)
    else:
        latent_key, choice_key = random.split(factor_key)
        latents, log_weights = weighted_latents(latent_key, in_use, noise, others, count)
        log_density, mean, latent = averaged(choice_key, latents, log_weights)
        given = scale**2, draw.get("family_parameters")
        drawn = responses.sample(noise_key, (draw["intercept"] + latent @ mixing)[:, None], *given)
        values = responses.values(drawn, len(x))
        means = responses.expected((draw["intercept"] + latents @ mixing).T, *given)
        expected = responses.by_column(means @ jax.nn.softmax(log_weights)[:, None], values)[:, 0]
        sample = values[:, 0]
    return RowEstimates(
        log_density - jnp.log(scale) @ is_normal,
        jnp.where(jnp.isnan(x), expected, x),
        jnp.where(jnp.isnan(x), sample, x),
        mean,
    )


def _cell_terms(responses: Responses, draw: Sites, mixing: Array, cells: Array) -> OtherTerms:
    """The discrete and censored cells. A term is zero where its predictor would suit its cell."""
    parameters, scale = draw.get("family_parameters"), jnp.sqrt(draw["noise_variance"])
    origin = jnp.clip(draw["intercept"][:, None], *responses.bounds(cells, parameters))
    if parameters is not None:
        log_rate = jnp.log(jnp.nan_to_num(cells).clip(0) + 0.5) - parameters[:, :1]
        origin = jnp.where(responses.is_count[:, None], log_rate / LOG_MEAN_A_UNIT, origin)

    def log_density(values: Array) -> Array:
        predictor = origin + (scale * values).T
        return responses.log_prob(cells, predictor, scale**2, parameters).T

    def local_normal(mean: Array, variance: Array) -> tuple[Array, Array]:
        """The parabola through three points."""
        span = jnp.maximum(jnp.sqrt(variance), _LEAST_SPAN)
        below, middle, above = log_density(mean + span * np.array([[-1], [0], [1]]))
        slope, curvature = (above - below) / (2 * span), (2 * middle - above - below) / span**2
        curvature = jnp.maximum(curvature, jnp.abs(slope) / _LONGEST_STEP + _LEAST_CURVATURE)
        return mean + slope / curvature, 1 / curvature

    counted = responses.is_interval(cells) | (responses.is_count[:, None] & ~jnp.isnan(cells))
    terms = Terms((draw["intercept"] - origin[:, 0]) / scale, mixing / scale, counted[:, 0])
    return OtherTerms(terms, log_density, local_normal)


def _floats_a_row(draws: Mapping[str, Any], max_missing: int, count: int) -> int:
    size, num_factors = draws["loadings"].shape[-2:]
    width = draws["levels"].shape[-1] if "levels" in draws else 1
    return size * (num_factors + count * width)


factor_row = RowModel(_estimate, _floats_a_row, samples_missing=False)
