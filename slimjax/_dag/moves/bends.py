"""Metropolis-Hastings on the bend of each transformed column, with the equations that it touches.

Those are the column's own and its children's, at any lag. A skewed shape or a scale term can stand
in for a bend, so a long step also redraws those of the column's own equation.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Bool, PRNGKeyArray

from slimjax._core.prior import bend_prior
from slimjax._dag.moves.transport import transport_nodes
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._numerics.arrays import select
from slimjax._numerics.linalg import row_sums
from slimjax._numerics.variates import Variates

_ROUNDS, _MOST_VISITS = 4, 2
# The short steps are over the root of the number of rows.
_SHORT_STEPS, _LONG_STEPS, _LONG_SHARE = (3.0, 20.0), (0.7, 4.0), 0.6


def update_bends(key: PRNGKeyArray, state: DagState, problem: DagProblem) -> DagState:
    """Take random-walk steps in the bends, in rounds of columns that share no equation.

    A column's ratio is that of its bend's prior and its Jacobian, times that of `transport_nodes`
    for each node that it touches. Missing values stay where they are on the scale of the data,
    and so do the parameters of discrete nodes.
    """
    assert state.transforms is not None and problem.transforms is not None
    schedule_key, rounds_key = random.split(key)
    transforms, x, (size, num_rows) = state.transforms, state.untransformed(problem), state.x.shape
    touches = state.terms.by_variable(state.nodes.included) | np.eye(size, dtype=bool)
    if state.terms.lags:
        touches |= state.terms.by_lag(state.nodes.included).any(1)
    schedule = _rounds(schedule_key, touches, jnp.isnan(problem.transforms.bend))

    def one_round(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (bend, nodes), (moves, (own_key, nodes_key)) = carry, inputs
        variates = Variates(own_key, 4 * size)
        is_long, place = variates.uniform(size) < _LONG_SHARE, variates.uniform(size)
        short, long = (low * (high / low) ** place for low, high in (_SHORT_STEPS, _LONG_STEPS))
        step = jnp.where(is_long, long, short / math.sqrt(num_rows))
        step = jnp.minimum(step, problem.prior.bend_scale) * variates.normal(size)

        both = transforms._replace(bend=jnp.stack([bend, bend + moves * step]))
        present = state._replace(nodes=nodes)
        new, log_ratio = transport_nodes(
            nodes_key, both.forward(x), moves, moves & is_long, present, problem
        )
        if state.discrete is not None:
            new = present.with_continuous(new, problem).nodes
            before, after = (present._replace(x=z).discrete_cells(problem) for z in both.forward(x))
            log_ratio = jnp.where(problem.is_discrete, row_sums(after - before), log_ratio)
        log_ratio = jnp.where(touches, log_ratio[:, None], 0).sum(0)
        log_ratio += row_sums(problem.counted * jnp.diff(both.log_slope(x), axis=0)[0])
        log_ratio += jnp.diff(bend_prior(problem.prior).log_prob(both.bend), axis=0)[0]
        moved = moves & variates.accept(log_ratio)
        nodes = select((touches & moved).any(1), new, nodes)
        return (jnp.where(moved, both.bend[1], bend), nodes), None

    inputs = schedule, random.split(rounds_key, (len(schedule), 2))
    (bend, nodes), _ = lax.scan(one_round, (transforms.bend, state.nodes), inputs)
    transforms = transforms._replace(bend=bend)
    return state._replace(x=transforms.forward(x), nodes=nodes, transforms=transforms)


def _rounds(
    key: PRNGKeyArray, touches: Bool[Array, "nodes columns"], is_free: Bool[Array, " columns"]
) -> Bool[Array, "rounds columns"]:
    """In a random order, each free column joins the first round that leaves its nodes alone."""

    def place(carry: tuple[Array, Array], column: Array) -> tuple[tuple[Array, Array], None]:
        schedule, taken = carry
        fits = is_free[column] & ~(taken & touches[:, column]).any(1)
        chosen = fits & (fits.cumsum() == 1)
        return (
            schedule.at[:, column].max(chosen),
            taken | chosen[:, None] & touches[:, column],
        ), None

    order = jnp.tile(jnp.argsort(random.uniform(key, is_free.shape)), _MOST_VISITS)
    empty = jnp.zeros((_ROUNDS, len(is_free)), bool)
    return lax.scan(place, (empty, empty), order)[0][0]
