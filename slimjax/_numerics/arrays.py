"""Small helpers for code that takes NumPy arrays, JAX arrays and tracers alike."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


def is_traced(*values: Any) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in values)


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of the values is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def select(condition: jax.Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`where` for two records whose arrays start with the axes of `condition`."""

    def pick(first: jax.Array, second: jax.Array) -> jax.Array:
        more = (1,) * (jnp.ndim(first) - condition.ndim)
        return jnp.where(condition.reshape(condition.shape + more), first, second)

    return jax.tree.map(pick, chosen, otherwise)
