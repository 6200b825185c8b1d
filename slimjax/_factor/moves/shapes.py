"""The shape of each factor."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import random
from jaxtyping import Array, Bool, PRNGKeyArray

from slimjax._core.prior import factor_variance_prior
from slimjax._core.sources import LearnedShapes, Sources
from slimjax._core.updates.sources import (
    Placement,
    accept_shifts,
    log_placement_ratio,
    propose_by_fit,
    with_gaussian_share,
)
from slimjax._factor.problem import FactorProblem
from slimjax._factor.state import FactorState
from slimjax._numerics.arrays import select
from slimjax._numerics.variates import categorical


def update_shapes(
    key: PRNGKeyArray,
    state: FactorState,
    problem: FactorProblem,
    free: Bool[Array, " factors"] | bool = True,
) -> FactorState:
    """Propose each `free` factor's shape by `propose_by_fit`, with υ integrated out.

    Its new location passes to the intercept, so the likelihood stays. The ratio is that of the
    factor's own density, and of the priors of its shape, its scale and the intercept.
    Where the factor is not active, its values are integrated out and drawn afresh, and the group's
    levels give back what the intercept gains.
    """
    proposal_key, accept_key, fresh_key = random.split(key, 3)
    family = with_gaussian_share(problem.sources, state.gaussian_share, problem.prior)
    values, variance = state.factors.T, state.factor_variance
    current = Placement(state.source_shape, jnp.zeros_like(variance), jnp.log(variance) / 2)
    gate = state.gate(problem)
    new, log_ratio = propose_by_fit(proposal_key, current, values, 1.0 * gate, family)
    log_ratio += _log_ratio_where_active(new, current, values, gate, family)
    prior, new_variance = factor_variance_prior(problem.prior), jnp.exp(2 * new.log_scale)
    log_ratio += prior.log_prob(new_variance) - prior.log_prob(variance)
    moved = accept_shifts(
        accept_key,
        jnp.where(free, log_ratio + 2 * (new.log_scale - current.log_scale), -jnp.inf),
        *_shifted_terms(state, problem, new.location),
    )
    shape, location, _ = select(moved, new, current)
    state = state._replace(
        source_shape=shape,
        factor_variance=jnp.where(moved, new_variance, variance),
        factors=state.factors - location,
        intercept=state.intercept + state.loadings @ location,
    )
    if not problem.has_activity:
        return state
    own = state.levels[0]
    levels = own.levels - (~state.active * location) @ state.loadings.T
    fresh = _draw_sources(fresh_key, family, shape, len(state.factors))
    state = state._replace(factors=jnp.where(gate.T, state.factors, state.factor_scale * fresh))
    return state.with_levels(replace(own, levels=levels))


def _draw_sources(key: PRNGKeyArray, family: Sources, shape: Array, num_rows: int) -> Array:
    """Rows x factors. As `Sources.sample`, but a learned shape is looked up once for all rows."""
    if not isinstance(family, LearnedShapes):
        return family.sample(key, jnp.broadcast_to(shape, (num_rows, len(shape))))
    choice_key, noise_key = random.split(key)
    log_shares = jnp.log(jnp.asarray(family.dictionary.mixtures.share))[shape].T[..., None]
    chosen = categorical(
        choice_key, jnp.broadcast_to(log_shares, (*log_shares.shape[:2], num_rows))
    )
    mean, variance = family.moments(shape[:, None], chosen)
    return (mean + jnp.sqrt(variance) * random.normal(noise_key, mean.shape)).T


def _log_ratio_where_active(
    new: Placement, current: Placement, values: Array, gate: Array, family: Sources
) -> Array:
    """`log_placement_ratio` of the active cells. The others all take one value, and cancel."""
    ratio = partial(log_placement_ratio, new, current, sources=family)
    if gate.shape != values.shape:
        return ratio(values)
    same = current.location[:, None]
    return ratio(jnp.where(gate, values, same)) - (~gate).sum(1) * (
        ratio(same) - ratio(same[:, :0])
    )


def _shifted_terms(
    state: FactorState, problem: FactorProblem, location: Array
) -> tuple[Array, Array, dist.Normal]:
    """What each factor's `location` adds to some normal values; those values; and their prior."""
    shifts, prior = (state.loadings * location).T, state.intercept_prior(problem)
    if not problem.has_activity:
        return shifts, state.intercept, prior
    own = state.levels[0]
    of_levels = jnp.where(state.active.T[..., None], 0, -shifts[:, None]).reshape(len(shifts), -1)
    scale = jnp.tile(jnp.sqrt(own.variance) * state.working_scale(problem), len(own.levels))
    return (
        jnp.hstack([shifts, of_levels]),
        jnp.append(state.intercept, own.deviation),
        dist.Normal(0.0, jnp.append(prior.scale, scale)),
    )
