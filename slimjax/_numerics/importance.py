"""Importance sampling for latent values that enter a row's density linearly."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from slimjax._numerics.linalg import inverse_root
from slimjax._numerics.variates import student_t4

_REFITS = 4


class Terms(NamedTuple):
    """Values `offset + latents @ design`, each a factor of the density where it is `counted`."""

    offset: Float[Array, " terms"]
    design: Float[Array, "latents terms"]
    counted: Bool[Array, " terms"]


def weighted_latents(
    key: PRNGKeyArray,
    free: Bool[Array, " latents"],
    normal: Terms,
    other: Terms,
    log_density: Callable[[Array], Array],
    local_normal: Callable[[Array, Array], tuple[Array, Array]],
    count: int,
) -> tuple[Float[Array, "count latents"], Float[Array, " count"]]:
    """Latents and log weights, whose mean weight is an unbiased estimate of the integral.

    The `normal` terms are standard normal; the `other` terms have `log_density`. The proposal is
    a normal fitted by replacing those with `local_normal`, then given Student-t tails. Latents that
    are not `free` stay at zero.
    """
    counted_design = normal.design * normal.counted
    fixed_precision, fixed_linear = (
        counted_design @ normal.design.T,
        -counted_design @ normal.offset,
    )

    def refit(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        term_mean, term_variance = carry[:2]
        weighted = other.design * other.counted / term_variance
        root = inverse_root(fixed_precision + weighted @ other.design.T, free)
        mean = root @ (fixed_linear + weighted @ (term_mean - other.offset)) @ root
        spread = ((root @ other.design) ** 2).sum(0)
        return *local_normal(other.offset + mean @ other.design, spread + 1e-6), mean, root

    ones = jnp.ones_like(other.offset)
    start = (0 * ones, ones, jnp.zeros(len(free)), jnp.eye(len(free)))
    *_, mean, root = lax.fori_loop(0, _REFITS, refit, start)

    noise = student_t4(key, (count, len(free)))
    latents = mean + noise @ root
    log_proposal = dist.StudentT(4.0).log_prob(noise) - jnp.log(jnp.diagonal(root))
    log_target = jnp.where(
        normal.counted, dist.Normal().log_prob(normal.offset + latents @ normal.design), 0
    ).sum(1) + jnp.where(other.counted, log_density(other.offset + latents @ other.design), 0).sum(
        1
    )
    return latents, log_target - jnp.where(free, log_proposal, 0).sum(1)
