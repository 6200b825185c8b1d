"""Small dense linear algebra for regressions whose regressors switch on and off."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int


def sweep_operator(
    matrix: Float[Array, "size size"],
    vector: Float[Array, " size"],
    index: Int[Array, ""],
    direction: Float[Array, ""],
) -> tuple[Float[Array, "size size"], Float[Array, " size"]]:
    """Move a regressor into (`direction` 1) or out of (-1) the normal equations; 0 does nothing.

    For regressors that are in, `vector` holds their posterior mean and `matrix` minus their
    covariance. For the others both hold what remains once those are regressed out.
    """
    pivot = direction * (jnp.arange(len(vector)) == index)
    keep = 1 - jnp.abs(pivot)
    row = matrix[index] * keep - pivot
    scaled = row * jnp.where(direction == 0, 0, 1 / matrix[index, index])
    matrix = matrix * keep[:, None] * keep - scaled[:, None] * row
    return matrix, vector * keep - scaled * vector[index]


def masked_cholesky(
    matrix: Float[Array, "size size"], keep: Bool[Array, " size"]
) -> Float[Array, "size size"]:
    """Cholesky factor of the kept rows and columns, with the identity in place of the rest."""
    return jnp.linalg.cholesky(jnp.where(keep[:, None] & keep, matrix, jnp.eye(len(keep))))


def inverse_root(
    matrix: Float[Array, "size size"], keep: Bool[Array, " size"]
) -> Float[Array, "size size"]:
    """A lower triangular R with RᵀR the inverse of the kept part, and zero for the rest."""
    return solve_triangular(masked_cholesky(matrix, keep), jnp.eye(len(keep)), lower=True) * keep


def gaussian_from_precision(
    cholesky: Float[Array, "size size"], linear: Float[Array, " size"], noise: Float[Array, " size"]
) -> Float[Array, " size"]:
    """Turn standard normal `noise` into a draw from N(P⁻¹ linear, P⁻¹), given P's factor."""
    whitened = solve_triangular(cholesky, linear, lower=True)
    return solve_triangular(cholesky, whitened + noise, lower=True, trans="T")
