"""The prior on a weight that is not zero, in units of its target's noise scale."""

import math
from dataclasses import dataclass
from functools import reduce

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

MINUS, PLUS, WIDE = range(3)
"""The sides of a learned slab."""
SIDE_PROBABILITIES = (0.49, 0.49, 0.02)
# The wide side is a Cauchy of scale 4.
_WIDE_SHAPE, _WIDE_RATE = 0.5, 8.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Slab:
    """Normal, with an inverse gamma variance τ (t_s, t_r). The paper's has no `location`.

    A learned slab lies about minus or plus its location. So it can put little mass on tiny weights,
    and tells an absent edge from a present one far better. Its rare third side is very wide, or the
    weights of a nearly exact mechanism would drag its noise up.
    """

    location: Array | None
    shape: Array | float
    rate: Array | float

    def mean(self, side: Array) -> Array:
        if self.location is None:
            return jnp.zeros(jnp.shape(side))
        return self.location * (1 * (side == PLUS) - (side == MINUS))

    def variance_prior(self, side: Array) -> dist.InverseGamma:
        shape = jnp.where(side == WIDE, _WIDE_SHAPE, self.shape)
        return dist.InverseGamma(shape, jnp.where(side == WIDE, _WIDE_RATE, self.rate))

    def log_sides(self, weight: Array, blur: Array | float = 0.0) -> list[Array]:
        """The joint density of a weight and each side, with τ integrated out.

        `blur` widens it by about that variance, for use in proposals.
        """
        scale = jnp.sqrt(self.rate / self.shape + blur)
        own = dist.StudentT(2 * self.shape, 0, scale, validate_args=False)
        if self.location is None:
            return [own.log_prob(weight)]
        wide = dist.Cauchy(0, (_WIDE_RATE / _WIDE_SHAPE) ** 0.5, validate_args=False)
        sides = (
            *(own.log_prob(weight + sign * self.location) for sign in (1, -1)),
            wide.log_prob(weight),
        )
        return [
            side + math.log(share) for side, share in zip(sides, SIDE_PROBABILITIES, strict=True)
        ]

    def log_density(self, weight: Array, blur: Array | float = 0.0) -> Array:
        return reduce(jnp.logaddexp, self.log_sides(weight, blur))
