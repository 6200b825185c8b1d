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
    at_index = jnp.arange(len(vector)) == index
    row = matrix[index]
    reciprocal = jnp.where(direction == 0, 0, 1 / row[index])
    scaled = row * reciprocal
    border = jnp.where(at_index, -reciprocal, direction * scaled)
    replace = at_index & (direction != 0)
    matrix = matrix - scaled[:, None] * row
    matrix = jnp.where(replace[:, None], border, jnp.where(replace, border[:, None], matrix))
    moved = direction * vector[index] * reciprocal
    return matrix, jnp.where(replace, moved, vector - scaled * vector[index])


def masked_cholesky(
    matrix: Float[Array, "size size"], keep: Bool[Array, " size"]
) -> Float[Array, "size size"]:
    """Cholesky factor of the kept rows and columns, with the identity in place of the rest."""
    return jnp.linalg.cholesky(jnp.where(keep[:, None] & keep, matrix, jnp.eye(len(keep))))


def gaussian_from_precision(
    cholesky: Float[Array, "size size"], linear: Float[Array, " size"], noise: Float[Array, " size"]
) -> Float[Array, " size"]:
    """Turn standard normal `noise` into a draw from N(P⁻¹ linear, P⁻¹), given P's factor."""
    whitened = solve_triangular(cholesky, linear, lower=True)
    return solve_triangular(cholesky, whitened + noise, lower=True, trans="T")
