"""The density of one row under one draw, with what the row does not show integrated out."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax, random
from jax.scipy.special import logsumexp
from numpyro.distributions import constraints

from slimjax._core.sources import Sources, hidden_sources
from slimjax._dag.knowledge import is_traced
from slimjax._dag.terms.basis import curve_sums, features
from slimjax._numerics.importance import OtherTerms, Terms, weighted_latents
from slimjax._numerics.permutations import positions, respecting
from slimjax._numerics.splitmix import fast_key
from slimjax._numerics.variates import categorical

IMPORTANCE_SAMPLES = 32
MORE_FOR_CURVES = 8
"""Draws that take no notice of a cell's children are cheap, and most of them count for little."""


class RowEstimates(NamedTuple):
    """Draws x rows x ...: log density, the completed row (mean and one draw), and factors."""

    log_density: Array
    mean: Array
    sample: Array
    factors: Array


RowModel = Callable[[Array, dict[str, Array], Array, Array, Sources, int, int], RowEstimates]


def dag_row(
    key: Array,
    draw: dict[str, Array],
    x: Array,
    outside: Array,
    sources: Sources,
    max_gaps: int,
    count: int,
) -> RowEstimates:
    """Hidden causes and missing cells are integrated out by importance sampling.

    Without those it is exact. A cell that was set from `outside` has no term of its own.
    """
    if "curves" in draw and max_gaps:
        return _curved_row(key, draw, x, outside, sources, max_gaps, count)
    size, num_hidden = len(x), len(draw["weights"]) - len(x)
    scale, shape = jnp.sqrt(draw["noise_variance"]), draw["source_shape"]
    unmix = (jnp.eye(size + num_hidden, size) - draw["weights"]) / scale
    filled = jnp.nan_to_num(x)
    noise = filled @ unmix[:size] - draw["intercept"] / scale
    if "curves" in draw:
        noise -= curve_sums(draw["curves"], filled[:, None])[:, 0] / scale
    log_scale = jnp.log(scale) @ ~outside
    if max_gaps + num_hidden == 0:
        return RowEstimates(sources.log_density(noise, shape) @ ~outside - log_scale, x, x, x[:0])

    is_gap, gaps = lax.top_k(jnp.isnan(x).astype(float), max_gaps)
    in_use, identity = (unmix[size:] != 0).any(1), jnp.eye(max_gaps + num_hidden)
    set_gaps = Terms(jnp.zeros(max_gaps), identity[:, :max_gaps], (is_gap > 0) & outside[gaps])
    others = [
        _source_terms(noise, jnp.vstack([unmix[gaps], unmix[size:]]), ~outside, sources, shape)
    ]
    if num_hidden:
        own = (jnp.zeros(num_hidden), identity[:, max_gaps:], in_use)
        others.append(_source_terms(*own, hidden_sources(sources), draw["hidden_shape"]))
    log_density, mean, sample = _integrate(
        key, jnp.append(is_gap > 0, in_use), set_gaps, others, count
    )
    return RowEstimates(
        log_density - log_scale,
        filled.at[gaps].add(mean[:max_gaps]),
        filled.at[gaps].add(sample[:max_gaps]),
        mean[max_gaps:],
    )


