"""A fixed number of slots for the few columns of a wide array that a move works on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Subset(NamedTuple):
    """For each member of a batch, the columns in its slots. `columns` is batch x slots.

    If every column has a slot `columns` is None, and taking and putting compile to nothing.
    """

    columns: Array | None

    @classmethod
    def top(cls, priority: Array, size: int) -> "Subset":
        """The `size` columns of highest priority in each row."""
        return cls(None if priority.shape[1] <= size else lax.top_k(priority, size)[1])

    def take(self, values: Array) -> Array:
        """Gather the subset, from ... x batch x columns to ... x batch x slots."""
        if self.columns is None:
            return values
        return values[..., jnp.arange(len(self.columns))[:, None], self.columns]

    def put(self, slots: Array, values: Array) -> Array:
        """`values`, with the columns of the subset replaced by `slots`."""
        if self.columns is None:
            return slots
        values = jnp.broadcast_to(values, (*slots.shape[:-1], values.shape[-1]))
        place = values.at[..., jnp.arange(len(self.columns))[:, None], self.columns]
        return place.set(slots, unique_indices=True)

    def rows(self, matrix: Array) -> Array:
        """Gather batch x slots x ... from columns x .... The batch is one if all are alike."""
        return matrix[None if self.columns is None else self.columns]

    def among(self, matrix: Array) -> Array:
        """Gather the subset's block of columns x columns, as batch x slots x slots."""
        if self.columns is None:
            return matrix[None]
        return matrix[self.columns[:, :, None], self.columns[:, None]]
