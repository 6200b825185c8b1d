"""The shape of each factor."""

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Bool, PRNGKeyArray

from slimjax._core.prior import factor_variance_prior
from slimjax._core.updates.sources import (
    Placement,
    accept_shifts,
    log_placement_ratio,
    propose_placement,
    with_gaussian_share,
)
from slimjax._factor.problem import FactorProblem
from slimjax._factor.state import FactorState
from slimjax._numerics.arrays import select


def update_shapes(
    key: PRNGKeyArray,
    state: FactorState,
    problem: FactorProblem,
    free: Bool[Array, " factors"] | bool = True,
) -> FactorState:
    """Propose each `free` factor's shape by `propose_placement`, with υ integrated out.

    Its new location passes to the intercept, so the likelihood stays. The ratio is that of the
    factor's own density, and of the priors of its shape, its scale and the intercept.
    """
    proposal_key, accept_key = random.split(key)
    family = with_gaussian_share(problem.sources, state.gaussian_share, problem.prior)
    values, variance = state.factors.T, state.factor_variance
    current = Placement(state.source_shape, jnp.zeros_like(variance), jnp.log(variance) / 2)
    new, log_ratio = propose_placement(proposal_key, current, values, jnp.ones((1, 1)), family)
    log_ratio += log_placement_ratio(new, current, values, family)
    prior, new_variance = factor_variance_prior(problem.prior), jnp.exp(2 * new.log_scale)
    log_ratio += prior.log_prob(new_variance) - prior.log_prob(variance)
    moved = accept_shifts(
        accept_key,
        jnp.where(free, log_ratio + 2 * (new.log_scale - current.log_scale), -jnp.inf),
        (state.loadings * new.location).T,
        state.intercept,
        state.intercept_prior(problem),
    )
    shape, location, _ = select(moved, new, current)
    return state._replace(
        source_shape=shape,
        factor_variance=jnp.where(moved, new_variance, variance),
        factors=state.factors - location,
        intercept=state.intercept + state.loadings @ location,
    )
