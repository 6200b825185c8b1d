"""Values with one entry a row: factors, and the missing cells of a DAG."""

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, PRNGKeyArray


def update_latents(
    key: PRNGKeyArray,
    values: Float[Array, "latents rows"],
    effects: Float[Array, "latents terms"],
    residual: Float[Array, "terms rows"],
    precision: Float[Array, "terms #rows"],
    *,
    own_mean: Float[Array, "latents rows"] | None = None,
    own_precision: Float[Array, "latents rows"] | None = None,
    free: Bool[Array, "latents rows"] | None = None,
) -> Float[Array, "latents rows"]:
    """Draw each latent in turn from its normal conditional, for all rows at once.

    Raising a latent by one lowers each normal term's `residual` by its entry in `effects`.
    A latent may have a normal prior of its own, and only cells that are `free` move.
    """
    total_precision = effects**2 @ precision + (0 if own_precision is None else own_precision)
    variance = 1 / total_precision
    if free is not None:
        variance = jnp.where(free, variance, 0)
    step = jnp.sqrt(variance) * random.normal(key, values.shape)
    if own_mean is not None and own_precision is not None:
        step += variance * own_precision * (own_mean - values)

    if precision.shape[1] < values.shape[1]:
        # One precision for all rows: the latents interact through a small matrix.
        weighted = effects * precision.T
        coupling = weighted @ effects.T

        def draw_coupled(pull: Array, index: Array) -> tuple[Array, Array]:
            change = step[index] + variance[index] * pull[index]
            return pull - coupling[index][:, None] * change, change

        return values + lax.scan(draw_coupled, weighted @ residual, jnp.arange(len(values)))[1]

    def draw(pull: Array, index: Array) -> tuple[Array, Array]:
        change = step[index] + variance[index] * (effects[index] @ pull)
        return pull - precision * effects[index][:, None] * change, change

    return values + lax.scan(draw, precision * residual, jnp.arange(len(values)))[1]
