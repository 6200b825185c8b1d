"""The paper's order search: permutations that make a square loading matrix triangular.

They ride along with the factor model's chain and do not act on it. So their visits are a
heuristic ranking of orders, not a posterior.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, Int, PRNGKeyArray

PROPOSALS_PER_VARIABLE = 4


class Permutations(NamedTuple):
    """The variable (P) and the factor (P_f) at each position."""

    variables: Int[Array, " size"]
    factors: Int[Array, " size"]


def update_permutations(
    key: PRNGKeyArray,
    current: Permutations,
    loadings: Float[Array, "size size"],
    factors: Float[Array, "size rows"],
    residual: Float[Array, "size rows"],
    noise_variance: Float[Array, " size"],
) -> Permutations:
    """Metropolis-Hastings on the likelihood with the loadings above the diagonal set to zero.

    Half of the proposals are the paper's: one transposition of each permutation. The others move
    a variable and its factor together, which the paper's do only by rare chance.
    Both are symmetric, so the ratio is that of the likelihoods (Henao and Winther, 2011).
    """
    place_key, kind_key, accept_key = random.split(key, 3)
    size = len(loadings)
    count = PROPOSALS_PER_VARIABLE * size
    # Factors are centred so that a masked loading takes its share of the mean with it.
    factors = factors - factors.mean(1, keepdims=True)
    gram, cross = factors @ factors.T, residual @ factors.T

    def log_likelihood(position: Array) -> Array:
        removed = jnp.where(position[0][:, None] < position[1], loadings, 0)
        growth = (removed * (removed @ gram + 2 * cross)).sum(1)
        return -(growth / noise_variance).sum() / 2

    places = random.randint(place_key, (count, 2, 2), 0, size)
    together, slide = random.bernoulli(kind_key, shape=(2, count))
    places = jnp.where(together[:, None, None], places[:, :1], places)

    def step(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, None]:
        position, score = carry
        place, slides, log_uniform = inputs
        origin, destination = place[:, :1], place[:, 1:]
        shift = jnp.where(
            origin < destination,
            -((position > origin) & (position <= destination)).astype(int),
            ((position >= destination) & (position < origin)).astype(int),
        )
        others = jnp.where(
            slides, position + shift, jnp.where(position == destination, origin, position)
        )
        proposal = jnp.where(position == origin, destination, others)
        proposed_score = log_likelihood(proposal)
        moved = log_uniform < proposed_score - score
        return (jnp.where(moved, proposal, position), jnp.where(moved, proposed_score, score)), None

    start = jnp.argsort(jnp.stack(current), axis=1)
    inputs = (places, slide & together, -random.exponential(accept_key, (count,)))
    (position, _), _ = lax.scan(step, (start, log_likelihood(start)), inputs)
    return Permutations(*jnp.argsort(position, axis=1))
