"""Missing values in a table with discrete columns, whose equations are not normal."""

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._numerics.variates import accept, log_uniform

STEP_SIZES = (0.02, 2.0)


def by_row_density(
    key: PRNGKeyArray, state: DagState, problem: DagProblem, free: Bool[Array, "variables rows"]
) -> Float[Array, "variables rows"]:
    """Two Metropolis-Hastings steps for each variable, with the mixing variables integrated out.

    One draws from the value's own equation, so its ratio is the children's likelihood. The other
    is a random walk, for a continuous value that was not set. A censored value keeps to its bounds.
    """
    (size, num_rows), nodes, discrete = state.x.shape, state.nodes, state.discrete
    assert discrete is not None
    order_key, key = random.split(key)
    first, bounds = random.bernoulli(order_key).astype(int), state.bounds(problem)
    is_set = jnp.broadcast_to(problem.unset == 0, free.shape)

    def step(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        keys = random.split(random.fold_in(key, number), 5)
        (x, cells), node, walks = carry, number // 2, (number + first) % 2 == 1
        likelihood, own = state._replace(x=x).likelihood(problem), nodes.of(node[None])
        predictors = discrete.take(node[None]).predictors(own.coefficients, likelihood.design)
        residual = likelihood.family.sample(keys[0], jnp.full(num_rows, own.shape[0]))
        is_discrete, normal = (
            jnp.asarray(problem.is_discrete)[node],
            random.normal(keys[1], (num_rows,)),
        )
        drawn = jnp.where(
            is_discrete,
            discrete.take(node[None]).sample(keys[2], predictors),
            predictors.mean + likelihood.noise_scale(own) * residual,
        )[0]
        set_value = normal
        if state.transforms is not None:
            set_value = state.transforms.columns(node[None]).forward(normal[None])[0]
        walked = x[node] + log_uniform(keys[3], (num_rows,), *STEP_SIZES) * normal
        value = jnp.where(walks, walked, jnp.where(is_set[node], set_value, drawn))

        new_cells = state._replace(x=x.at[node].set(value)).log_cells(problem)
        change = new_cells - cells
        moved = free[node] & accept(keys[4], change.sum(0) - ~walks * change[node])
        moved &= ~(walks & (is_discrete | is_set[node]))
        if bounds is not None:
            moved &= (bounds[0, node] <= value) & (value <= bounds[1, node])
        return x.at[node].set(jnp.where(moved, value, x[node])), jnp.where(moved, new_cells, cells)

    return lax.fori_loop(0, 2 * size, step, (state.x, state.log_cells(problem)))[0]
