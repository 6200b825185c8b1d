"""The groups of sample sites that the models share."""

from dataclasses import replace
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
    fixed_slab,
    gaussian_share_prior,
    learned_slab,
    slab_location_prior,
    slab_rate_prior,
)
from slimjax._core.slab import MINUS, SIDE_PROBABILITIES
from slimjax._core.sources import LearnedShapes, Sources, StudentT

Draws = dict[str, np.ndarray]
"""Values of sites by name, with leading axes for chains or draws."""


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
        slab = learned_slab(prior, location, site("slab_rate", slab_rate_prior(prior)))
        side = site("slab_side", dist.Categorical(jnp.array(SIDE_PROBABILITIES)), **axes)
    slab_variance = site("slab_variance", slab.variance_prior(side), **axes)
    weight = dist.Normal(
        jnp.sqrt(noise_variance) * slab.mean(side), jnp.sqrt(noise_variance * slab_variance)
    )
    return site(name, Gated(weight, included), **axes)


def learned_sources(sources: Sources, prior: Prior) -> Sources:
    """The family, with the share of normal sources drawn if it has one."""
    if isinstance(sources, LearnedShapes):
        return replace(sources, gaussian_share=site("gaussian_share", gaussian_share_prior(prior)))
    return sources


def source_shapes(sources: Sources, is_free: Any = None, **axes: int) -> Array:
    """Sample each source's shape. One that is not free has the first."""
    shapes = dist.Categorical(sources.shape_probabilities)
    shape = site("source_shape", shapes if is_free is None else Gated(shapes, is_free), **axes)
    for name, value in derived_sites(sources, shape).items():
        numpyro.deterministic(name, value)
    return shape


def mixing_variables(sources: Sources, shape: Array, num_rows: int, axis: str) -> Array:
    """Sample each cell's mixing variable υ, as rows x sources. May raise `NotStored`."""
    return droppable_site("mixing", sources.mixing_prior(shape), row=num_rows, **{axis: len(shape)})


def derived_sites(sources: Sources, shape: Any) -> dict[str, Array]:
    """The deterministic sites, which put a shape's number into readable terms."""
    if isinstance(sources, StudentT):
        return {"degrees_of_freedom": sources.degrees_of_freedom(shape)}
    return {}
