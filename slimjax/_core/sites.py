"""The groups of sample sites that the models share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from slimjax._core.declare import droppable_site, site
from slimjax._core.distributions import Gated
from slimjax._core.prior import (
    Prior,
    confidence_prior,
    curve_density_prior,
    fixed_slab,
    gaussian_share_prior,
    slab_location_prior,
    slab_rate_prior,
)
from slimjax._core.slab import MINUS, SIDE_PROBABILITIES, Slab
from slimjax._core.sources import LearnedShapes, Sources, StudentT
from slimjax._dag.terms.basis import feature_variances

Draws = dict[str, np.ndarray]
"""Values of sites by name, with leading axes for chains or draws."""

ROW_SITES = frozenset({"mixing", "factors", "imputed", "hidden", "hidden_mixing"})
"""Latent sites that grow with the number of rows."""


def sparse_weights(
    name: str,
    density: Array,
    optional: Array,
    required: Array,
    noise_variance: Array,
    prior: Prior,
    learn_slab: bool = False,
    **axes: int,
) -> Array:
    """The two-level prior on a weight matrix. Links neither `optional` nor `required` are zero.

    An optional link is `eligible` (u) with probability `density` (ν). It then has a `confidence`
    (η), and is `included` (q or r) with that probability. An included link has a normal weight
    whose variance is its `slab_variance` (τ) times its target's `noise_variance` (ψ). Its mean is
    zero, unless the slab is learned.
    """
    eligible = site("eligible", Gated(dist.Bernoulli(density), optional), **axes)
    confidence = site("confidence", Gated(confidence_prior(prior), eligible), **axes)
    included = site("included", Gated(dist.Bernoulli(confidence), eligible, required), **axes)
    slab, side = fixed_slab(prior), jnp.asarray(MINUS)
    if learn_slab:
        location = site("slab_location", slab_location_prior(prior))
        slab = Slab(location, prior.learned_slab_shape, site("slab_rate", slab_rate_prior(prior)))
        side = site("slab_side", dist.Categorical(jnp.array(SIDE_PROBABILITIES)), **axes)
    slab_variance = site("slab_variance", slab.variance_prior(side), **axes)
    weight = dist.Normal(
        jnp.sqrt(noise_variance) * slab.mean(side), jnp.sqrt(noise_variance * slab_variance)
    )
    return site(name, Gated(weight, included), **axes)


def curved_links(possible: Array, prior: Prior) -> Array:
    """The coefficients of each link's curve, as source x target x feature; zero if it has none."""
    variances = jnp.asarray(feature_variances())
    axes = {"source": len(possible), "target": len(possible)}
    density = site("curve_density", curve_density_prior(prior))
    curved = site("curved", Gated(dist.Bernoulli(density), possible), **axes)
    kind = site("curve_kind", dist.Categorical(jnp.ones(len(variances)) / len(variances)), **axes)
    coefficients = Gated(dist.Normal(0, jnp.sqrt(variances[kind])), curved[..., None])
    return site("curves", coefficients, **axes, feature=variances.shape[1])


def learned_sources(sources: Sources, prior: Prior) -> Sources:
    """The family, with the share of normal sources drawn if it has one."""
    if isinstance(sources, LearnedShapes):
        return LearnedShapes(site("gaussian_share", gaussian_share_prior(prior)), prior.skew_weight)
    return sources


def source_shapes(sources: Sources, **axes: int) -> Array:
    shape = site("source_shape", dist.Categorical(sources.shape_probabilities), **axes)
    for name, value in derived_sites(sources, shape).items():
        numpyro.deterministic(name, value)
    return shape


def source_cells(
    sources: Sources, shape: Array, variance: Array, num_rows: int, axis: str
) -> dist.Normal:
    """Each cell's mixing variable; returns the normal that they leave. May raise `NotStored`."""
    axes = {"row": num_rows, axis: len(variance)}
    mixing = droppable_site("mixing", sources.mixing_prior(shape), **axes)
    mean, relative_variance = sources.moments(shape, mixing)
    return dist.Normal(jnp.sqrt(variance) * mean, jnp.sqrt(variance * relative_variance))


def hidden_shapes(sources: Sources, count: int) -> Array:
    return site("hidden_shape", dist.Categorical(sources.shape_probabilities), cause=count)


def hidden_causes(sources: Sources, num_rows: int, count: int) -> Array:
    """Rows x causes, of unit scale."""
    shape = hidden_shapes(sources, count)
    mixing = site("hidden_mixing", sources.mixing_prior(shape), row=num_rows, cause=count)
    mean, variance = sources.moments(shape, mixing)
    return site("hidden", dist.Normal(mean, jnp.sqrt(variance)), row=num_rows, cause=count)


def derived_sites(sources: Sources, shape: Any) -> dict[str, Array]:
    """The deterministic sites, which put a shape's number into readable terms."""
    if isinstance(sources, StudentT):
        return {"degrees_of_freedom": sources.degrees_of_freedom(shape)}
    return {}
