"""Orders of variables. An order lists column numbers; matrices are earlier x later."""

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

# Swaps that are always made would cycle for ever through a few orders.
_LOG_SWAP_PROBABILITY = -0.1


def positions(order: Int[Array, " size"]) -> Int[Array, " size"]:
    places = jnp.arange(len(order), dtype=order.dtype)
    return (places * (order == places[:, None])).sum(1, dtype=order.dtype)


def precedes(order: Int[Array, " size"]) -> Bool[Array, "size size"]:
    position = positions(order)
    return position[:, None] < position


def respecting(order: Int[Array, " size"], before: Bool[Array, "size size"]) -> Int[Array, " size"]:
    """`order`, with each variable put off until all that must come `before` it are placed."""
    position = positions(order)

    def place(waiting: Array, _: None) -> tuple[Array, Array]:
        ready = waiting & ~(before & waiting[:, None]).any(0)
        chosen = jnp.where(ready, position, len(order)).argmin()
        return waiting.at[chosen].set(False), chosen

    return lax.scan(place, jnp.ones(len(order), bool), length=len(order))[1]


def pair_leaders(size: int, parity: Int[Array, ""]) -> Bool[Array, " size"]:
    """The first positions of the even, or the odd, pairs of neighbours."""
    position = jnp.arange(size)
    return (position % 2 == parity) & (position < size - 1)


def swap_neighbours(order: Int[Array, " size"], swap: Bool[Array, " size"]) -> Int[Array, " size"]:
    """Swap each marked position with the next."""
    preceding = jnp.where(jnp.roll(swap, 1), jnp.roll(order, 1), order)
    return jnp.where(swap, jnp.roll(order, -1), preceding)


def shuffle_round(
    log_uniform: Float[Array, " size"],
    order: Int[Array, " size"],
    log_ratio: Float[Array, "size size"],
    parity: Int[Array, ""],
) -> Bool[Array, " size"]:
    """Which pairs Metropolis swaps, given the change in log density of swapping each."""
    change = jnp.minimum(log_ratio[order, jnp.roll(order, -1)], 0)
    return pair_leaders(len(order), parity) & (log_uniform < change + _LOG_SWAP_PROBABILITY)


def shuffle(
    key: PRNGKeyArray, order: Int[Array, " size"], log_ratio: Float[Array, "size size"], rounds: int
) -> Int[Array, " size"]:
    """Rounds of swaps, on even and odd pairs in turn. A variable travels until it is blocked."""

    def one_round(number: Array, order: Array) -> Array:
        log_uniform = jnp.log(random.uniform(random.fold_in(key, number), order.shape))
        return swap_neighbours(order, shuffle_round(log_uniform, order, log_ratio, number % 2))

    return lax.fori_loop(0, rounds, one_round, order)
