"""The prior on a DAG's order."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, random
from numpyro.distributions import constraints

from slimjax._numerics.permutations import respecting, shuffle


class _Permutation(constraints.ParameterFreeConstraint):
    is_discrete = True
    event_dim = 1

    def __call__(self, value: Any) -> Array:
        return (jnp.sort(value, axis=-1) == jnp.arange(value.shape[-1])).all(-1)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.broadcast_to(jnp.arange(prototype.shape[-1]), prototype.shape)


class UniformOrder(dist.Distribution):
    """Every order that puts i ahead of j wherever `before[i, j]`, equally likely.

    Counting such orders is intractable. So with constraints the density is right up to a constant,
    and `sample` is approximate: it runs a short Markov chain.
    """

    support = _Permutation()
    pytree_data_fields = ("before",)

    def __init__(self, before: Array) -> None:
        self.before = before
        super().__init__(event_shape=(len(before),))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        size = self.event_shape[0]

        def draw(key: Array) -> Array:
            start_key, shuffle_key = random.split(key)
            start = respecting(random.permutation(start_key, size), self.before)
            return shuffle(shuffle_key, start, jnp.where(self.before, -jnp.inf, 0.0), 50 * size)

        orders = jax.vmap(draw)(random.split(key, math.prod(sample_shape)))
        return orders.reshape(*sample_shape, size)

    def log_prob(self, value: Any) -> Array:
        position = jnp.argsort(value, axis=-1)
        broken = (self.before & (position[..., :, None] > position[..., None, :])).any((-2, -1))
        log_count = math.lgamma(self.event_shape[0] + 1)
        return jnp.where(self.support(value) & ~broken, -log_count, -jnp.inf)
