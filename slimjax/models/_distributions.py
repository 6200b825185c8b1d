"""Distributions that the models need and NumPyro does not have."""

import math
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax, random
from numpyro.distributions import constraints


class Gated(dist.Distribution):
    """`base` where `gate` is true and exactly zero elsewhere: a spike and a slab, told apart.

    The density is with respect to a unit mass at zero plus the base's own measure.
    """

    pytree_data_fields = ("base", "gate")

    def __init__(self, base: dist.Distribution, gate: Array) -> None:
        self.base = base
        self.gate = jnp.asarray(gate, bool)
        super().__init__(lax.broadcast_shapes(base.batch_shape, self.gate.shape))

    @property
    def support(self) -> Any:
        return self.base.support if self.base.support.is_discrete else constraints.real

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        draw = self.base.expand(self.batch_shape).sample(key, sample_shape)
        return jnp.where(self.gate, draw, 0)

    def log_prob(self, value: Any) -> Array:
        inside = jnp.where(self.gate, value, self.base.support.feasible_like(value))
        spike = jnp.where(value == 0, 0.0, -jnp.inf)
        return jnp.where(self.gate, self.base.log_prob(inside), spike)


class _Permutation(constraints.ParameterFreeConstraint):
    is_discrete = True
    event_dim = 1

    def __call__(self, value: Any) -> Array:
        return (jnp.sort(value, axis=-1) == jnp.arange(value.shape[-1])).all(-1)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.broadcast_to(jnp.arange(prototype.shape[-1]), prototype.shape)


class UniformPermutation(dist.Distribution):
    """Every order of `size` items, equally likely."""

    support = _Permutation()

    def __init__(self, size: int) -> None:
        super().__init__(event_shape=(size,))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.argsort(random.uniform(key, sample_shape + self.event_shape), axis=-1)

    def log_prob(self, value: Any) -> Array:
        return jnp.where(self.support(value), -math.lgamma(self.event_shape[0] + 1), -jnp.inf)


class StructuralEquations(dist.Distribution):
    """Rows that solve `x = x @ weights + noise`, with independent normal noise.

    The weights must be acyclic: that makes the Jacobian one.
    """

    support = constraints.real_vector
    pytree_data_fields = ("weights", "noise")

    def __init__(self, weights: Array, noise: dist.Normal) -> None:
        self.weights = weights
        self.noise = noise
        super().__init__(noise.batch_shape[:-1], noise.batch_shape[-1:])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = self.noise.sample(key, sample_shape)
        # Each pass settles one more generation, with none of the rounding of a pivoted solve.
        return lax.fori_loop(1, len(self.weights), lambda _, x: x @ self.weights + noise, noise)

    def log_prob(self, value: Any) -> Array:
        return self.noise.log_prob(value - value @ self.weights).sum(-1)
