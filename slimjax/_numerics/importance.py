"""Importance sampling for latent values that enter a row's density linearly."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from slimjax._numerics.linalg import inverse_root, row_sums
from slimjax._numerics.variates import student_t4

_REFITS = 4


class Terms(NamedTuple):
    """Values `offset + latents @ design`, each a factor of the density where it is `counted`."""

    offset: Float[Array, " terms"]
    design: Float[Array, "latents terms"]
    counted: Bool[Array, " terms"]

    def at(self, latents: Array) -> Array:
        return self.offset + latents @ self.design


class OtherTerms(NamedTuple):
    """Terms with a `log_density`. `local_normal` gives a normal that acts like it nearby."""

    terms: Terms
    log_density: Callable[[Array], Array]
    local_normal: Callable[[Array, Array], tuple[Array, Array]]


def weighted_latents(
    key: PRNGKeyArray,
    free: Bool[Array, " latents"],
    normal: Terms,
    others: Sequence[OtherTerms],
    count: int,
) -> tuple[Float[Array, "count latents"], Float[Array, " count"]]:
    """Latents and log weights, whose mean weight is an unbiased estimate of the integral.

    The `normal` terms are standard normal. The proposal is a normal fitted by replacing the
    `others` with local normals, then given Student-t tails. Latents that are not `free` stay at
    zero.
    """
    counted_design = normal.design * normal.counted
    fixed_precision = counted_design @ normal.design.T
    fixed_linear = -counted_design @ normal.offset

    def refit(_: Array, carry: tuple) -> tuple:
        precision, linear = fixed_precision, fixed_linear
        for (terms, *_rest), (term_mean, term_variance) in zip(others, carry[0], strict=True):
            weighted = terms.design * terms.counted / term_variance
            precision += weighted @ terms.design.T
            linear += weighted @ (term_mean - terms.offset)
        root = inverse_root(precision, free)
        mean = root @ linear @ root
        stand_ins = [
            local_normal(terms.at(mean), ((root @ terms.design) ** 2).sum(0) + 1e-6)
            for terms, _, local_normal in others
        ]
        return stand_ins, mean, root

    stand_ins = [(0 * other.terms.offset, jnp.ones_like(other.terms.offset)) for other in others]
    start = (stand_ins, jnp.zeros(len(free)), jnp.eye(len(free)))
    _, mean, root = lax.fori_loop(0, _REFITS, refit, start)

    noise = student_t4(key, (count, len(free)))
    latents = mean + noise @ root
    log_proposal = dist.StudentT(4.0).log_prob(noise) - jnp.log(jnp.diagonal(root))
    log_weights = -row_sums(jnp.where(free, log_proposal, 0))
    for terms, log_density in [(normal, dist.Normal().log_prob), *(other[:2] for other in others)]:
        log_weights += row_sums(jnp.where(terms.counted, log_density(terms.at(latents)), 0))
    return latents, log_weights
