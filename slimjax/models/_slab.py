"""The prior on a weight that is not zero, in units of its target's noise scale."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array


class Slab(NamedTuple):
    """Normal about plus or minus `location`, with an inverse gamma variance τ (t_s, t_r).

    The paper's slab has location zero. One that learns a location can put little mass on tiny
    weights, and then tells an absent edge from a present one far better.
    """

    location: Array | float
    shape: Array | float
    rate: Array | float

    def variance_prior(self) -> dist.InverseGamma:
        return dist.InverseGamma(self.shape, self.rate)

    def log_sides(self, weight: Array, blur: Array | float = 0.0) -> tuple[Array, Array]:
        """The joint density of a weight and each sign, minus first, with τ integrated out.

        `blur` widens it by about that variance, for use in proposals.
        """
        scale = jnp.sqrt(self.rate / self.shape + blur)
        side = dist.StudentT(2 * self.shape, self.location, scale, validate_args=False)
        return side.log_prob(-weight) - jnp.log(2), side.log_prob(weight) - jnp.log(2)

    def log_density(self, weight: Array, blur: Array | float = 0.0) -> Array:
        return jnp.logaddexp(*self.log_sides(weight, blur))
