"""Pólya-Gamma variates, which turn a logistic likelihood into a normal one."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from slimjax._numerics.variates import log_gamma

_EXACT_TERMS = 2
# Below this tilt the closed forms of the moments lose their digits, and series take over.
_SMALL_TILT = 0.5


def polya_gamma(
    key: PRNGKeyArray, shape: Float[Array, "*cells"], tilt: Float[Array, "*cells"]
) -> Float[Array, "*cells"]:
    """Approximate draws of PG(b, c), with the exact mean and variance, for any positive `shape` b.

    PG(b, c) is the sum over k = 1, 2, ... of Gamma(b) / (2π² (k - ½)² + c² / 2) (Polson, Scott and
    Windle, 2013). The first two terms are drawn, and one gamma with the moments of all the others.
    """
    weights = [1 / (2 * math.pi**2 * (k + 0.5) ** 2 + tilt**2 / 2) for k in range(_EXACT_TERMS)]
    mean, variance = _unit_moments(jnp.abs(tilt))
    mean, variance = mean - sum(weights), variance - sum(weight**2 for weight in weights)
    shapes = jnp.stack([shape] * _EXACT_TERMS + [shape * mean**2 / variance])
    return (jnp.exp(log_gamma(key, shapes)) * jnp.stack([*weights, variance / mean])).sum(0)


def _unit_moments(tilt: Array) -> tuple[Array, Array]:
    """The mean and variance of PG(1, c)."""
    is_small, square = tilt < _SMALL_TILT, tilt**2
    tilt = jnp.maximum(tilt, _SMALL_TILT)
    tangent = jnp.tanh(tilt / 2)
    mean = tangent / (2 * tilt)
    variance = (2 * tangent - tilt * (1 - tangent**2)) / (4 * tilt**3)
    near_mean = 1 / 4 - square * (1 / 48 - square * (1 / 480 - square * 17 / 80640))
    near_variance = 1 / 24 - square * (1 / 120 - square * (17 / 13440 - square * 31 / 181440))
    return jnp.where(is_small, near_mean, mean), jnp.where(is_small, near_variance, variance)
