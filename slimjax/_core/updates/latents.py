"""Gibbs draws of values with one entry a row: factors, hidden causes and missing cells."""

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from slimjax._numerics.variates import truncated_normal


def update_latents(
    key: PRNGKeyArray,
    values: Float[Array, "latents rows"],
    effects: Float[Array, "latents terms"],
    residual: Float[Array, "terms rows"],
    precision: Float[Array, "terms #rows"],
    *,
    prior_mean: Float[Array, "latents rows"] | None = None,
    prior_precision: Float[Array, "latents rows"] | None = None,
    free: Bool[Array, "latents rows"] | None = None,
    bounds: Float[Array, "2 latents rows"] | None = None,
) -> Float[Array, "latents rows"]:
    """Draw each latent in turn from its normal conditional, for all rows at once.

    Raising a latent by one lowers each normal term's `residual` by its entry in `effects`.
    A latent may have a normal prior of its own, and only cells that are `free` move. With
    `bounds` the conditional is truncated.
    With effects e, precisions p and residuals r, the conditional has precision P = p₀ + Σ p e², and
    its mean lies (p₀ (m₀ - value) + Σ p e r) / P from the present value, for a prior N(m₀, 1 / p₀).
    For factors this is the draw of Henao and Winther (2011, appendix A).
    """
    total_precision = effects**2 @ precision + (0 if prior_precision is None else prior_precision)
    variance = 1 / total_precision
    if free is not None:
        variance = jnp.where(free, variance, 0)
    noise = (random.normal if bounds is None else random.uniform)(key, values.shape)
    step = jnp.sqrt(variance) * noise * (bounds is None)
    if prior_mean is not None and prior_precision is not None:
        step += variance * prior_precision * (prior_mean - values)

    if precision.shape[1] < values.shape[1] and bounds is None:
        # One precision for all rows: the latents interact through a small matrix.
        weighted = effects * precision.T
        coupling = weighted @ effects.T

        def draw_coupled(score: Array, index: Array) -> tuple[Array, Array]:
            change = step[index] + variance[index] * score[index]
            return score - coupling[index][:, None] * change, change

        return values + lax.scan(draw_coupled, weighted @ residual, jnp.arange(len(values)))[1]

    def draw(score: Array, index: Array) -> tuple[Array, Array]:
        change = step[index] + variance[index] * (effects[index] @ score)
        if bounds is not None:
            deviation = lax.rsqrt(total_precision[index])
            low, high = (bounds[:, index] - values[index] - change) / deviation
            change += (variance[index] > 0) * deviation * truncated_normal(noise[index], low, high)
        return score - precision * effects[index][:, None] * change, change

    return values + lax.scan(draw, precision * residual, jnp.arange(len(values)))[1]
