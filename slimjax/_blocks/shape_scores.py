"""How well every shape of a family fits a residual of unknown place and scale, from one histogram.

The scores are approximate. They guide proposals and the starting search, and decide nothing.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slimjax._numerics.binning import binned_counts, grid
from slimjax.models._sources import Sources


class ShapeFits(NamedTuple):
    """For each residual and shape: log prior plus log likelihood, at a matched place and scale."""

    score: Float[Array, "columns shapes"]
    location: Float[Array, "columns shapes"]
    scale: Float[Array, "columns shapes"]


class Tables(NamedTuple):
    """Log densities on the binning grid: as they are, and with mean 0 and spread 1."""

    log_density: np.ndarray
    matched_log_density: np.ndarray
    mean: np.ndarray
    spread: np.ndarray


def _spread(centred: Array, share: Array) -> Array:
    """A scale that even the Cauchy has."""
    return (share * jnp.sqrt(jnp.abs(centred))).sum(-1, keepdims=True) ** 2


def tables(sources: Sources) -> Tables:
    return _tables(jax.tree.structure(sources))


@cache
def _tables(family: Any) -> Tables:
    def compute() -> tuple[Array, ...]:
        # A family's traced numbers set its prior alone, so any will do.
        sources = jax.tree.unflatten(family, [0.5] * family.num_leaves)
        shapes = jnp.arange(len(sources.shape_probabilities))[:, None]
        points = grid(2001)
        log_density = sources.log_density(jnp.tile(points, shapes.shape), shapes)
        share = jax.nn.softmax(log_density + jnp.log(jnp.asarray(jnp.gradient(points))))
        mean = (share * points).sum(1, keepdims=True)
        spread = _spread(points - mean, share)
        matched = sources.log_density(mean + spread * grid(), shapes) + jnp.log(spread)
        plain = jnp.broadcast_to(sources.log_density(grid(), shapes), matched.shape)
        return plain, matched, mean[:, 0], spread[:, 0]

    # Compiled and run apart, so that the tables enter a sweep as constants.
    return Tables(*map(np.asarray, jax.jit(compute).lower().compile()()))


def fit_shapes(
    residual: Float[Array, "columns rows"],
    counted: Float[Array, "#columns #rows"],
    sources: Sources,
) -> ShapeFits:
    """Match each shape's mean and spread to those of the `counted` cells, and score it there."""
    table = tables(sources)
    counted = jnp.broadcast_to(counted, residual.shape)
    size = counted.sum(1, keepdims=True)
    share = counted / jnp.maximum(size, 1)
    mean = (share * residual).sum(1, keepdims=True)
    spread = jnp.where(size > 1, jnp.maximum(_spread(residual - mean, share), 1e-7), 1)
    score = binned_counts((residual - mean) / spread, counted) @ table.matched_log_density.T
    score += jnp.log(sources.shape_probabilities) - size * jnp.log(spread)
    scale = spread / table.spread
    return ShapeFits(score, mean - scale * table.mean, scale)
