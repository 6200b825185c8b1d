"""The moves on normal factors with a learned precision matrix Ω, whose prior is a Wishart."""

import jax.numpy as jnp
from jax import random
from jaxtyping import PRNGKeyArray

from slimjax._core.prior import factor_precision_prior
from slimjax._core.updates.latents import update_latents
from slimjax._factor.problem import FactorProblem
from slimjax._factor.state import FactorState
from slimjax._numerics import lapack
from slimjax._numerics.linalg import inverse_root
from slimjax._numerics.variates import log_gamma


def update_factors(key: PRNGKeyArray, state: FactorState, problem: FactorProblem) -> FactorState:
    """Draw the factors from their normal conditional, along axes that whiten an average row's.

    If all rows have one precision, that is a joint draw. The axes come in a random order, which
    makes the pass reversible. Each step is that of `update_latents`.
    """
    order_key, draw_key = random.split(key)
    count, noise = problem.num_factors, state.noise_precision(problem)
    # The prior is one standard normal term for each column of Ω's Cholesky factor.
    root = lapack.cholesky(state.factor_precision)
    effects = jnp.hstack([state.loadings.T, root])
    precision = jnp.vstack([noise, jnp.ones((count, noise.shape[1]))])
    residual = jnp.vstack([state.residual(problem), -(state.factors @ root).T])
    axes = inverse_root(effects * precision.mean(1) @ effects.T, jnp.ones(count, bool))
    axes = axes[random.permutation(order_key, count)]
    still = jnp.zeros_like(state.factors.T)
    steps = update_latents(draw_key, still, axes @ effects, residual, precision)
    return state._replace(factors=state.factors + steps.T @ axes)


def update_precision(key: PRNGKeyArray, state: FactorState, problem: FactorProblem) -> FactorState:
    """Draw Ω given n rows of factors Z: Wishart with ν + n degrees of freedom and rate s I + ZᵀZ.

    The draw is by Bartlett's decomposition (Smith and Hocking, 1972).
    """
    diagonal_key, lower_key = random.split(key)
    num_rows, count = state.factors.shape
    prior = factor_precision_prior(problem.prior, count)
    halves = (prior.freedom + num_rows - jnp.arange(count)) / 2
    bartlett = jnp.tril(random.normal(lower_key, (count, count)), -1)
    bartlett += jnp.diag(jnp.sqrt(2 * jnp.exp(log_gamma(diagonal_key, halves))))
    rate = prior.rate * jnp.eye(count) + state.factors.T @ state.factors
    root = bartlett.T @ inverse_root(rate, jnp.ones(count, bool))
    return state._replace(factor_precision=root.T @ root)
