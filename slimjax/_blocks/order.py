"""Moves of a DAG's order that leave its edges as they are."""

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

# Swaps that are always made would cycle for ever through a few orders.
_LOG_SWAP_PROBABILITY = -0.1


def shuffle_order(
    key: PRNGKeyArray,
    order: Int[Array, " variables"],
    included: Bool[Array, "variables variables"],
    log_absent: Float[Array, "variables variables"],
) -> Int[Array, " variables"]:
    """Swap neighbours that no edge joins, even and odd pairs in turn, once for each variable.

    Both matrices are source x target. `log_absent` is the log prior probability that an edge is
    absent when the order allows it. The likelihood does not change.
    """
    size = len(order)
    position = jnp.arange(size)
    log_ratio = jnp.where(included, -jnp.inf, jnp.minimum(log_absent.T - log_absent, 0))

    def swap_round(order: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        parity, log_uniform = inputs
        following = jnp.roll(order, -1)
        leads = (position % 2 == parity) & (position < size - 1)
        swap = leads & (log_uniform < log_ratio[order, following] + _LOG_SWAP_PROBABILITY)
        order = jnp.where(swap, following, jnp.where(jnp.roll(swap, 1), jnp.roll(order, 1), order))
        return order, None

    return lax.scan(swap_round, order, (position % 2, -random.exponential(key, (size, size))))[0]
