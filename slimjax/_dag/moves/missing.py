"""The missing cells of a DAG with curved links, whose conditionals are not normal."""

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from slimjax._dag.terms.basis import features
from slimjax._numerics.variates import accept, log_uniform

_STEP_SIZES = (0.02, 2.0)


def update_gaps(
    key: PRNGKeyArray,
    x: Float[Array, "variables rows"],
    free: Bool[Array, "variables rows"],
    coefficients: Float[Array, "variables variables features"],
    residual: Float[Array, "variables rows"],
    precision: Float[Array, "variables rows"],
) -> Float[Array, "variables rows"]:
    """Two Metropolis-Hastings steps for each variable, in all rows at once.

    One draws from the cell's own equation, and so can reach another mode. The other is a
    random walk, for a cell that its children hold tightly. `coefficients` is source x target.
    A cell of zero `precision` was set from outside, and is standard normal.
    """
    size, num_rows = x.shape
    order_key, key = random.split(key)
    # In a random order the two steps are reversible, which a later correction may need.
    first = random.bernoulli(order_key).astype(int)

    def step(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, residual = carry
        size_key, noise_key, accept_key = random.split(random.fold_in(key, number), 3)
        own, walks = number // 2, (number + first) % 2
        outside = precision[own] == 0
        distance = jnp.where(outside, x[own], residual[own])
        own_precision = jnp.where(outside, 1, precision[own])
        noise = random.normal(noise_key, (num_rows,))
        step_size = log_uniform(size_key, (num_rows,), *_STEP_SIZES)
        change = jnp.where(walks, step_size * noise, noise * lax.rsqrt(own_precision) - distance)

        effect = coefficients[own] @ (features(x[own] + change) - features(x[own]))
        log_ratio = (precision * effect * (residual - effect / 2)).sum(0)
        log_ratio -= walks * own_precision * change * (distance + change / 2)
        moved = free[own] & accept(accept_key, log_ratio)
        return x.at[own].add(moved * change), (residual - moved * effect).at[own].add(
            moved * change
        )

    return lax.fori_loop(0, 2 * size, step, (x, residual))[0]
