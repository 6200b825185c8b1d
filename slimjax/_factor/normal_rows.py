"""Factors that are jointly normal in each row."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, random
from numpyro.distributions import constraints

from slimjax._core.declare import NotStored
from slimjax._numerics.linalg import inverse_root


def colouring(precision: Array) -> Array:
    """A triangular matrix by which a row of standard normal values gets this precision."""
    return inverse_root(precision, jnp.ones(len(precision), bool))


class NormalRows(dist.Distribution):
    """Rows x factors, of mean zero. With no key to draw them it raises `NotStored`."""

    support = constraints.independent(constraints.real, 2)
    pytree_data_fields = ("precision",)

    def __init__(self, precision: Array, num_rows: int) -> None:
        self.precision = precision
        super().__init__(event_shape=(num_rows, len(precision)))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if key is None:
            raise NotStored
        return random.normal(key, self.shape(sample_shape)) @ colouring(self.precision)

    def log_prob(self, value: Any) -> Array:
        row = dist.MultivariateNormal(0.0, precision_matrix=self.precision)
        return row.log_prob(value).sum(-1)
