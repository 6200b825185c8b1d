"""Missing values by the equations' whole density: for discrete columns, and non-linear series."""

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from slimjax._dag.problem import DagProblem
from slimjax._dag.runs import delayed
from slimjax._dag.state import DagState
from slimjax._numerics.variates import accept, log_uniform

STEP_SIZES = (0.02, 2.0)


def by_row_density(
    key: PRNGKeyArray, state: DagState, problem: DagProblem, free: Bool[Array, "variables rows"]
) -> Float[Array, "variables rows"]:
    """Two Metropolis-Hastings steps for each variable, with the mixing variables integrated out.

    One draws from the value's own equation, so its ratio is the children's likelihood. The other
    is a random walk, for a continuous value that was not set. A censored value keeps to its bounds.
    With L lags a cell enters the equations of L + 1 rows, so the rows take turns modulo that.
    """
    (size, num_rows), nodes, discrete = state.x.shape, state.nodes, state.discrete
    period = state.terms.lags + 1
    order_key, key = random.split(key)
    first, bounds = random.bernoulli(order_key).astype(int), state.bounds(problem)
    is_set = jnp.broadcast_to(problem.unset == 0, free.shape)

    def step(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        keys = random.split(random.fold_in(key, number), 5)
        (x, cells), node, walks = carry, number // 2 % size, (number + first) % 2 == 1
        may_move = free[node] & (jnp.arange(num_rows) % period == number // (2 * size))
        likelihood, own = state._replace(x=x).likelihood(problem), nodes.of(node[None])
        residual = likelihood.family.sample(keys[0], jnp.full(num_rows, own.shape[0]))
        is_discrete, normal = (
            jnp.asarray(problem.is_discrete)[node],
            random.normal(keys[1], (num_rows,)),
        )
        drawn = (own.linear_predictor(likelihood.design) + likelihood.noise_scale(own) * residual)[
            0
        ]
        if discrete is not None:
            family = discrete.take(node[None])
            predictors = family.predictors(own.coefficients, likelihood.design)
            drawn = jnp.where(is_discrete, family.sample(keys[2], predictors)[0], drawn)
        set_value = normal
        if state.transforms is not None:
            set_value = state.transforms.columns(node[None]).forward(normal[None])[0]
        walked = x[node] + log_uniform(keys[3], (num_rows,), *STEP_SIZES) * normal
        value = jnp.where(walks, walked, jnp.where(is_set[node], set_value, drawn))
        value = jnp.where(may_move, value, x[node])

        new_cells = state._replace(x=x.at[node].set(value)).log_cells(problem)
        change = new_cells - cells
        total = sum(delayed(change.sum(0), -lag) for lag in range(period))
        moved = may_move & accept(keys[4], total - ~walks * change[node])
        moved &= ~(walks & (is_discrete | is_set[node]))
        if bounds is not None:
            moved &= (bounds[0, node] <= value) & (value <= bounds[1, node])
        is_new = jnp.stack([delayed(moved, lag) for lag in range(period)]).any(0)
        return x.at[node].set(jnp.where(moved, value, x[node])), jnp.where(is_new, new_cells, cells)

    return lax.fori_loop(0, 2 * size * period, step, (state.x, state.log_cells(problem)))[0]
