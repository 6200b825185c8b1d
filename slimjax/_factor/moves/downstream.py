"""Factor moves as proposals, accepted by the ratio of the downstream sites (Liu, 2001)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import random
from jaxtyping import PRNGKeyArray

from slimjax._core.problem import Downstream
from slimjax._core.updates.downstream import accept_rows, accept_whole
from slimjax._factor.moves import correlated
from slimjax._factor.moves.gibbs import update_factors
from slimjax._factor.problem import FactorProblem
from slimjax._factor.state import FactorState
from slimjax._numerics.arrays import select


def update_factors_by_row(
    key: PRNGKeyArray, state: FactorState, problem: FactorProblem, downstream: Downstream
) -> FactorState:
    """Propose a Gibbs pass over the factors, which is reversible if its order is random."""
    order_key, pass_key, accept_key = random.split(key, 3)
    if problem.is_correlated:
        proposal = correlated.update_factors(pass_key, state, problem).factors
    else:
        order = random.permutation(order_key, problem.num_factors)
        names = ("factors", "loadings", "mixing", "source_shape", "factor_variance")
        shuffled = state._replace(**{name: getattr(state, name)[..., order] for name in names})
        drawn = update_factors(pass_key, shuffled, problem).factors
        proposal = state.factors.at[:, order].set(drawn)
    return state._replace(factors=accept_rows(accept_key, state.factors, proposal, downstream))


def on_one_factor(
    move: Callable[..., FactorState],
    key: PRNGKeyArray,
    state: FactorState,
    problem: FactorProblem,
    downstream: Downstream,
) -> FactorState:
    """Propose `move` for one random factor, since all at once would seldom be accepted."""
    choice_key, move_key, accept_key = random.split(key, 3)
    count = problem.num_factors
    free = jnp.arange(count) == random.randint(choice_key, (), 0, count)
    proposal = move(move_key, state, problem, free)
    moved = accept_whole(accept_key, state.factors, proposal.factors, downstream)
    return select(moved, proposal, state)
