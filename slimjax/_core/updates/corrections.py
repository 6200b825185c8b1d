"""Metropolis-Hastings for terms of the user's model that a proposal took no notice of.

Each proposal must be reversible under the density without those terms. The ratio is then theirs.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, PRNGKeyArray

LogTerms = Callable[[Array], Array]
"""From a value to a vector of log densities. Their differences are summed, which keeps digits."""


def accept_rows(
    key: PRNGKeyArray,
    current: Float[Array, "rows columns"],
    proposal: Float[Array, "rows columns"],
    log_terms: LogTerms,
) -> Float[Array, "rows columns"]:
    """Decide on each row in turn, since all rows at once would never be accepted.

    Every decision evaluates all the terms, so they may depend on the rows in any way.
    """

    def decide(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (values, terms), (row, threshold) = carry, inputs
        kept = values[row]
        values = values.at[row].set(proposal[row])
        new_terms = log_terms(values)
        moved = (new_terms - terms).sum() > threshold
        values = values.at[row].set(jnp.where(moved, proposal[row], kept))
        return (values, jnp.where(moved, new_terms, terms)), None

    inputs = jnp.arange(len(current)), -random.exponential(key, (len(current),))
    return lax.scan(decide, (current, log_terms(current)), inputs)[0][0]
