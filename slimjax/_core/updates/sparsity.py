"""The upper levels of the spike-and-slab prior. Arrays may lie either way round."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from slimjax._numerics.variates import beta, inverse_gamma


def inclusion_log_odds(
    density: Float[Array, "#a #b"], optional: Bool[Array, "a b"], confidence_prior: dist.Beta
) -> Float[Array, "a b"]:
    """Prior log-odds of a link with u and η integrated out: its probability is α_m ν."""
    probability = confidence_prior.mean * density
    return jnp.where(optional, jnp.log(probability) - jnp.log1p(-probability), -jnp.inf)


def draw_eligible(
    key: PRNGKeyArray,
    included: Bool[Array, "a b"],
    density: Float[Array, "#a #b"],
    optional: Bool[Array, "a b"],
    confidence_prior: dist.Beta,
) -> Bool[Array, "a b"]:
    """u given the indicators, with η integrated out."""
    mean = confidence_prior.mean
    though_absent = density * (1 - mean) / (1 - density * mean)
    return optional & (included | random.bernoulli(key, though_absent, included.shape))


def draw_confidence(
    key: PRNGKeyArray, included: Bool[Array, "a b"], eligible: Bool[Array, "a b"], prior: dist.Beta
) -> Float[Array, "a b"]:
    """η given u and the indicators."""
    draw = beta(key, prior.concentration1 + included, prior.concentration0 + ~included)
    return jnp.where(eligible, draw, 0)


def draw_density(
    key: PRNGKeyArray,
    eligible: Bool[Array, "a b"],
    optional: Bool[Array, "a b"],
    prior: dist.Beta,
    shared_along: int | None,
) -> Float[Array, "..."]:
    """ν given u. The links along one axis share a value, or all of them if that is None."""
    successes = eligible.sum(shared_along)
    failures = optional.sum(shared_along) - successes
    return beta(key, prior.concentration1 + successes, prior.concentration0 + failures)


def draw_slab_variance(
    key: PRNGKeyArray,
    included: Bool[Array, "a b"],
    deviation: Float[Array, "a b"],
    prior: dist.InverseGamma,
) -> Float[Array, "a b"]:
    """τ given each weight's deviation from its mean, in noise units. An absent link's is prior."""
    rate = prior.rate + included * deviation**2 / 2
    return inverse_gamma(key, prior.concentration + included / 2, rate)
