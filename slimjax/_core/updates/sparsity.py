"""The upper levels of the spike-and-slab prior (Henao and Winther, 2011, section 3.1).

Arrays may lie either way round.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from slimjax._core.prior import Prior
from slimjax._core.problem import Sites
from slimjax._numerics.variates import beta, inverse_gamma


class BetaConditional(NamedTuple):
    """The conditional of a probability that has a beta prior."""

    successes: Array
    failures: Array

    @classmethod
    def of(cls, mean: Any, precision: Any, count: Any, total: Any) -> "BetaConditional":
        """From the prior's mean and precision, after `count` successes in `total` trials."""
        return cls(precision * mean + count, precision * (1 - mean) + (total - count))


def draw_betas(key: PRNGKeyArray, conditionals: Sequence[BetaConditional]) -> list[Array]:
    """Draw from each conditional, in one rejection loop, since that is slow to compile."""
    successes, failures = (
        jnp.hstack([jnp.ravel(part) for part in parts]) for parts in zip(*conditionals, strict=True)
    )
    shapes = [jnp.shape(conditional.successes) for conditional in conditionals]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    pieces = jnp.split(beta(key, successes, failures), ends[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


def inclusion_probability(density: Array, prior: Prior) -> Array:
    """The prior probability of a link with u and η integrated out: α_m ν."""
    return prior.link_confidence * density


def inclusion_log_odds(
    density: Float[Array, "..."], optional: Bool[Array, "..."], prior: Prior
) -> Float[Array, "..."]:
    probability = inclusion_probability(density, prior)
    return jnp.where(optional, jnp.log(probability) - jnp.log1p(-probability), -jnp.inf)


def draw_eligible(
    key: PRNGKeyArray,
    included: Bool[Array, "*links"],
    density: Float[Array, "..."],
    optional: Bool[Array, "*links"],
    prior: Prior,
) -> Bool[Array, "*links"]:
    """Draw whether each link is eligible (u), given the indicators and with η integrated out.

    An included link is. An absent one is with probability ν (1 - α_m) / (1 - α_m ν).
    """
    probability = inclusion_probability(density, prior)
    though_absent = (density - probability) / (1 - probability)
    return optional & (included | (random.uniform(key, included.shape) < though_absent))


def draw_confidence(
    key: PRNGKeyArray,
    included: Bool[Array, "*links"],
    eligible: Bool[Array, "*links"],
    prior: Prior,
) -> Float[Array, "*links"]:
    """Draw each link's inclusion probability η, given u and its indicator r.

    It is Beta(α_p α_m + r, α_p (1 - α_m) + 1 - r) if the link is eligible, and otherwise zero.
    """
    mean, precision = prior.link_confidence, prior.link_confidence_precision
    draw = beta(key, *BetaConditional.of(mean, precision, included.astype(float), 1))
    return jnp.where(eligible, draw, 0)


def draw_upper_levels(
    key: PRNGKeyArray,
    included: Bool[Array, "*links"],
    density: Float[Array, "..."],
    optional: Bool[Array, "*links"],
    prior: Prior,
) -> Sites:
    """Draw the sites u and η, which every move of the indicators integrates out."""
    eligible_key, confidence_key = random.split(key)
    eligible = draw_eligible(eligible_key, included, density, optional, prior)
    confidence = draw_confidence(confidence_key, included, eligible, prior)
    return {"eligible": eligible.astype(int), "confidence": confidence}


def draw_slab_variance(
    key: PRNGKeyArray,
    included: Bool[Array, "*links"],
    deviation: Float[Array, "*links"],
    prior: dist.InverseGamma,
) -> Float[Array, "*links"]:
    """Draw each weight's slab variance τ, given its `deviation` d from its mean in noise units.

    From a prior InverseGamma(a, b), it is InverseGamma(a + ½, b + d² / 2). An absent link's τ is
    drawn from the prior.
    """
    rate = prior.rate + included * deviation**2 / 2
    return inverse_gamma(key, prior.concentration + included / 2, rate)


def reconciled_links(
    z: Sites, initial: Sites, name: str, optional: Array, required: Array, prior: Prior
) -> Sites:
    """The weights `name` and their upper levels, made to agree with the user's `initial` values.

    A link that is neither `optional` nor `required` is dropped.
    """
    eligible = optional & initial_links(z, initial, name)
    included = (eligible | required).astype(int)
    upper = {"eligible": eligible.astype(int), "confidence": eligible * prior.link_confidence}
    return z | upper | initial | {"included": included, name: z[name] * included}


def initial_links(z: Sites, initial: Sites, name: str) -> Array:
    """The user's indicators if they gave any, and otherwise where the weights are not zero."""
    return z["included" if "included" in initial else name] != 0
