"""Independent component analysis, as a starting point for chains."""

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, PRNGKeyArray

_ITERATIONS = 100


def independent_components(
    key: PRNGKeyArray, x: Float[Array, "rows variables"], count: int
) -> Float[Array, "count rows"]:
    """Uncorrelated unit-variance components of centred `x`: symmetric FastICA from a random start.

    Components beyond the smaller side of `x` are noise.
    """
    rotation_key, filler_key = random.split(key)
    num_rows = len(x)
    rank = min(count, *x.shape)
    whitened = jnp.linalg.svd(x, full_matrices=False)[0][:, :rank].T * num_rows**0.5

    def orthogonalise(matrix: Array) -> Array:
        left, _, right = jnp.linalg.svd(matrix)
        return left @ right

    def improve(_: Array, rotation: Array) -> Array:
        contrast = jnp.tanh(rotation @ whitened)
        slope = (1 - contrast**2).mean(1, keepdims=True)
        return orthogonalise(contrast @ whitened.T / num_rows - slope * rotation)

    start = orthogonalise(random.normal(rotation_key, (rank, rank)))
    rotation = lax.fori_loop(0, _ITERATIONS, improve, start)
    filler = random.normal(filler_key, (count - rank, num_rows))
    return jnp.concatenate([rotation @ whitened, filler])
