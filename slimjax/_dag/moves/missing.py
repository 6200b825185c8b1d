"""Moves on a DAG's missing values, each given its own equation and its children's."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from slimjax._core.problem import Downstream
from slimjax._core.updates.downstream import accept_rows
from slimjax._core.updates.latents import update_latents
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._numerics.variates import accept, log_uniform

_STEP_SIZES = (0.02, 2.0)


def update_missing_values(
    key: PRNGKeyArray,
    state: DagState,
    mixing: Shaped[Array, "variables rows"],
    problem: DagProblem,
    downstream: Downstream | None = None,
) -> DagState:
    """Draw the missing values given the mixing variables (Tanner and Wong, 1987).

    With linear edges this is a Gibbs draw by `update_latents`; otherwise see `_through_curves`.
    With `downstream` sites one value of each row is proposed so, and accepted by their ratio.
    """
    choice_key, values_key, accept_key = random.split(key, 3)
    x, terms, free = state.x, state.terms, jnp.isnan(problem.x.T)
    if downstream is not None:
        chosen = (free + random.uniform(choice_key, free.shape)).argmax(0)
        free &= jnp.arange(len(x))[:, None] == chosen
    cells = state.likelihood(problem).given_mixing(state.nodes, mixing)
    coefficients = state.nodes.coefficients[:, terms.edge_columns].swapaxes(0, 1)
    if terms.is_linear:
        # A value that was set by intervention is standard normal.
        new = update_latents(
            values_key,
            x,
            coefficients[..., 0] - jnp.eye(len(x)),
            *cells,
            prior_mean=jnp.zeros_like(x),
            prior_precision=jnp.broadcast_to(1 - problem.counted, x.shape),
            free=free,
        )
    else:
        new = _through_curves(values_key, x, free, terms.edge_features, coefficients, *cells)
    if downstream is not None:
        new = accept_rows(accept_key, x.T, new.T, downstream).T
    return state._replace(x=new)


def _through_curves(
    key: PRNGKeyArray,
    x: Float[Array, "variables rows"],
    free: Bool[Array, "variables rows"],
    features: Callable[[Array], Array],
    coefficients: Float[Array, "variables variables features"],
    residual: Float[Array, "variables rows"],
    precision: Float[Array, "variables rows"],
) -> Float[Array, "variables rows"]:
    """Two Metropolis-Hastings steps for each variable, in all rows at once.

    One draws from the value's own equation, so its ratio is the children's likelihood, and it can
    reach another mode. The other is a random walk, for a value that its children hold tightly.
    `coefficients` is source x target. A cell of zero `precision` was set, and is standard normal.
    """
    size, num_rows = x.shape
    order_key, key = random.split(key)
    # In a random order the two steps are reversible, which a later correction may need.
    first = random.bernoulli(order_key).astype(int)

    def step(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, residual = carry
        size_key, noise_key, accept_key = random.split(random.fold_in(key, number), 3)
        node, walks = number // 2, (number + first) % 2
        is_set = precision[node] == 0
        distance = jnp.where(is_set, x[node], residual[node])
        node_precision = jnp.where(is_set, 1, precision[node])
        noise = random.normal(noise_key, (num_rows,))
        step_size = log_uniform(size_key, (num_rows,), *_STEP_SIZES)
        change = jnp.where(walks, step_size * noise, noise * lax.rsqrt(node_precision) - distance)

        effect = coefficients[node] @ (features(x[node] + change) - features(x[node]))
        log_ratio = (precision * effect * (residual - effect / 2)).sum(0)
        log_ratio -= walks * node_precision * change * (distance + change / 2)
        moved = free[node] & accept(accept_key, log_ratio)
        return x.at[node].add(moved * change), (residual - moved * effect).at[node].add(
            moved * change
        )

    return lax.fori_loop(0, 2 * size, step, (x, residual))[0]
