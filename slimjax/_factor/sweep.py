"""The start and the sweep of a chain on `models.factor`."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, random

from slimjax._core.prior import factor_variance_prior, intercept_prior, noise_variance_prior
from slimjax._core.problem import FactorProblem
from slimjax._core.updates import shared, views
from slimjax._core.updates.downstream import Followers, as_a_whole, for_one, row_by_row
from slimjax._core.updates.latents import update_latents
from slimjax._core.updates.regression import Regressions, update_weights
from slimjax._core.updates.sources import Placement, accept_shifts, propose_placement
from slimjax._core.updates.variances import (
    draw_rescaling,
    evidence_of_cells,
    evidence_of_weights,
    update_variance,
)
from slimjax._core.updates.views import Sites
from slimjax._factor import start as factor_start
from slimjax._factor.moves import series
from slimjax._factor.moves.noise_rotation import Shares, hand_over
from slimjax._factor.moves.rotation_shear import blend_factors
from slimjax._factor.moves.triangular import Permutations, update_permutations
from slimjax._numerics.linalg import row_sums


def sweep(
    key: Array, z: Sites, info: Sites, problem: FactorProblem, followers: Followers | None = None
) -> tuple[Sites, Sites]:
    """Update every site once, then the order search if `info` carries one."""
    steps_key, search_key = random.split(key)
    steps = _steps(problem) if followers is None else _followed_steps(problem, followers)
    steps = (step_loadings, *steps, *shared.LINK_STEPS)
    z = shared.run_steps(steps_key, steps, z, problem)
    return z, _info(z) | (search_step(search_key, z, info, problem) if "order" in info else {})


def _steps(problem: FactorProblem) -> tuple[shared.Step, ...]:
    blending = [step_blends] if problem.num_factors > 1 else []
    steps: tuple[shared.Step, ...]
    if problem.time is None:
        steps = (step_factors, step_factor_variance, *blending, step_handover, step_shape)
        steps += shared.SOURCE_STEPS
    else:
        steps = (series.step_paths, series.step_smoothness, series.step_level)
        steps += (series.step_amplitude, *blending)
    return (*steps, step_noise_variance, step_rescaling)


def _followed_steps(problem: FactorProblem, followers: Followers) -> tuple[shared.Step, ...]:
    """Without the moves of several whole factors at once, which followers would reject."""
    shape, rescaling = (
        as_a_whole(for_one(step, _one_factor), followers) for step in (step_shape, step_rescaling)
    )
    steps: tuple[shared.Step, ...]
    if problem.time is None:
        factors = row_by_row(step_factors_in_any_order, "factors", followers)
        steps = (factors, step_factor_variance, shape, *shared.SOURCE_STEPS)
    else:
        paths = partial(series.step_paths, followers=followers)
        steps = (paths, series.step_smoothness, series.step_amplitude)
    return (*steps, step_noise_variance, rescaling)


def _one_factor(key: Array, problem: FactorProblem) -> Array:
    return jnp.arange(problem.num_factors) == random.randint(key, (), 0, problem.num_factors)


def start(key: Array, problem: FactorProblem, search_orders: bool = False) -> tuple[Sites, Sites]:
    """Factors from this chain's own search. Those in use have every loading that is allowed."""
    factor_key, mixing_key, order_key = random.split(key, 3)
    prior, count, x = problem.prior, problem.num_factors, views.data(problem)
    intercept = jnp.nan_to_num(jnp.nanmean(x, axis=1))
    centred = jnp.nan_to_num(x - intercept[:, None])
    included = problem.mask
    if problem.is_masked:
        factors = factor_start.masked_factors(factor_key, centred, problem.mask)
    else:
        order = None if problem.time is None else problem.time.order
        factors, active = factor_start.rotated_factors(factor_key, centred, count, order)
        included &= active
    loadings = included * (centred @ factors.T) / x.shape[1]
    density = jnp.where(included.any(0), 0.5, 1 / (len(x) + 1))
    z = {
        **shared.initial_link_sites(included, False, density, prior),
        "loadings": loadings,
        "intercept": intercept,
        "noise_variance": (centred - loadings @ factors).var(1) + factor_start.START_NOISE,
        "factor_variance": jnp.ones(count),
        "factors": factors.T,
    }
    if problem.time is None:
        z |= {"source_shape": jnp.zeros(count, int), **shared.initial_share(problem)}
        z |= shared.step_mixing(mixing_key, z, problem)
    else:
        z |= series.start(problem)
    info = _info(z)
    if search_orders:
        if len(loadings) != count:
            raise ValueError(
                f"search_orders needs one factor for each of the {len(loadings)} variables, "
                f"not {count}; leave num_factors out."
            )
        info |= {"order": random.permutation(order_key, count), "factor_order": jnp.arange(count)}
    return z, info


