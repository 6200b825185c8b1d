"""Histograms that turn a sum over rows into a short dot product."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slimjax._numerics.arrays import namespace

_NUM_POINTS = 129
_REACH = 8.0
_CORE = 0.5


def grid(size: int = _NUM_POINTS) -> Float[np.ndarray, " points"]:
    """Points that are dense near zero and reach far into the tails, for values of unit scale."""
    return _CORE * np.sinh(np.linspace(-_REACH, _REACH, size))


def sharpened(
    values: Float[np.ndarray, "functions points"],
) -> Float[np.ndarray, "functions points"]:
    """A function's values on the grid, less the bias that binning gives it where it is curved."""
    points = grid()
    slopes = np.diff(values) / np.diff(points)
    return values - np.pad(np.diff(slopes) * (points[2:] - points[:-2]) / 24, ((0, 0), (1, 1)))


def binned_counts(values: Any, counted: Any) -> Any:
    """Share each counted value between its two neighbours on the grid, giving columns x points.

    The counts times `f(grid())` then approximate the sum of `f(values)` for a smooth f.
    """
    xp = namespace(values)
    # The inverse sinh, with one logarithm where `arcsinh` takes two.
    size = xp.abs(values / _CORE)
    place = (xp.sign(values) * xp.log(size + xp.sqrt(size**2 + 1)) + _REACH) * (
        (_NUM_POINTS - 1) / (2 * _REACH)
    )
    place = xp.clip(place, 0, _NUM_POINTS - 1)
    weights = xp.broadcast_to(counted, place.shape).astype(place.dtype)
    if xp is np:
        return _counted_in_numpy(place, weights)
    return jax.lax.platform_dependent(place, weights, cpu=_scattered, default=_summed)


def _counted_in_numpy(place: np.ndarray, weights: np.ndarray) -> Any:
    lower, size = np.minimum(np.floor(place), _NUM_POINTS - 2), len(place) * _NUM_POINTS
    index = (lower.astype(int) + np.arange(0, size, _NUM_POINTS)[:, None]).ravel()
    whole, upper = (
        np.bincount(index, part.ravel(), size) for part in (weights, weights * (place - lower))
    )
    return (whole - upper + np.roll(upper, 1)).reshape(len(place), -1).astype(place.dtype)


def _scattered(place: Array, weights: Array) -> Array:
    """The counts by a scatter, which takes one step for each value."""
    lower = jnp.minimum(jnp.floor(place), _NUM_POINTS - 2)
    upper_share = place - lower

    def count(index: Array, shares: Array) -> Array:
        # Both sums travel in one complex number, since a scatter costs per index.
        sums = jnp.zeros(_NUM_POINTS, shares.dtype).at[index].add(shares)
        return sums.real + jnp.roll(sums.imag, 1)

    shares = jax.lax.complex((1 - upper_share) * weights, upper_share * weights)
    return jax.vmap(count)(lower.astype(int), shares)


def _summed(place: Array, weights: Array) -> Array:
    """The counts by a sum for each point. A GPU's scatter adds in no fixed order."""
    shares = jnp.maximum(1 - jnp.abs(place[..., None] - jnp.arange(_NUM_POINTS)), 0)
    return (shares * weights[..., None]).sum(1)
