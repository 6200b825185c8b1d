"""The start and the sweep of a chain on `models.dag`."""

import jax
import jax.numpy as jnp
from jax import Array, random

from slimjax._blocks.latents import update_latents
from slimjax._blocks.order import shuffle_order
from slimjax._blocks.variances import evidence_of_cells, evidence_of_weights, update_variance
from slimjax._blocks.weights import Regressions, update_weights
from slimjax._kernel import shared, views
from slimjax._kernel.views import Sites
from slimjax.models._prior import confidence_prior, signal_variance_prior
from slimjax.models._problem import DagProblem


def sweep(key: Array, z: Sites, info: Sites, problem: DagProblem) -> tuple[Sites, Sites]:
    """Update every site once."""
    steps = (
        step_weights,
        *([step_imputed] if "imputed" in z else []),
        step_noise_variance,
        *([step_order] if "order" in z else []),
        *shared.CLOSING_STEPS,
    )
    z = shared.run_steps(key, steps, z, problem)
    return z, _info(z, problem)


def start(key: Array, problem: DagProblem) -> tuple[Sites, Sites]:
    """An empty graph, in a random order unless one is given."""
    order_key, mixing_key = random.split(key)
    prior, x = problem.prior, views.data(problem)
    size = len(x)
    density = jnp.full(() if prior.share_edge_density else size, prior.edge_density, float)
    z = {
        **shared.initial_link_sites(jnp.zeros((size, size), bool), density, prior),
        "weights": jnp.zeros((size, size)),
        "intercept": jnp.zeros(size),
        "noise_variance": jnp.ones(size),
        "source_shape": jnp.zeros(size, int),
    }
    if problem.order is None:
        z["order"] = random.permutation(order_key, size)
    if problem.has_gaps:
        z["imputed"] = jnp.nan_to_num(x).T
    return z | shared.step_mixing(mixing_key, z, problem), _info(z, problem)


def step_weights(key: Array, z: Sites, problem: DagProblem) -> Sites:
    x = views.completed(z, problem)
    mean, precision = views.source_normal(z, problem)
    current = Regressions(z["included"].T > 0, z["weights"].T, z["intercept"])
    prior = jax.tree.map(jnp.transpose, shared.weight_prior(z, problem))
    included, weights, intercept = update_weights(key, current, prior, x, x - mean, precision)
    return {"included": included.T.astype(int), "weights": weights.T, "intercept": intercept}


def step_imputed(key: Array, z: Sites, problem: DagProblem) -> Sites:
    """A missing cell answers to its own equation and to its children's."""
    x = views.completed(z, problem)
    mean, precision = views.source_normal(z, problem)
    effects = z["weights"] - jnp.eye(len(x))
    residual = views.dag_noise(z, problem) - mean
    missing = jnp.isnan(views.data(problem))
    return {"imputed": update_latents(key, x, effects, residual, precision, free=missing).T}


def step_noise_variance(key: Array, z: Sites, problem: DagProblem) -> Sites:
    variance = update_variance(
        key,
        z["noise_variance"],
        signal_variance_prior(problem.prior),
        evidence_of_cells(views.dag_noise(z, problem), *views.unit_normal(z, problem)),
        evidence_of_weights(z["included"].T > 0, z["weights"].T, z["slab_variance"].T),
    )
    return {"noise_variance": variance}


def step_order(key: Array, z: Sites, problem: DagProblem) -> Sites:
    probability = confidence_prior(problem.prior).mean * views.links(z, problem).density
    log_absent = jnp.broadcast_to(jnp.log1p(-probability), z["weights"].shape)
    return {"order": shuffle_order(key, z["order"], z["included"] > 0, log_absent)}


def _info(z: Sites, problem: DagProblem) -> Sites:
    cells = problem.sources.log_density(views.unit_sources(z, problem), z["source_shape"][:, None])
    log_likelihood = (cells - jnp.log(views.source_scale(z, problem))).sum()
    return {"log_likelihood": log_likelihood, "num_edges": z["included"].sum()}
