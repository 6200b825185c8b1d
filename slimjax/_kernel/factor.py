"""The start and the sweep of a chain on `models.factor`."""

import jax.numpy as jnp
from jax import Array, random

from slimjax._blocks.latents import update_latents
from slimjax._blocks.sources import draw_mixing, update_shape
from slimjax._blocks.triangular import Permutations, update_permutations
from slimjax._blocks.variances import (
    draw_rescaling,
    evidence_of_cells,
    evidence_of_weights,
    update_variance,
)
from slimjax._blocks.weights import Regressions, update_weights
from slimjax._kernel.links import Sites, draw_link_sites, initial_link_sites, weight_prior
from slimjax._numerics.ica import independent_components
from slimjax.models._prior import (
    factor_variance_prior,
    loading_density_prior,
    noise_variance_prior,
)
from slimjax.models._problem import FactorProblem

_START_NOISE = 0.05


def start(key: Array, problem: FactorProblem, search_orders: bool = False) -> tuple[Sites, Sites]:
    """Factors from ICA, a separate run for each chain, with all their loadings."""
    assert problem.x is not None
    ica_key, mixing_key, order_key = random.split(key, 3)
    prior, count = problem.prior, problem.num_factors
    intercept = jnp.nan_to_num(jnp.nanmean(problem.x, axis=0))
    centred = jnp.nan_to_num(problem.x - intercept)
    factors = independent_components(ica_key, centred, count)
    loadings = (factors @ centred).T / len(centred)
    shape = jnp.zeros(count, int)
    density = jnp.full(count, prior.loading_density, float)
    z = {
        **initial_link_sites(jnp.ones(loadings.shape, bool), density, prior),
        "loadings": loadings,
        "intercept": intercept,
        "noise_variance": (centred - factors.T @ loadings.T).var(0) + _START_NOISE,
        "factor_variance": jnp.ones(count),
        "source_shape": shape,
        "mixing": draw_mixing(mixing_key, shape, factors, problem.sources).T,
        "factors": factors.T,
    }
    info = {"factor_spread": jnp.ones(count)}
    if search_orders:
        if loadings.shape != (count, count):
            raise ValueError(
                f"search_orders needs one factor for each of the {len(loadings)} variables, "
                f"not {count}; leave num_factors out."
            )
        info["order"] = random.permutation(order_key, count)
        info["factor_order"] = jnp.arange(count)
    return z, info


def sweep(key: Array, z: Sites, info: Sites, problem: FactorProblem) -> tuple[Sites, Sites]:
    """Update every site once, then the order search if `info` carries one."""
    assert problem.x is not None
    keys = iter(random.split(key, 9))
    prior, sources = problem.prior, problem.sources
    x = jnp.nan_to_num(problem.x).T
    observed = (~jnp.isnan(problem.x).T if problem.has_gaps else jnp.ones((len(x), 1))) * 1.0
    allowed = jnp.ones(z["loadings"].shape, bool)
    variance, slab_variance = z["noise_variance"], z["slab_variance"]
    precision = observed / variance[:, None]

    included, loadings, intercept = update_weights(
        next(keys),
        Regressions(z["included"] > 0, z["loadings"], z["intercept"]),
        weight_prior(z["density"][None], allowed, variance[:, None] * slab_variance, prior),
        z["factors"].T,
        x,
        precision,
    )
    centred = x - intercept[:, None]
    mean, relative_variance = sources.moments(z["source_shape"][:, None], z["mixing"].T)
    factors = update_latents(
        next(keys),
        z["factors"].T,
        loadings.T,
        centred - loadings @ z["factors"].T,
        precision,
        own_mean=jnp.sqrt(z["factor_variance"])[:, None] * mean,
        own_precision=1 / (z["factor_variance"][:, None] * relative_variance),
    )
    residual = (centred - loadings @ factors) * observed
    variance = update_variance(
        next(keys),
        variance,
        noise_variance_prior(prior),
        evidence_of_cells(residual, jnp.zeros((1, 1)), observed),
        evidence_of_weights(included, loadings, slab_variance),
    )
    factor_variance = update_variance(
        next(keys),
        z["factor_variance"],
        factor_variance_prior(prior),
        evidence_of_cells(factors, mean, 1 / relative_variance),
    )
    standardised = factors / jnp.sqrt(factor_variance)[:, None]
    stretch = draw_rescaling(
        next(keys),
        factor_variance,
        factor_variance_prior(prior),
        evidence_of_weights(included.T, loadings.T, (variance[:, None] * slab_variance).T),
    )
    factors, loadings = factors * stretch[:, None], loadings / stretch

    links = draw_link_sites(
        next(keys),
        included,
        loadings,
        allowed,
        variance,
        z["density"],
        loading_density_prior(prior),
        prior,
    )
    shape = update_shape(next(keys), z["source_shape"], standardised, sources)
    z = {
        **links,
        "loadings": loadings,
        "intercept": intercept,
        "noise_variance": variance,
        "factor_variance": factor_variance * stretch**2,
        "source_shape": shape,
        "mixing": draw_mixing(next(keys), shape, standardised, sources).T,
        "factors": factors.T,
    }
    info = {**info, "factor_spread": factors.std(1)}
    if "order" in info:
        current = Permutations(info["order"], info["factor_order"])
        info["order"], info["factor_order"] = update_permutations(
            next(keys), current, loadings, factors, residual, variance
        )
    return z, info
