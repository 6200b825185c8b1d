"""Gibbs draws of the variables that make the noise, and the weights' prior, normal."""

import math

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped

from slimjax._core.slab import MINUS, SIDE_PROBABILITIES
from slimjax._core.updates.sources import draw_mixing
from slimjax._core.updates.sparsity import draw_slab_variance
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._numerics.variates import categorical


def draw_noise_mixing(
    key: PRNGKeyArray, state: DagState, problem: DagProblem
) -> Shaped[Array, "variables rows"]:
    """Draw each cell's υ given its residual by `draw_mixing`, or its prior if it has none."""
    mixing_key, prior_key = random.split(key)
    shape, residual = state.nodes.shape, state.likelihood(problem).residual(state.nodes)
    mixing = draw_mixing(mixing_key, shape, residual, problem.sources)
    if problem.interventions is None and problem.columns is None:
        return mixing
    unused = problem.sources.mixing_prior(shape[:, None]).expand(mixing.shape).sample(prior_key)
    return jnp.where(problem.counted == 0, unused, mixing)


def draw_slab_mixing(
    key: PRNGKeyArray, state: DagState, problem: DagProblem
) -> tuple[Int[Array, "targets weights"], Float[Array, "targets weights"]]:
    """Draw each weight's side of the slab, with its variance τ integrated out; then τ.

    A side's probability is in proportion to its prior times its density at the weight. τ is then
    inverse gamma (Henao and Winther, 2011, appendix A). Absent weights draw from the prior.
    """
    side_key, variance_key = random.split(key)
    slab, (included, weights) = state.slab(problem), state.relative_weights()
    side = jnp.full(included.shape, MINUS)
    if slab.location is not None:
        sides = zip(slab.log_sides(weights), SIDE_PROBABILITIES, strict=True)
        side = categorical(
            side_key, [jnp.where(included, log_side, math.log(p)) for log_side, p in sides]
        )
    deviation = weights - slab.mean(side)
    return side, draw_slab_variance(variance_key, included, deviation, slab.variance_prior(side))
