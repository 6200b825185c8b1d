"""What a chain's start needs where some columns are discrete."""

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from slimjax._dag.discrete import Discrete
from slimjax._dag.moves.discrete import Equations, redraw
from slimjax._dag.moves.proposal import term_slots
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._numerics.arrays import select


def on_levels(x: Array, problem: DagProblem) -> Array:
    """Variables x rows, with each missing discrete cell moved to its nearest level."""
    assert problem.columns is not None
    is_free = problem.is_discrete[:, None] & jnp.isnan(problem.x.T)
    return jnp.where(is_free, problem.columns.values(problem.columns.codes(x)), x)


def dithered(key: Array, x: Array, problem: DagProblem) -> Array:
    """Spread each discrete value about its level, or a search would read the steps as a shape."""
    assert problem.columns is not None
    step = jnp.nan_to_num(jnp.nanmin(jnp.diff(problem.columns.levels), 1))
    return x + step[:, None] * random.uniform(key, x.shape, minval=-0.49, maxval=0.49)


def with_discrete_nodes(key: Array, state: DagState, problem: DagProblem) -> DagState:
    """Give each edge a term that its ends allow, and draw the discrete nodes near their modes."""
    assert problem.columns is not None
    terms, nodes, columns, is_discrete = (
        state.terms,
        state.nodes,
        problem.columns,
        problem.is_discrete,
    )
    allowed = problem.allowed(state.order)
    included = nodes.included & allowed
    lost = terms.by_variable(nodes.included) & ~terms.by_variable(included)
    stands_in = [
        lost if kind.are_edges and "continuous" in kind.barred_sources else False
        for kind in terms.kinds
    ]
    included |= terms.per_term(stands_in, False, (terms.size,)) & allowed
    nodes = nodes._replace(
        included=included,
        coefficients=nodes.coefficients * included[:, terms.term_of_column],
        log_scale=jnp.where(is_discrete, 0, nodes.log_scale),
        shape=jnp.where(is_discrete, 0, nodes.shape),
    )
    width, unused = columns.levels.shape[1], columns.unused
    odds = None
    if "categorical" in problem.kinds:
        odds = jnp.zeros((terms.size, width, terms.num_odds_columns))
    parameters = jnp.where(unused == 0, np.linspace(-1, 1, width), unused)
    state = state._replace(
        nodes=nodes, discrete=Discrete(columns, parameters, odds, columns.family)
    )

    subset, _ = term_slots(terms, included.astype(float).at[:, 0].set(2), 1)
    both = jnp.stack([included, included])
    new, log_weight = redraw(key, jnp.arange(terms.size), both, subset, state, problem)
    return select(jnp.isfinite(log_weight[1]), new, Equations.of(state)).into(state)
