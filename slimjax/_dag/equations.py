"""The nodes' equations as a NumPyro distribution over rows."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, random
from numpyro.distributions import constraints

from slimjax._core.sources import Sources
from slimjax._dag.node import Likelihood, Nodes, solve
from slimjax._dag.terms.layout import Terms


class StructuralEquations(dist.Distribution):
    """Rows x variables, given each cell's mixing variable. Acyclic terms make the Jacobian one.

    A cell that `is_set` by intervention ignores its equation, and is standard normal.
    """

    support = constraints.real_vector
    pytree_data_fields = ("terms", "nodes", "family", "mixing", "is_set")

    def __init__(
        self, terms: Terms, nodes: Nodes, family: Sources, mixing: Array, is_set: Array | bool
    ) -> None:
        self.terms, self.nodes, self.family, self.mixing = terms, nodes, family, mixing
        self.is_set = jnp.broadcast_to(is_set, mixing.shape)
        super().__init__(mixing.shape[:1], mixing.shape[1:])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        mean, variance = self.family.moments(self.nodes.shape, self.mixing)

        def table(normal: Array) -> Array:
            residual = mean + jnp.sqrt(variance) * normal
            return solve(self.nodes, self.terms.design, residual.T, self.is_set.T, normal.T).T

        normal = random.normal(key, sample_shape + self.mixing.shape)
        return jnp.vectorize(table, signature="(n,d)->(n,d)")(normal)

    def log_prob(self, value: Any) -> Array:
        def rows(x: Array) -> Array:
            likelihood = Likelihood(self.terms.design(x.T), x.T, jnp.ones(1), self.family)
            deviation, precision = likelihood.given_mixing(self.nodes, self.mixing.T)
            normal = dist.Normal(0, jnp.where(self.is_set, 1, precision.T**-0.5))
            return normal.log_prob(jnp.where(self.is_set, x, deviation.T)).sum(1)

        value = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), self.mixing.shape))
        return jnp.vectorize(rows, signature="(n,d)->(n)")(value)
