"""The levels of groups and of subjects."""

from dataclasses import replace

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, PRNGKeyArray

from slimjax._core.prior import intercept_prior
from slimjax._core.updates.latents import update_latents
from slimjax._factor.groups import Levels, level_variance_prior
from slimjax._factor.problem import FactorProblem
from slimjax._factor.state import FactorState
from slimjax._numerics.variates import inverse_gamma


def update_levels(key: PRNGKeyArray, state: FactorState, problem: FactorProblem) -> FactorState:
    """For the groups, and then the subjects: `draw_levels`, then `draw_variances`."""
    precision = state.noise_precision(problem)
    for place, partition in enumerate(problem.partitions):
        level_key, variance_key = random.split(random.fold_in(key, place))
        own, intercept = draw_levels(
            level_key,
            state.levels[place],
            state.intercept,
            intercept_prior(problem.prior).variance,
            partition.sums(precision).T,
            partition.sums(precision * state.residual(problem)).T,
        )
        state = state._replace(intercept=intercept).with_levels(draw_variances(variance_key, own))
    return state


def draw_levels(
    key: PRNGKeyArray,
    own: Levels,
    intercept: Float[Array, " responses"],
    intercept_variance: Array,
    total: Float[Array, "groups responses"],
    score: Float[Array, "groups responses"],
) -> tuple[Levels, Array]:
    """Draw the intercept, B and f with the levels integrated out, and then the levels.

    A group's cells of one response have the `total` precision T, and `score` is the sum of their
    weighted residuals. Their mean is normal about the intercept plus B f, with variance ω + 1 / T.
    This is the usual blocking for a linear mixed model (Chib and Carlin, 1999).
    """
    direction_key, score_key, level_key = random.split(key, 3)
    means = intercept + own.levels + score / jnp.where(total > 0, total, 1)
    precision = marginal_precision(total, own.variance)
    coefficients = jnp.vstack([intercept, own.directions.T])
    regressors = jnp.vstack([jnp.ones(len(means)), own.scores.T])
    variances = jnp.append(intercept_variance, own.direction_variance)
    drawn = update_latents(
        direction_key,
        coefficients,
        regressors,
        means - regressors.T @ coefficients,
        precision,
        prior_mean=jnp.zeros_like(coefficients),
        prior_precision=jnp.ones_like(coefficients) / variances[:, None],
    )
    intercept, directions = drawn[0], drawn[1:]
    scores = update_latents(
        score_key,
        own.scores.T,
        directions,
        (means - regressors.T @ drawn).T,
        precision.T,
        prior_mean=jnp.zeros_like(own.scores.T),
        prior_precision=jnp.ones_like(own.scores.T),
    ).T
    centre, variance = scores @ directions, 1 / (total + 1 / own.variance)
    levels = centre + variance * total * (means - intercept - centre)
    levels += jnp.sqrt(variance) * random.normal(level_key, levels.shape)
    return replace(own, levels=levels, scores=scores, directions=directions.T), intercept


def marginal_precision(total: Array, variance: Array) -> Array:
    return total / (1 + total * variance)


def draw_variances(key: PRNGKeyArray, own: Levels) -> Levels:
    """Draw ω and the directions' variances: n normal values give IG(a + n / 2, b + Σ x² / 2)."""
    prior, (count, size) = level_variance_prior(), own.levels.shape
    sizes = jnp.append(jnp.full(size, count), jnp.full(len(own.direction_variance), size))
    squares = jnp.append((own.deviation**2).sum(0), (own.directions**2).sum(0))
    drawn = inverse_gamma(key, prior.concentration + sizes / 2, prior.rate + squares / 2)
    return replace(own, variance=drawn[:size], direction_variance=drawn[size:])


def shift_prior(
    deviation: Float[Array, "groups responses"], variance: Array, effects: Array
) -> tuple[Float[Array, ""], Float[Array, " groups"]]:
    """The precision and linear term of δ's prior, where a group's levels gain δ times `effects`."""
    return effects**2 @ (1 / variance), -deviation @ (effects / variance)
