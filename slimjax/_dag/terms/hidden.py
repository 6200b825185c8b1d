"""The steps that a DAG's hidden causes add to its sweep."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, random

from slimjax._core.prior import hidden_density_prior, intercept_prior
from slimjax._core.problem import DagProblem
from slimjax._core.sources import hidden_sources
from slimjax._core.updates import sparsity, views
from slimjax._core.updates.latents import update_latents
from slimjax._core.updates.shape_scores import fit_shapes
from slimjax._core.updates.sources import Placement, accept_shifts, draw_mixing, propose_placement
from slimjax._core.updates.variances import evidence_of_weights
from slimjax._core.updates.views import Sites
from slimjax._dag.moves.confounder_swap import Hidden, trade_places
from slimjax._dag.start.hidden import plant_hidden_causes


def start(key: Array, z: Sites, weights: Array, problem: DagProblem) -> tuple[Array, Sites]:
    """The weights with the hidden causes planted among them, and those causes' own sites."""
    plant_key, mixing_key = random.split(key)
    x = views.completed(z, problem)
    residual = views.without_curves(z, problem) - weights.T @ x
    possible = views.possible_edges(z, problem)
    weights, values = plant_hidden_causes(
        plant_key, x, residual, weights, possible, problem.num_latent
    )
    fits = fit_shapes(values, jnp.ones((1, 1)), hidden_sources(problem.sources))
    best = (jnp.arange(len(values)), fits.score.argmax(1))
    scale = fits.scale[best][:, None]
    z = {
        "hidden": ((values - fits.location[best][:, None]) / scale).T,
        "hidden_shape": best[1],
        "hidden_density": jnp.full(len(values), 2 / (len(x) + 1)),
    }
    return weights.at[len(x) :].multiply(scale), z | step_mixing(mixing_key, z, problem)


def step_values(key: Array, z: Sites, problem: DagProblem) -> Sites:
    mean, precision = views.source_normal(z, problem)
    family = hidden_sources(problem.sources)
    own_mean, own_variance = family.moments(z["hidden_shape"][:, None], z["hidden_mixing"].T)
    values = update_latents(
        key,
        z["hidden"].T,
        z["weights"][-problem.num_latent :],
        views.dag_noise(z, problem) - mean,
        precision,
        own_mean=own_mean,
        own_precision=1 / own_variance,
    )
    return {"hidden": values.T}


def step_shape(key: Array, z: Sites, problem: DagProblem) -> Sites:
    """Integrates out the mixing variables. A new location and scale pass to the targets."""
    proposal_key, accept_key = random.split(key)
    own, ones = slice(-problem.num_latent, None), jnp.ones(problem.num_latent)
    current = Placement(z["hidden_shape"], 0 * ones, ones)
    family = hidden_sources(views.sources(z, problem))
    proposal, log_ratio = propose_placement(
        proposal_key, current, z["hidden"].T, ones[:, None], family
    )
    evidence = evidence_of_weights(
        z["included"][own] > 0,
        views.links(z, problem).relative_weights[own],
        z["slab_variance"][own],
        views.slab_mean(z, problem)[own],
    )
    # Weights that grow with the scale are like weights whose prior shrinks by it.
    log_ratio += evidence.log_likelihood(1 / proposal.variance) - evidence.log_likelihood(ones)
    moved = accept_shifts(
        accept_key,
        log_ratio - jnp.log(proposal.variance),
        z["weights"][own] * proposal.location[:, None],
        z["intercept"],
        intercept_prior(problem.prior),
    )
    shape, location, variance = jax.tree.map(partial(jnp.where, moved), proposal, current)
    return {
        "hidden_shape": shape,
        "hidden": (z["hidden"] - location) / jnp.sqrt(variance),
        "weights": z["weights"].at[own].multiply(jnp.sqrt(variance)[:, None]),
        "intercept": z["intercept"] + location @ z["weights"][own],
    }


def step_trade(key: Array, z: Sites, problem: DagProblem) -> Sites:
    """Integrates out sides, slab variances and mixing variables. Later steps draw them."""
    may_trade = (views.counted(problem) > 0).all(1)
    if problem.nonlinear:
        may_trade &= ~z["curved"].any(0)
    graph, hidden = trade_places(
        key,
        views.mechanisms(z),
        Hidden(z["hidden"].T, z["hidden_shape"]),
        views.unit_sources(z, problem),
        may_trade,
        problem.sources,
        hidden_sources(problem.sources),
        views.slab(z, problem),
        problem.prior,
    )
    return views.mechanism_sites(graph) | {"hidden": hidden.values.T, "hidden_shape": hidden.shape}


def step_density(key: Array, z: Sites, problem: DagProblem) -> Sites:
    eligible = z["eligible"][-problem.num_latent :] > 0
    prior = hidden_density_prior(problem.prior)
    return {
        "hidden_density": sparsity.draw_density(key, eligible, jnp.ones_like(eligible), prior, 1)
    }


def step_mixing(key: Array, z: Sites, problem: DagProblem) -> Sites:
    family = hidden_sources(problem.sources)
    return {"hidden_mixing": draw_mixing(key, z["hidden_shape"], z["hidden"].T, family).T}
