"""Small dense linear algebra for regressions whose regressors switch on and off."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from slimjax._numerics import lapack
from slimjax._numerics.arrays import namespace

_FEW_PRODUCTS = 300


def row_sums(values: Float[Array, "*batch rows"]) -> Float[Array, "*batch"]:
    """As a product: on a CPU, a sum that fuses with exponentials can be ten times slower."""
    return values @ jnp.ones(values.shape[-1])


def inner_products(first: Array, second: Array) -> Array:
    """`first @ second.mT`. A small one is written out, as a library call costs more than it."""
    if math.prod(first.shape[:-1]) * second.shape[-2] > _FEW_PRODUCTS:
        return first @ second.mT
    products = first[..., :, None, :] * second[..., None, :, :]
    return row_sums(products.reshape(-1, products.shape[-1])).reshape(products.shape[:-1])


class Sweep(NamedTuple):
    """The sweep operator, which moves a regressor into or out of the normal equations.

    For regressors that are in, the vector holds their posterior mean and the matrix minus their
    covariance. For the others both hold what remains once those are regressed out.
    """

    keep: Float[Array, " size"]
    row: Float[Array, " size"]
    scaled: Float[Array, " size"]
    entry: Float[Array, ""]

    @classmethod
    def of(cls, matrix: Array, vector: Array, index: Array, direction: Array) -> "Sweep":
        """`direction` is 1 for in, -1 for out, and 0 to do nothing."""
        pivot = direction * (jnp.arange(len(vector)) == index)
        keep = 1 - jnp.abs(pivot)
        row = matrix[index] * keep - pivot
        scaled = row / jnp.where(direction == 0, jnp.inf, matrix[index, index])
        return cls(keep, row, scaled, vector[index])

    def apply(self, matrix: Array, vector: Array) -> tuple[Array, Array]:
        matrix = matrix * self.keep[:, None] * self.keep - self.scaled[:, None] * self.row
        return matrix, vector * self.keep - self.scaled * self.entry


def masked_cholesky(
    matrix: Float[Array, "*#batch size size"], keep: Bool[Array, "*#batch size"]
) -> Float[Array, "*batch size size"]:
    """Cholesky factor of the kept rows and columns, with the identity in place of the rest."""
    both = keep[..., :, None] & keep[..., None, :]
    return lapack.cholesky(jnp.where(both, matrix, np.eye(keep.shape[-1], dtype=matrix.dtype)))


def inverse_factor(
    cholesky: Float[Array, "*batch size size"], keep: Bool[Array, "*batch size"]
) -> Float[Array, "*batch size size"]:
    """The inverse of a `masked_cholesky`, with zero in place of its identity."""
    identity = np.eye(keep.shape[-1], dtype=cholesky.dtype) * keep[..., None]
    return lapack.solve_triangular(cholesky, identity)


def inverse_root(
    matrix: Float[Array, "*#batch size size"], keep: Bool[Array, "*batch size"]
) -> Float[Array, "*batch size size"]:
    """A lower triangular R with RᵀR the inverse of the kept part, and zero for the rest."""
    return inverse_factor(masked_cholesky(matrix, keep), keep)


def matvec(matrix: Any, vector: Any) -> Any:
    """A batch of small products. Written out, it fuses with its neighbours."""
    return (matrix * vector[..., None, :]).sum(-1)


def vecmat(vector: Any, matrix: Any) -> Any:
    return (matrix * vector[..., None]).sum(-2)


def gaussian_from_precision(
    cholesky: Float[Array, "size size"], linear: Float[Array, " size"], noise: Float[Array, " size"]
) -> Float[Array, " size"]:
    """Turn standard normal `noise` into a draw from N(P⁻¹ linear, P⁻¹), given P's factor."""
    whitened = lapack.solve_triangular(cholesky, linear)
    return lapack.solve_triangular(cholesky, whitened + noise, transposed=True)


class Root2x2(NamedTuple):
    """R = [[first, 0], [cross, second]], written out so that arrays of them fuse.

    Standard normal noise times R has covariance RᵀR. The entries are NumPy or JAX arrays.
    """

    first: Any
    cross: Any
    second: Any

    @classmethod
    def of_inverse(cls, first: Any, cross: Any, second: Any, least: Any = 1.0) -> "Root2x2":
        """For the inverse of [[first, cross], [cross, second]]; `least` bounds its second pivot."""
        xp, slope = namespace(first), cross / first
        rsqrt: Any = lax.rsqrt if xp is jnp else lambda value: 1 / np.sqrt(value)
        remainder = rsqrt(xp.maximum(second - slope * cross, least))
        return cls(rsqrt(first), -slope * remainder, remainder)

    @property
    def log_determinant(self) -> Any:
        return namespace(self.first).log(self.first * self.second)

    def colour(self, first: Any, second: Any) -> tuple[Any, Any]:
        return self.first * first + self.cross * second, self.second * second

    def whiten(self, first: Array, second: Array) -> tuple[Array, Array]:
        """The inverse of `colour`."""
        noise = second / self.second
        return (first - self.cross * noise) / self.first, noise

    def solve(self, first: Any, second: Any) -> tuple[Any, Any]:
        """RᵀR times a vector."""
        return self.colour(self.first * first, self.cross * first + self.second * second)
