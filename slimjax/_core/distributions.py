"""Distributions that the models need and NumPyro does not have."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax, random
from numpyro.distributions import constraints

from slimjax._dag.terms.basis import curve_sums
from slimjax._numerics.permutations import respecting, shuffle


class Gated(dist.Distribution):
    """`base` where `gate` is true and exactly `spike` elsewhere: a spike and a slab, told apart.

    The density is with respect to a unit mass at the spike plus the base's own measure.
    """

    pytree_data_fields = ("base", "gate", "spike")

    def __init__(
        self, base: dist.Distribution, gate: Array | bool, spike: Array | float = 0
    ) -> None:
        self.base = base
        self.spike = spike
        self.gate = jnp.asarray(gate, bool)
        super().__init__(lax.broadcast_shapes(base.batch_shape, self.gate.shape))

    @property
    def support(self) -> Any:
        return self.base.support if self.base.support.is_discrete else constraints.real

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        draw = self.base.expand(self.batch_shape).sample(key, sample_shape)
        return jnp.where(self.gate, draw, self.spike)

    def log_prob(self, value: Any) -> Array:
        inside = jnp.where(self.gate, value, self.base.support.feasible_like(value))
        spike = jnp.where(value == self.spike, 0.0, -jnp.inf)
        return jnp.where(self.gate, self.base.log_prob(inside), spike)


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


class StructuralEquations(dist.Distribution):
    """Rows that solve `x = x @ weights + noise`, plus any `curves`, with independent normal noise.

    The links must be acyclic: that makes the Jacobian one. A cell that is set from `outside`
    ignores its equation, and is standard normal.
    """

    support = constraints.real_vector
    pytree_data_fields = ("weights", "curves", "noise", "outside")

    def __init__(
        self, weights: Array, curves: Array | None, mean: Array, scale: Array, outside: Array | bool
    ) -> None:
        self.weights = weights
        self.curves = curves
        self.noise = dist.Normal(jnp.where(outside, 0, mean), jnp.where(outside, 1, scale))
        self.outside = outside
        super().__init__(self.noise.batch_shape[:-1], self.noise.batch_shape[-1:])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = self.noise.sample(key, sample_shape)
        # Each pass settles one more generation, with none of the rounding of a pivoted solve.
        return lax.fori_loop(1, len(self.weights), lambda _, x: self._inherited(x) + noise, noise)

    def log_prob(self, value: Any) -> Array:
        return self.noise.log_prob(value - self._inherited(value)).sum(-1)

    def _inherited(self, x: Array) -> Array:
        inherited = x @ self.weights
        if self.curves is not None:
            inherited += curve_sums(self.curves, jnp.asarray(x)[..., None])[..., 0]
        return jnp.where(self.outside, 0, inherited)


class Flat(dist.Distribution):
    """Adds nothing to the density. A draw is zero, and needs no key."""

    support = constraints.real

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.zeros(sample_shape)

    def log_prob(self, value: Any) -> Array:
        return jnp.zeros(jnp.shape(value))


class Shifted(dist.Distribution):
    """Rows that are `shift` plus a draw of `base`. For a cell that is NaN, `base` sees `fill`."""

    support = constraints.real_vector
    pytree_data_fields = ("base", "shift", "fill")

    def __init__(self, base: dist.Distribution, shift: Array, fill: Array | float) -> None:
        self.base = base
        self.shift = shift
        self.fill = fill
        super().__init__(base.batch_shape, base.event_shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.shift + self.base.sample(key, sample_shape)

    def log_prob(self, value: Any) -> Array:
        return self.base.log_prob(jnp.where(jnp.isnan(value), self.fill, value - self.shift))
