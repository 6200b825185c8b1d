"""The shape of each source and the mixing variable of each cell, given standardised values."""

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped

from slimjax._blocks.shape_scores import tables
from slimjax._numerics.binning import binned_counts
from slimjax._numerics.variates import (
    accept,
    categorical,
    inverse_gamma,
    reciprocal_inverse_gaussian,
)
from slimjax.models._sources import Laplace, LearnedShapes, Sources, StudentT


def update_shape(
    key: PRNGKeyArray,
    current: Int[Array, " columns"],
    values: Float[Array, "columns rows"],
    counted: Float[Array, "#columns #rows"],
    sources: Sources,
) -> Int[Array, " columns"]:
    """Move each source's shape, with the mixing variables integrated out.

    Binned values score every shape in one matrix product. They only propose: the exact density
    of two shapes decides.
    """
    num_shapes = len(sources.shape_probabilities)
    if num_shapes == 1:
        return current
    proposal_key, accept_key = random.split(key)
    binned = jnp.asarray(tables(sources).log_density) @ binned_counts(values, counted).T
    proposal = categorical(proposal_key, binned + jnp.log(sources.shape_probabilities)[:, None])

    def log_weight(shape: Array) -> Array:
        exact = (counted * sources.log_density(values, shape[:, None])).sum(1)
        return exact - binned[shape, jnp.arange(len(shape))]

    moved = accept(accept_key, log_weight(proposal) - log_weight(current))
    return jnp.where(moved, proposal, current)


def draw_mixing(
    key: PRNGKeyArray,
    shape: Int[Array, " columns"],
    values: Float[Array, "columns rows"],
    sources: Sources,
) -> Shaped[Array, "columns rows"]:
    """υ given each cell's value."""
    match sources:
        case Laplace(rate=rate):
            return reciprocal_inverse_gaussian(key, jnp.abs(values) / rate, rate**2)
        case StudentT():
            prior = sources.mixing_prior(shape[:, None])
            return inverse_gamma(key, prior.concentration + 0.5, prior.rate + values**2 / 2)
        case LearnedShapes():
            return categorical(key, sources.log_components(values, shape[:, None]))
    raise TypeError(f"No conditional is known for {sources!r}.")
