"""The start and the sweep of a chain on `models.dag`."""

import jax.numpy as jnp
from jax import Array, random

from slimjax._blocks.latents import update_latents
from slimjax._blocks.order import shuffle_order
from slimjax._blocks.sources import draw_mixing, update_shape
from slimjax._blocks.variances import evidence_of_cells, evidence_of_weights, update_variance
from slimjax._blocks.weights import Regressions, update_weights
from slimjax._kernel.links import Sites, draw_link_sites, initial_link_sites, weight_prior
from slimjax.models._dag import precedes
from slimjax.models._prior import confidence_prior, edge_density_prior, signal_variance_prior
from slimjax.models._problem import DagProblem


def start(key: Array, problem: DagProblem) -> tuple[Sites, Sites]:
    """An empty graph, in a random order unless one is given."""
    assert problem.x is not None
    order_key, mixing_key = random.split(key)
    prior, x = problem.prior, jnp.nan_to_num(problem.x).T
    size = len(x)
    density = jnp.full(() if prior.share_edge_density else size, prior.edge_density, float)
    shape = jnp.zeros(size, int)
    z = {
        **initial_link_sites(jnp.zeros((size, size), bool), density, prior),
        "weights": jnp.zeros((size, size)),
        "intercept": jnp.zeros(size),
        "noise_variance": jnp.ones(size),
        "source_shape": shape,
        "mixing": draw_mixing(mixing_key, shape, x, problem.sources).T,
    }
    if problem.order is None:
        z["order"] = random.permutation(order_key, size)
    if problem.has_gaps:
        z["imputed"] = x.T
    return z, {"log_likelihood": jnp.zeros(())}


def sweep(key: Array, z: Sites, info: Sites, problem: DagProblem) -> tuple[Sites, Sites]:
    """Update every site once. Matrices are target x source inside, and transposed at the ends."""
    assert problem.x is not None
    keys = iter(random.split(key, 7))
    prior, sources = problem.prior, problem.sources
    order = z["order"] if problem.order is None else problem.order
    x = problem.x.T
    missing = jnp.isnan(x)
    if "imputed" in z:
        x = jnp.where(missing, z["imputed"].T, x)
    variance, slab_variance = z["noise_variance"], z["slab_variance"].T
    density = z["density"].reshape(1, -1)

    mean, relative_variance = sources.moments(z["source_shape"][:, None], z["mixing"].T)
    offset = jnp.sqrt(variance)[:, None] * mean
    precision = 1 / (variance[:, None] * relative_variance)
    included, weights, intercept = update_weights(
        next(keys),
        Regressions(z["included"].T > 0, z["weights"].T, z["intercept"]),
        weight_prior(density, precedes(order).T, variance[:, None] * slab_variance, prior),
        x,
        x - offset,
        precision,
    )
    noise = x - weights @ x - intercept[:, None]
    if "imputed" in z:
        effects = weights.T - jnp.eye(len(x))
        x = update_latents(next(keys), x, effects, noise - offset, precision, free=missing)
        noise = x - weights @ x - intercept[:, None]
    variance = update_variance(
        next(keys),
        variance,
        signal_variance_prior(prior),
        evidence_of_cells(noise, mean, 1 / relative_variance),
        evidence_of_weights(included, weights, slab_variance),
    )
    if problem.order is None:
        log_absent = jnp.log1p(-confidence_prior(prior).mean * density)
        order = shuffle_order(next(keys), order, included.T, jnp.broadcast_to(log_absent, weights.shape).T)

    links = draw_link_sites(
        next(keys),
        included,
        weights,
        precedes(order).T,
        variance,
        z["density"],
        edge_density_prior(prior),
        prior,
    )
    standardised = noise / jnp.sqrt(variance)[:, None]
    shape = update_shape(next(keys), z["source_shape"], standardised, sources)
    updated = {
        **{name: value.T for name, value in links.items()},
        "order": order,
        "weights": weights.T,
        "intercept": intercept,
        "noise_variance": variance,
        "source_shape": shape,
        "mixing": draw_mixing(next(keys), shape, standardised, sources).T,
        "imputed": x.T,
    }
    cells = sources.log_density(standardised, shape[:, None]) - jnp.log(variance)[:, None] / 2
    return {name: updated[name] for name in z}, {"log_likelihood": cells.sum()}
