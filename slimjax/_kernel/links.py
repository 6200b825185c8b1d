"""The steps on the spike-and-slab sites, which every sweep shares."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, random

from slimjax._blocks.sparsity import (
    draw_confidence,
    draw_density,
    draw_eligible,
    draw_slab_variance,
    inclusion_log_odds,
)
from slimjax._blocks.weights import WeightPrior
from slimjax.models._prior import Prior, confidence_prior, intercept_prior, slab_variance_prior

Sites = dict[str, Array]


def weight_prior(density: Array, allowed: Array, variance: Array, prior: Prior) -> WeightPrior:
    """The prior of the weight update, from arrays that are targets x regressors."""
    log_odds = inclusion_log_odds(density, allowed, confidence_prior(prior))
    return WeightPrior(log_odds, variance, jnp.asarray(intercept_prior(prior).variance, float))


def draw_link_sites(
    key: Array,
    included: Array,
    weights: Array,
    allowed: Array,
    noise_variance: Array,
    density: Array,
    density_prior: dist.Beta,
    prior: Prior,
) -> Sites:
    """Everything above the weights, as targets x regressors; `density` is one a regressor or shared.

    The weight update integrates out u and η, so they are drawn afresh before anything reads them.
    """
    eligible_key, confidence_key, density_key, slab_key = random.split(key, 4)
    confidence = confidence_prior(prior)
    eligible = draw_eligible(eligible_key, included, density.reshape(1, -1), allowed, confidence)
    shared_along = 0 if density.ndim else None
    return {
        "included": included.astype(int),
        "eligible": eligible.astype(int),
        "confidence": draw_confidence(confidence_key, included, eligible, confidence),
        "density": draw_density(density_key, eligible, allowed, density_prior, shared_along),
        "slab_variance": draw_slab_variance(
            slab_key, included, weights, noise_variance[:, None], slab_variance_prior(prior)
        ),
    }


def initial_link_sites(included: Array, density: Array, prior: Prior) -> Sites:
    """Values within the support, for a chain's start."""
    return {
        "included": included.astype(int),
        "eligible": included.astype(int),
        "confidence": included * confidence_prior(prior).mean,
        "density": density,
        "slab_variance": jnp.ones(included.shape),
    }
