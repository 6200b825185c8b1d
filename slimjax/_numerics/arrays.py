"""Small helpers for code that takes NumPy arrays, JAX arrays and tracers alike."""

from collections.abc import Sequence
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


def side_by_side(parts: Sequence[Any]) -> Any:
    """Join arrays along their last axis, leaving out the empty ones.

    In jaxlib 0.10, an empty slice of a join with an empty part stops a compiler pass. On one core,
    the calls of LAPACK that the pass has not reached by then fail to compile.
    """
    filled = [part for part in parts if part.shape[-1]] or parts[:1]
    return namespace(*parts).concatenate(filled, axis=-1)


def select(condition: jax.Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`where` for two records whose arrays start with the axes of `condition`."""

    def pick(first: jax.Array, second: jax.Array) -> jax.Array:
        more = (1,) * (jnp.ndim(first) - condition.ndim)
        return jnp.where(condition.reshape(condition.shape + more), first, second)

    return jax.tree.map(pick, chosen, otherwise)
