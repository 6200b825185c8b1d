"""The steps that all models share.

A step takes a key, a chain's sites and the problem, and returns the sites that it changed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, random

from slimjax._core.prior import (
    Prior,
    confidence_prior,
    edge_density_prior,
    gaussian_share_prior,
    intercept_prior,
    loading_density_prior,
)
from slimjax._core.problem import DagProblem, FactorProblem, Problem, TableProblem
from slimjax._core.sources import LearnedShapes
from slimjax._core.updates import sources, sparsity, views
from slimjax._core.updates.regression import WeightPrior
from slimjax._core.updates.views import Sites

Step = Callable[[Array, Sites, Any], Sites]


def run_steps(key: Array, steps: Sequence[Step], z: Sites, problem: Problem) -> Sites:
    for step_key, step in zip(random.split(key, len(steps)), steps, strict=True):
        # The name shows in profiles.
        with jax.named_scope(getattr(step, "__name__", "step")):
            z = z | step(step_key, z, problem)
    return z


def step_eligibility(key: Array, z: Sites, problem: Problem) -> Sites:
    """u and η together. Earlier steps integrate them out, so nothing may read them before this."""
    eligible_key, confidence_key = random.split(key)
    links, prior = views.links(z, problem), confidence_prior(problem.prior)
    included = z["included"] > 0
    eligible = sparsity.draw_eligible(eligible_key, included, links.density, links.optional, prior)
    confidence = sparsity.draw_confidence(confidence_key, included, eligible, prior)
    return {"eligible": eligible.astype(int), "confidence": confidence}


def step_density(key: Array, z: Sites, problem: Problem) -> Sites:
    optional, prior, axis = (
        views.links(z, problem).optional,
        edge_density_prior(problem.prior),
        None,
    )
    if isinstance(problem, DagProblem):
        optional = views.optional_edges(z, problem)
        axis = None if problem.prior.share_edge_density else 1
    elif isinstance(problem, FactorProblem):
        prior, axis = loading_density_prior(problem.prior), 0
    eligible = z["eligible"][: len(optional)] > 0
    return {"density": sparsity.draw_density(key, eligible, optional, prior, axis)}


def step_slab_variance(key: Array, z: Sites, problem: Problem) -> Sites:
    deviation = views.links(z, problem).relative_weights - views.slab_mean(z, problem)
    prior = views.slab(z, problem).variance_prior(views.slab_side(z))
    variance = sparsity.draw_slab_variance(key, z["included"] > 0, deviation, prior)
    return {"slab_variance": variance}


def step_gaussian_share(key: Array, z: Sites, problem: Problem) -> Sites:
    if "gaussian_share" not in z:
        return {}
    prior = gaussian_share_prior(problem.prior)
    shapes = jnp.concatenate([z[name] for name in ("source_shape", "hidden_shape") if name in z])
    return {"gaussian_share": sources.draw_gaussian_share(key, shapes, prior)}


def step_mixing(key: Array, z: Sites, problem: TableProblem) -> Sites:
    """A cell that was set from outside has no noise to go by, so its value comes from the prior."""
    own_key, prior_key = random.split(key)
    values, shape = views.unit_sources(z, problem), z["source_shape"]
    mixing = sources.draw_mixing(own_key, shape, values, problem.sources).T
    if isinstance(problem, DagProblem) and problem.interventions is not None:
        unused = problem.sources.mixing_prior(shape).expand(mixing.shape).sample(prior_key)
        mixing = jnp.where(problem.interventions, unused, mixing)
    return {"mixing": mixing}


LINK_STEPS = (step_eligibility, step_density, step_slab_variance)
SOURCE_STEPS = (step_gaussian_share, step_mixing)


def weight_prior(z: Sites, problem: Problem) -> WeightPrior:
    """The prior of the weight update, with its matrices lying as they do in the model."""
    links = views.links(z, problem)
    log_odds = sparsity.inclusion_log_odds(
        links.density, links.optional, confidence_prior(problem.prior)
    )
    return WeightPrior(
        jnp.where(links.required, jnp.inf, log_odds),
        jnp.sqrt(links.noise_variance) * views.slab_mean(z, problem),
        links.noise_variance * z["slab_variance"],
        jnp.asarray(intercept_prior(problem.prior).variance, float),
    )


def initial_link_sites(
    included: Array, required: Array | bool, density: Array, prior: Prior
) -> Sites:
    """Values within the support, for a chain's start."""
    eligible = included & jnp.logical_not(required)
    return {
        "included": (included | required).astype(int),
        "eligible": eligible.astype(int),
        "confidence": eligible * confidence_prior(prior).mean,
        "density": density,
        "slab_variance": jnp.ones(included.shape),
    }


def initial_share(problem: TableProblem) -> Sites:
    if isinstance(problem.sources, LearnedShapes):
        return {"gaussian_share": jnp.asarray(problem.sources.gaussian_share, float)}
    return {}