def step_loadings(key: Array, z: Sites, problem: FactorProblem) -> Sites:
    included, loadings, intercept = update_weights(
        key,
        Regressions(z["included"] > 0, z["loadings"], z["intercept"]),
        shared.weight_prior(z, problem),
        z["factors"].T,
        jnp.nan_to_num(views.data(problem)),
        views.noise_precision(z, problem),
    )
    return {"included": included.astype(int), "loadings": loadings, "intercept": intercept}


def step_factors(key: Array, z: Sites, problem: FactorProblem) -> Sites:
    own_mean, own_precision = views.source_normal(z, problem)
    factors = update_latents(
        key,
        z["factors"].T,
        z["loadings"].T,
        views.factor_residual(z, problem),
        views.noise_precision(z, problem),
        own_mean=own_mean,
        own_precision=own_precision,
    )
    return {"factors": factors.T}


def step_factors_in_any_order(key: Array, z: Sites, problem: FactorProblem) -> Sites:
    """A pass over the factors is reversible only if its order is random."""
    order_key, step_key = random.split(key)
    order = random.permutation(order_key, problem.num_factors)
    names = ("factors", "loadings", "mixing", "source_shape", "factor_variance")
    drawn = step_factors(step_key, z | {name: z[name][..., order] for name in names}, problem)
    return {"factors": z["factors"].at[:, order].set(drawn["factors"])}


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


def step_rescaling(
    key: Array, z: Sites, problem: FactorProblem, free: Array | bool = True
) -> Sites:
    slab_variance = shared.weight_prior(z, problem).variance
    evidence = evidence_of_weights(z["included"].T > 0, z["loadings"].T, slab_variance.T)
    stretch = draw_rescaling(
        key, z["factor_variance"], factor_variance_prior(problem.prior), evidence
    )
    stretch = jnp.where(free, stretch, 1)
    return {
        "factors": z["factors"] * stretch,
        "loadings": z["loadings"] / stretch,
        "factor_variance": z["factor_variance"] * stretch**2,
    }


def step_blends(key: Array, z: Sites, problem: FactorProblem) -> Sites:
    """Integrates out u, η and the mixing variables. Later steps draw them."""
    scale = jnp.sqrt(z["factor_variance"])

    def log_density(factors: Array) -> Array:
        if problem.time is not None:
            return views.paths(z, problem).log_paths(factors)
        shape = z["source_shape"][:, None]
        return row_sums(problem.sources.log_density(factors / scale[:, None], shape))

    factors, included, loadings = blend_factors(
        key,
        z["factors"].T,
        scale,
        z["density"],
        z["loadings"],
        views.factor_residual(z, problem),
        views.noise_precision(z, problem),
        shared.weight_prior(z, problem),
        log_density,
    )
    return {"factors": factors.T, "included": included.astype(int), "loadings": loadings}


def step_handover(key: Array, z: Sites, problem: FactorProblem) -> Sites:
    """Integrates out the mixing variables. A later step draws them."""
    scale = jnp.sqrt(z["factor_variance"])

    def log_density(values: Array, factor: Array) -> Array:
        shape = z["source_shape"][factor]
        return row_sums(problem.sources.log_density(values / scale[factor], shape))

    residual = views.factor_residual(z, problem)
    factors, loadings, noise_variance, _ = hand_over(
        key,
        Shares(z["factors"].T, z["loadings"], z["noise_variance"], residual),
        scale,
        views.observed(problem),
        z["slab_variance"],
        noise_variance_prior(problem.prior),
        log_density,
    )
    return {"factors": factors.T, "loadings": loadings, "noise_variance": noise_variance}


def step_shape(key: Array, z: Sites, problem: FactorProblem, free: Array | bool = True) -> Sites:
    """Integrates out the mixing variables. A factor's new location passes to the intercept."""
    proposal_key, accept_key = random.split(key)
    variance, prior = z["factor_variance"], factor_variance_prior(problem.prior)
    current = Placement(z["source_shape"], jnp.zeros_like(variance), variance)
    proposal, log_ratio = propose_placement(
        proposal_key, current, z["factors"].T, views.counted(problem), views.sources(z, problem)
    )
    log_ratio += prior.log_prob(proposal.variance) - prior.log_prob(variance)
    moved = accept_shifts(
        accept_key,
        jnp.where(free, log_ratio, -jnp.inf),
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


def _info(z: Sites) -> Sites:
    return {"factor_mean": z["factors"].mean(0), "factor_spread": z["factors"].std(0)}
