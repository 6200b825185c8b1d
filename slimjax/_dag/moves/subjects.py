"""Moves on the subjects' levels, and the centring that lets other moves ignore them."""

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, PRNGKeyArray, Shaped

from slimjax._core.prior import intercept_prior, subject_variance_prior
from slimjax._dag.node import Likelihood
from slimjax._dag.node_prior import LevelPrior, NodePrior
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._numerics.variates import Variates, inverse_gamma

# For a discrete node: the random walk's step, over the root of the subject's rows.
_STEP_SIZE = 3.0


def sums_by(values: Array, codes: Array, count: int) -> Array:
    """Sum ... x rows over the rows of each code, to ... x `count`."""
    values = jnp.broadcast_to(values, (*values.shape[:-1], len(codes)))
    return jnp.moveaxis(jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), codes, count), 0, -1)


def means_by(values: Array, codes: Array, count: int, weights: Array) -> Array:
    """The same for weighted means. A code with no weight has zero."""
    total = sums_by(weights, codes, count)
    return sums_by(values * weights, codes, count) / jnp.where(total > 0, total, 1)


def update_levels(
    key: PRNGKeyArray, state: DagState, mixing: Shaped[Array, "variables rows"], problem: DagProblem
) -> DagState:
    """Gibbs draws of the levels, of what they share with the intercepts, and of their variances.

    Given the mixing variables a level is a normal mean with a normal prior. A discrete node's take
    a random-walk Metropolis step. The second draw adds δ to an intercept and takes it from all its
    levels, which leaves the likelihood as it is (Liu and Sabatti, 2000).
    """
    own_key, variance_key = random.split(key)
    kind, nodes = state.terms.offset, state.nodes
    old, variance, count = kind.levels.T, kind.variance[:, None], kind.num_subjects
    variates = Variates(own_key, 2 * old.size + len(old))

    def total(cells: Array) -> Array:
        return sums_by(cells, kind.subject, count)

    deviation, precision = state.likelihood(problem).given_mixing(nodes, mixing)
    noise, information = variates.normal(*old.shape), total(precision) + 1 / variance
    step = (total(precision * deviation) - old / variance) / information
    levels = old + step + noise * lax.rsqrt(information)
    if state.discrete is not None:
        walked = old + noise * lax.rsqrt(total(problem.unset) / _STEP_SIZE**2 + 1 / variance)
        after = _with_levels(state, walked).discrete_cells(problem)
        log_ratio = total(after - state.discrete_cells(problem))
        moved = variates.accept(log_ratio + (old**2 - walked**2) / (2 * variance))
        levels = jnp.where(problem.is_discrete[:, None], jnp.where(moved, walked, old), levels)

    own = 1 / intercept_prior(problem.prior).variance
    information = count / kind.variance + own
    shift = (levels.sum(1) / kind.variance - own * nodes.coefficients[:, 0]) / information
    shift += variates.normal(len(old)) * lax.rsqrt(information)
    levels -= shift[:, None]
    nodes = nodes._replace(coefficients=nodes.coefficients.at[:, 0].add(shift))

    prior = subject_variance_prior(problem.prior)
    shape = jnp.full(len(old), prior.concentration + count / 2)
    drawn = inverse_gamma(variance_key, shape, prior.rate + (levels**2).sum(1) / 2)
    state = state._replace(nodes=nodes, terms=state.terms.read({"subject_variance": drawn}))
    return _with_levels(state, levels)


def within_subjects(
    key: PRNGKeyArray, state: DagState, problem: DagProblem
) -> tuple[PRNGKeyArray, Likelihood, NodePrior]:
    """A fresh key, and the likelihood and prior for a move of the weights.

    Where subjects differ widely, a weight can hardly move while the levels stay. So half of the
    time the regressors are centred within subjects, and each subject's mean prediction is held in
    place of its level. That is a shear, whose Jacobian is one. The other half suits levels that are
    small. `with_following_levels` must end the move.
    """
    likelihood, prior = state.likelihood(problem), state.node_prior(problem)
    if (kind := state.terms.offset) is None:
        return key, likelihood, prior
    coin_key, key = random.split(key)
    count = state.terms.num_scalars
    means = means_by(likelihood.design[:count], kind.subject, kind.num_subjects, problem.row_shares)
    means = means.at[0].set(0) * random.bernoulli(coin_key)
    explained = ~problem.is_discrete[:, None] * (state.nodes.coefficients[:, :count] @ means)
    likelihood = likelihood._replace(
        design=likelihood.design.at[:count].add(-means[:, kind.subject]),
        x=likelihood.x - explained[:, kind.subject],
    )
    levels = LevelPrior(kind.levels.T + explained, means, kind.variance)
    return key, likelihood, prior._replace(levels=levels)


def with_following_levels(state: DagState, prior: NodePrior, problem: DagProblem) -> DagState:
    """Set the continuous nodes' levels from their new coefficients: see `within_subjects`."""
    if prior.levels is None:
        return state
    followed = prior.levels.levels(state.nodes)
    return _with_levels(
        state, jnp.where(problem.is_discrete[:, None], prior.levels.totals, followed)
    )


def _with_levels(state: DagState, levels: Array) -> DagState:
    return state._replace(terms=state.terms.read({"subject_levels": levels.T}))
