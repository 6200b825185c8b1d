"""The factor model's Gibbs draws (Henao and Winther, 2011, appendix A)."""

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Bool, PRNGKeyArray

from slimjax._core.prior import (
    factor_precision_prior,
    factor_variance_prior,
    fixed_slab,
    loading_density_prior,
)
from slimjax._core.slab import MINUS
from slimjax._core.updates.latents import update_latents
from slimjax._core.updates.regression import Regressions, update_weights
from slimjax._core.updates.sources import draw_mixing, gaussian_share_conditional
from slimjax._core.updates.sparsity import (
    BetaConditional,
    draw_betas,
    draw_eligible,
    draw_slab_variance,
)
from slimjax._core.updates.variances import (
    draw_rescaling,
    evidence_of_cells,
    evidence_of_weights,
    update_variance,
)
from slimjax._factor.problem import FactorProblem
from slimjax._factor.state import FactorState


def update_loadings(key: PRNGKeyArray, state: FactorState, problem: FactorProblem) -> FactorState:
    """Draw each variable's indicators, loadings and intercept by `update_weights`."""
    response = jnp.nan_to_num(problem.x.T)
    if state.levels:
        response -= state.baseline(problem) - state.intercept[:, None]
    included, loadings, intercept = update_weights(
        key,
        Regressions(state.included, state.loadings, state.intercept),
        state.loading_prior(problem),
        state.acting(problem),
        response,
        state.noise_precision(problem),
    )
    return state._replace(included=included, loadings=loadings, intercept=intercept)


def update_factors(key: PRNGKeyArray, state: FactorState, problem: FactorProblem) -> FactorState:
    """Draw each factor in turn from its normal conditional given υ: see `update_latents`."""
    (mean, precision), scale = state.unit_normal(problem), state.factor_scale[:, None]
    factors = update_latents(
        key,
        state.factors.T,
        state.loadings.T,
        state.residual(problem),
        state.noise_precision(problem),
        prior_mean=mean * scale,
        prior_precision=precision / scale**2,
    )
    return state._replace(factors=factors.T)


def update_factor_variance(
    key: PRNGKeyArray, state: FactorState, problem: FactorProblem
) -> FactorState:
    """Update each factor's squared scale given its values and υ: see `update_variance`."""
    evidence = evidence_of_cells(state.factors.T, *state.unit_normal(problem))
    prior = factor_variance_prior(problem.prior)
    variance = update_variance(key, state.factor_variance, prior, evidence)
    return state._replace(factor_variance=variance)


def update_noise_variance(
    key: PRNGKeyArray, state: FactorState, problem: FactorProblem
) -> FactorState:
    """Draw each noise variance ψ, given the residuals and the loadings, whose prior it scales.

    With n observed residuals e and k included loadings c, a prior InverseGamma(a, b) becomes
    InverseGamma(a + (n + k) / 2, b + (Σ e² + Σ c² / τ) / 2). A count's stays at one.
    """
    variance = update_variance(
        key,
        state.noise_variance,
        state.noise_prior(problem),
        evidence_of_cells(state.residual(problem), jnp.zeros((1, 1)), problem.observed),
        evidence_of_weights(state.included, state.loadings, state.slab_variance),
    )
    if problem.is_count.any():
        variance = jnp.where(problem.is_count, 1, variance)
    return state._replace(noise_variance=variance)


def update_rescaling(
    key: PRNGKeyArray,
    state: FactorState,
    problem: FactorProblem,
    free: Bool[Array, " factors"] | bool = True,
) -> FactorState:
    """Stretch each `free` factor and shrink its loadings, by `draw_rescaling`."""
    variance = state.loading_prior(problem).variance
    evidence = evidence_of_weights(state.included.T, state.loadings.T, variance.T)
    prior, current = factor_variance_prior(problem.prior), state.factor_variance
    if problem.is_correlated:
        prior = factor_precision_prior(problem.prior, problem.num_factors).conditional_variance
        current = 1 / jnp.diagonal(state.factor_precision)
    stretch = jnp.where(free, draw_rescaling(key, current, prior, evidence), 1)
    state = state._replace(factors=state.factors * stretch, loadings=state.loadings / stretch)
    if problem.is_correlated:
        return state._replace(factor_precision=state.factor_precision / jnp.outer(stretch, stretch))
    return state._replace(factor_variance=current * stretch**2)


def update_mixing(key: PRNGKeyArray, state: FactorState, problem: FactorProblem) -> FactorState:
    """Draw υ given the factors, by `draw_mixing`. It must follow moves that integrate υ out."""
    values = (state.factors / state.factor_scale).T
    return state._replace(mixing=draw_mixing(key, state.source_shape, values, problem.sources).T)


def update_slab_variance(
    key: PRNGKeyArray, state: FactorState, problem: FactorProblem
) -> FactorState:
    """Draw each τ from its inverse gamma conditional, given its loading."""
    relative = state.loadings / jnp.sqrt(state.noise_variance)[:, None]
    prior = fixed_slab(problem.prior).variance_prior(jnp.asarray(MINUS))
    return state._replace(slab_variance=draw_slab_variance(key, state.included, relative, prior))


def update_shares(key: PRNGKeyArray, state: FactorState, problem: FactorProblem) -> FactorState:
    """Draw each factor's density ν, and the share of normal factors, from their betas.

    Given which of n allowed loadings are eligible, k in all, ν is Beta(a + k, b + n - k).
    Eligibility is drawn for this, and then dropped.
    """
    eligible_key, beta_key = random.split(key)
    prior, mask = problem.prior, problem.mask
    beta = loading_density_prior(prior, problem.is_correlated)
    count = draw_eligible(eligible_key, state.included, state.density, mask, prior).sum(0)
    density = BetaConditional(
        beta.concentration1 + count, beta.concentration0 + mask.sum(0) - count
    )
    if state.gaussian_share is None:
        return state._replace(density=draw_betas(beta_key, [density])[0])
    drawn, share = draw_betas(
        beta_key, [density, gaussian_share_conditional(state.source_shape, prior)]
    )
    return state._replace(
        density=drawn, gaussian_share=jnp.where(prior.gaussian_share < 1, share, 1)
    )
