"""Coordinates in which a node's included regressors are orthonormal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slimjax._numerics.linalg import inverse_root, matvec, vecmat
from slimjax._numerics.subsets import Subset

MAX_WHITENED = 16
"""A node's coefficients that one proposal moves. It caps the cubic cost, and the rest wait."""
RIDGE = 1e-5
"""Added to a Gram matrix, so that collinear regressors have a factor in single precision."""


class Whitening(NamedTuple):
    """For each node, a `root` R such that RᵀR inverts the Gram matrix of its `kept` slots."""

    subset: Subset
    kept: Array
    root: Array

    @classmethod
    def of(
        cls,
        included: Bool[Array, "nodes columns"],
        uniform: Float[Array, "nodes columns"],
        gram: Float[Array, "*nodes columns columns"],
        ridge: Float[Array, " nodes"] | float = 0.0,
    ) -> "Whitening":
        """Of the intercept and the other included columns, or a random set if they are too many.

        The nodes share one `gram`, or have one each.
        """
        is_intercept = np.arange(gram.shape[-1]) == 0
        subset = Subset.top(included * (1 + uniform) + 2 * is_intercept, MAX_WHITENED)
        kept = subset.take(included)
        identity = np.eye(kept.shape[1], dtype=gram.dtype)
        own = subset.among(gram) if gram.ndim == 2 else _rows(subset, _rows(subset, gram).mT)
        own += identity * (RIDGE * (1 + own) + jnp.reshape(ridge, (-1, 1, 1)))
        return cls(subset, kept, inverse_root(own, kept))

    def explained(self, gram: Array) -> Array:
        """Nodes x slots x columns: the product of each column with each whitened regressor."""
        return self.root @ (self.subset.rows(gram) if gram.ndim == 2 else _rows(self.subset, gram))

    def whiten(self, gradient: Array) -> Array:
        """From a gradient by columns to one by whitened slots."""
        return matvec(self.root, self.subset.take(gradient))

    def colour(self, step: Array, like: Array) -> Array:
        """From a step by whitened slots to one by columns."""
        return self.subset.put(vecmat(step, self.root), jnp.zeros_like(like))


def _rows(subset: Subset, matrices: Array) -> Array:
    """The rows in each node's slots, from a matrix of its own."""
    if subset.columns is None:
        return matrices
    return matrices[np.arange(len(matrices))[:, None], subset.columns]