def _curved_row(
    key: Array,
    draw: dict[str, Array],
    x: Array,
    outside: Array,
    sources: Sources,
    max_gaps: int,
    count: int,
) -> RowEstimates:
    """Likelihood weighting: hidden causes and missing cells are drawn in turn, causes first.

    Through a curve, a cell can have several modes, and a fitted normal would miss some.
    """
    hidden_key, noise_key, outside_key, choice_key = random.split(key, 4)
    size, observed = len(x), ~jnp.isnan(x)
    scale, shape = jnp.sqrt(draw["noise_variance"]), draw["source_shape"]
    coefficients = draw["curves"].at[..., 0].add(draw["weights"][:size])
    known = curve_sums(coefficients * observed[:, None, None], jnp.nan_to_num(x)[:, None])[:, 0]
    means, hidden = jnp.tile(draw["intercept"] + known, (count, 1)), jnp.zeros((count, 0))
    if "hidden_shape" in draw:
        hidden = hidden_sources(sources).sample(
            hidden_key, jnp.tile(draw["hidden_shape"], (count, 1))
        )
        means += hidden @ draw["weights"][size:]

    position = positions(respecting(jnp.arange(size), (coefficients != 0).any(2)))
    gaps = jnp.argsort(jnp.where(observed, size, position))[:max_gaps]
    noise = sources.sample(noise_key, jnp.tile(shape[gaps, None], count)) * scale[gaps, None]

    def fill(means: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        gap, noise, free_value = inputs
        value = jnp.where(outside[gap], free_value, means[:, gap] + noise)
        return means + ~observed[gap] * (coefficients[gap] @ features(value)).T, value

    means, values = lax.scan(fill, means, (gaps, noise, random.normal(outside_key, noise.shape)))
    cells = sources.log_density((jnp.nan_to_num(x) - means) / scale, shape) - jnp.log(scale)
    latents = jnp.hstack([values.T, hidden])
    log_density, *estimates = _averaged(choice_key, latents, cells @ (observed & ~outside))
    mean, sample = (jnp.where(observed, x, x.at[gaps].set(own[:max_gaps])) for own in estimates)
    return RowEstimates(log_density, mean, sample, estimates[0][max_gaps:])


def factor_row(
    key: Array,
    draw: dict[str, Array],
    x: Array,
    outside: Array,
    sources: Sources,
    max_gaps: int,
    count: int,
) -> RowEstimates:
    """The factors are integrated out by importance sampling, and missing cells exactly."""
    factor_key, noise_key = random.split(key)
    scale, factor_scale = jnp.sqrt(draw["noise_variance"]), jnp.sqrt(draw["factor_variance"])
    mixing = (draw["loadings"] * factor_scale).T
    observed, in_use = ~jnp.isnan(x), (mixing != 0).any(1)
    noise = Terms((draw["intercept"] - jnp.nan_to_num(x)) / scale, mixing / scale, observed)
    own = _source_terms(
        jnp.zeros(len(mixing)), jnp.eye(len(mixing)), in_use, sources, draw["source_shape"]
    )
    log_density, mean, sample = _integrate(factor_key, in_use, noise, [own], count)
    cells = draw["intercept"] + sample @ mixing + scale * random.normal(noise_key, x.shape)
    return RowEstimates(
        log_density - jnp.log(scale) @ observed,
        jnp.where(observed, x, draw["intercept"] + mean @ mixing),
        jnp.where(observed, x, cells),
        mean * factor_scale,
    )


def _source_terms(
    offset: Array, design: Array, counted: Array, sources: Sources, shape: Array
) -> OtherTerms:
    return OtherTerms(
        Terms(offset, design, counted),
        partial(sources.log_density, shape=shape),
        partial(sources.local_normal, shape=shape),
    )


def _integrate(
    key: Array, free: Array, normal: Terms, others: list[OtherTerms], count: int
) -> tuple[Array, Array, Array]:
    sample_key, choice_key = random.split(key)
    return _averaged(choice_key, *weighted_latents(sample_key, free, normal, others, count))


def _averaged(key: Array, latents: Array, log_weights: Array) -> tuple[Array, Array, Array]:
    """The log of the mean weight, the latents' weighted mean, and one draw of them."""
    log_mean = logsumexp(log_weights) - jnp.log(len(latents))
    return log_mean, jax.nn.softmax(log_weights) @ latents, latents[categorical(key, log_weights)]


class IntegratedRows(dist.Distribution):
    """The rows' densities under a `draw` that lacks their own sites. It cannot be sampled."""

    support = constraints.real_vector
    pytree_data_fields = ("draw", "mean_rows", "outside", "sources")
    pytree_aux_fields = ("row_model", "max_gaps")

    def __init__(
        self,
        row_model: RowModel,
        draw: dict[str, Array],
        x: Any,
        mean: Array,
        outside: Array | bool,
        sources: Sources,
        has_gaps: bool,
    ) -> None:
        num_rows, size = x.shape
        self.row_model, self.draw, self.mean_rows, self.sources = row_model, draw, mean, sources
        self.outside = jnp.broadcast_to(outside, x.shape)
        self.max_gaps = size * has_gaps if is_traced(x) else int(np.isnan(x).sum(1).max())
        super().__init__((num_rows,), (size,))

    def log_prob(self, value: Any) -> Array:
        count = IMPORTANCE_SAMPLES * (MORE_FOR_CURVES if "curves" in self.draw else 1)

        def for_row(key: Array, row: Array, marks: Array) -> Array:
            options = (self.sources, self.max_gaps, count)
            return self.row_model(key, self.draw, row, marks, *options).log_density

        keys = random.split(fast_key(random.key(0)), len(value))
        with jax.default_matmul_precision("highest"):
            return jax.vmap(for_row)(keys, value - self.mean_rows, self.outside)
