"""Squared scales: of a factor model's noise and of its factors."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax, random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from slimjax._numerics.variates import accept, inverse_gamma


class ScaleEvidence(NamedTuple):
    """A likelihood for a variance v: v^(-size / 2) exp(-squares / 2v + cross / sqrt(v))."""

    size: Float[Array, " columns"]
    squares: Float[Array, " columns"]
    cross: Float[Array, " columns"]

    def log_likelihood(self, variance: Array) -> Array:
        quadratic = self.cross * lax.rsqrt(variance) - self.squares / (2 * variance)
        return quadratic - self.size * jnp.log(variance) / 2


def evidence_of_cells(
    values: Float[Array, "columns rows"],
    mean: Float[Array, "#columns #rows"],
    precision: Float[Array, "#columns #rows"],
) -> ScaleEvidence:
    """The likelihood of v from values sqrt(v) N(mean, 1 / precision). Zero precision omits one."""
    counted = jnp.broadcast_to(precision > 0, values.shape)
    weighted = precision * values
    return ScaleEvidence(
        counted.sum(1).astype(float), (weighted * values).sum(1), (weighted * mean).sum(1)
    )


def evidence_of_weights(
    included: Bool[Array, "columns links"],
    weights: Float[Array, "columns links"],
    relative_variance: Float[Array, "columns links"],
) -> ScaleEvidence:
    """The likelihood of v from the included weights, which are sqrt(v) N(0, relative_variance)."""
    return evidence_of_cells(weights, jnp.zeros((1, 1)), included / relative_variance)


def update_variance(
    key: PRNGKeyArray,
    current: Float[Array, " columns"],
    prior: dist.InverseGamma,
    *evidence: ScaleEvidence,
) -> Float[Array, " columns"]:
    """Metropolis-Hastings from an inverse gamma that is fitted to the conditional.

    The ratio is that of what the fit leaves out. With zero-mean cells the fit is exact, and
    this is a Gibbs draw.
    It is an independence sampler (Tierney, 1994).
    """
    proposal_key, accept_key = random.split(key)
    size, squares, cross = (sum(terms) for terms in zip(*evidence, strict=True))
    shape, rate = prior.concentration + size / 2, prior.rate + squares / 2
    # The cross term is replaced by the multiple of 1 / v that has its slope at the mode.
    inverse_scale = (cross + jnp.sqrt(cross**2 + 16 * shape * rate)) / (4 * rate)
    proposal = inverse_gamma(proposal_key, shape, shape / inverse_scale**2)

    def log_weight(variance: Array) -> Array:
        return -cross * (lax.rsqrt(variance) - inverse_scale) ** 2 / (2 * inverse_scale)

    return jnp.where(
        accept(accept_key, log_weight(proposal) - log_weight(current)), proposal, current
    )


def draw_rescaling(
    key: PRNGKeyArray,
    factor_variance: Float[Array, " factors"],
    prior: dist.InverseGamma,
    loadings: ScaleEvidence,
) -> Float[Array, " factors"]:
    """Draw a multiplier for each factor and its scale, which also divides its loadings.

    The likelihood is flat along this path, where the other updates crawl. Holding
    loadings x scale and factor / scale fixed, the factor's variance is inverse gamma again.
    This is a generalised Gibbs step on the group of scalings (Liu and Sabatti, 2000).
    """
    shape = prior.concentration + loadings.size / 2
    rate = prior.rate + factor_variance * loadings.squares / 2
    return jnp.sqrt(inverse_gamma(key, shape, rate) / factor_variance)
