"""Metropolis-Hastings for the user's downstream sites, of which a proposal took no notice.

Each proposal must be reversible under the density without those sites. The ratio is then theirs.
Their log densities come as a vector, whose differences are summed, which keeps digits.
This is the surrogate transition method (Liu, 2001).
"""

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from slimjax._core.problem import Downstream
from slimjax._numerics.variates import accept


def accept_whole(
    key: PRNGKeyArray, current: Array, proposal: Array, downstream: Downstream
) -> Bool[Array, ""]:
    """Accept or reject a whole proposal, by the ratio of the downstream sites' densities."""
    return accept(key, (downstream(proposal) - downstream(current)).sum())


def accept_rows(
    key: PRNGKeyArray,
    current: Float[Array, "rows columns"],
    proposal: Float[Array, "rows columns"],
    downstream: Downstream,
) -> Float[Array, "rows columns"]:
    """Decide on each row in turn, since all rows at once would never be accepted.

    Every decision evaluates all the terms, so they may depend on the rows in any way.
    """

    def decide(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (values, terms), (row, threshold) = carry, inputs
        kept = values[row]
        values = values.at[row].set(proposal[row])
        new_terms = downstream(values)
        moved = (new_terms - terms).sum() > threshold
        values = values.at[row].set(jnp.where(moved, proposal[row], kept))
        return (values, jnp.where(moved, new_terms, terms)), None

    inputs = jnp.arange(len(current)), -random.exponential(key, (len(current),))
    return lax.scan(decide, (current, downstream(current)), inputs)[0][0]
