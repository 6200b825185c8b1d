"""The start and the sweep of a chain on `models.factor`."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, random

from slimjax._blocks.latents import update_latents
from slimjax._blocks.sources import Placement, accept_shifts, propose_placement
from slimjax._blocks.triangular import Permutations, update_permutations
from slimjax._blocks.variances import (
    draw_rescaling,
    evidence_of_cells,
    evidence_of_weights,
    update_variance,
)
from slimjax._blocks.weights import Regressions, update_weights
from slimjax._kernel import shared, views
from slimjax._kernel.views import Sites
from slimjax._numerics.ica import independent_components
from slimjax.models._prior import factor_variance_prior, intercept_prior, noise_variance_prior
from slimjax.models._problem import FactorProblem

_START_NOISE = 0.05


def sweep(key: Array, z: Sites, info: Sites, problem: FactorProblem) -> tuple[Sites, Sites]:
    """Update every site once, then the order search if `info` carries one."""
    steps_key, search_key = random.split(key)
    steps = (
        step_loadings,
        step_factors,
        step_noise_variance,
        step_factor_variance,
        step_rescaling,
        step_shape,
        *shared.CLOSING_STEPS,
    )
    z = shared.run_steps(steps_key, steps, z, problem)
    search = search_step(search_key, z, info, problem) if "order" in info else {}
    return z, {"factor_spread": z["factors"].std(0), **search}


def start(key: Array, problem: FactorProblem, search_orders: bool = False) -> tuple[Sites, Sites]:
    """Factors from ICA, a separate run for each chain, with all their loadings."""
    ica_key, mixing_key, order_key = random.split(key, 3)
    prior, count, x = problem.prior, problem.num_factors, views.data(problem).T
    intercept = jnp.nan_to_num(jnp.nanmean(x, axis=0))
    centred = jnp.nan_to_num(x - intercept)
    factors = independent_components(ica_key, centred, count).T
    loadings = centred.T @ factors / len(x)
    density = jnp.full(count, prior.loading_density, float)
    z = {
        **shared.initial_link_sites(jnp.ones(loadings.shape, bool), False, density, prior),
        **shared.initial_share(problem),
        "loadings": loadings,
        "intercept": intercept,
        "noise_variance": (centred - factors @ loadings.T).var(0) + _START_NOISE,
        "factor_variance": jnp.ones(count),
        "source_shape": jnp.zeros(count, int),
        "factors": factors,
    }
    info = {"factor_spread": factors.std(0)}
    if search_orders:
        if len(loadings) != count:
            raise ValueError(
                f"search_orders needs one factor for each of the {len(loadings)} variables, "
                f"not {count}; leave num_factors out."
            )
        info |= {"order": random.permutation(order_key, count), "factor_order": jnp.arange(count)}
    return z | shared.step_mixing(mixing_key, z, problem), info


def step_loadings(key: Array, z: Sites, problem: FactorProblem) -> Sites:
    included, loadings, intercept = update_weights(
        key,
        Regressions(z["included"] > 0, z["loadings"], z["intercept"]),
        shared.weight_prior(z, problem),
        z["factors"].T,
        jnp.nan_to_num(views.data(problem)),
        views.observed(problem) / z["noise_variance"][:, None],
    )
    return {"included": included.astype(int), "loadings": loadings, "intercept": intercept}


def step_factors(key: Array, z: Sites, problem: FactorProblem) -> Sites:
    own_mean, own_precision = views.source_normal(z, problem)
    factors = update_latents(
        key,
        z["factors"].T,
        z["loadings"].T,
        views.factor_residual(z, problem),
        views.observed(problem) / z["noise_variance"][:, None],
        own_mean=own_mean,
        own_precision=own_precision,
    )
    return {"factors": factors.T}


def step_noise_variance(key: Array, z: Sites, problem: FactorProblem) -> Sites:
    residual = views.factor_residual(z, problem)
    variance = update_variance(
        key,
        z["noise_variance"],
        noise_variance_prior(problem.prior),
        evidence_of_cells(residual, jnp.zeros((1, 1)), views.observed(problem)),
        evidence_of_weights(z["included"] > 0, z["loadings"], z["slab_variance"]),
    )
    return {"noise_variance": variance}


def step_factor_variance(key: Array, z: Sites, problem: FactorProblem) -> Sites:
    evidence = evidence_of_cells(z["factors"].T, *views.unit_normal(z, problem))
    prior = factor_variance_prior(problem.prior)
    return {"factor_variance": update_variance(key, z["factor_variance"], prior, evidence)}


def step_rescaling(key: Array, z: Sites, problem: FactorProblem) -> Sites:
    slab_variance = shared.weight_prior(z, problem).variance
    evidence = evidence_of_weights(z["included"].T > 0, z["loadings"].T, slab_variance.T)
    stretch = draw_rescaling(
        key, z["factor_variance"], factor_variance_prior(problem.prior), evidence
    )
    return {
        "factors": z["factors"] * stretch,
        "loadings": z["loadings"] / stretch,
        "factor_variance": z["factor_variance"] * stretch**2,
    }


def step_shape(key: Array, z: Sites, problem: FactorProblem) -> Sites:
    """Integrates out the mixing variables. A factor's new location passes to the intercept."""
    proposal_key, accept_key = random.split(key)
    variance, prior = z["factor_variance"], factor_variance_prior(problem.prior)
    current = Placement(z["source_shape"], jnp.zeros_like(variance), variance)
    proposal, log_ratio = propose_placement(
        proposal_key, current, z["factors"].T, views.counted(problem), views.sources(z, problem)
    )
    moved = accept_shifts(
        accept_key,
        log_ratio + prior.log_prob(proposal.variance) - prior.log_prob(variance),
        (z["loadings"] * proposal.location).T,
        z["intercept"],
        intercept_prior(problem.prior),
    )
    shape, location, variance = jax.tree.map(partial(jnp.where, moved), proposal, current)
    return {
        "source_shape": shape,
        "factor_variance": variance,
        "factors": z["factors"] - location,
        "intercept": z["intercept"] + z["loadings"] @ location,
    }


def search_step(key: Array, z: Sites, info: Sites, problem: FactorProblem) -> Sites:
    """Move the permutations of the paper's order search. They are not sites of the model."""
    variables, factors = update_permutations(
        key,
        Permutations(info["order"], info["factor_order"]),
        z["loadings"],
        z["factors"].T,
        views.factor_residual(z, problem),
        z["noise_variance"],
    )
    return {"order": variables, "factor_order": factors}
