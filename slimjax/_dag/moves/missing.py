"""Moves on a DAG's missing values, each given its own equation and its children's."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from slimjax._core.problem import Downstream
from slimjax._core.updates.downstream import accept_rows
from slimjax._core.updates.latents import update_latents
from slimjax._dag.moves.missing_rows import STEP_SIZES, by_row_density
from slimjax._dag.node import NormalCells
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._numerics.variates import accept, log_uniform


def update_missing_values(
    key: PRNGKeyArray,
    state: DagState,
    mixing: Shaped[Array, "variables rows"],
    problem: DagProblem,
    downstream: Downstream | None = None,
) -> DagState:
    """Draw missing and censored values given the mixing variables (Tanner and Wong, 1987).

    With linear edges this is a Gibbs draw by `update_latents`; otherwise see `_by_metropolis`,
    or `by_row_density` if there are discrete nodes. A series has `_in_windows` for the first, and
    `by_row_density` otherwise.
    Each works on the transformed values, whose density has no Jacobian.
    With `downstream` sites one value of each row is proposed so, and accepted by their ratio.
    """
    choice_key, values_key, accept_key = random.split(key, 3)
    x, terms, free = state.x, state.terms, jnp.isnan(problem.x.T)
    transforms = state.transforms
    if downstream is not None:
        chosen = (free + random.uniform(choice_key, free.shape)).argmax(0)
        free &= jnp.arange(len(x))[:, None] == chosen
        if terms.lags:
            # Rows can be decided on apart only if they share no equation.
            colours = jnp.arange(x.shape[1]) % (terms.lags + 1)
            free &= colours == random.randint(random.fold_in(choice_key, 1), (), 0, terms.lags + 1)
    cells = state.likelihood(problem).given_mixing(state.nodes, mixing)
    coefficients = state.nodes.coefficients[:, terms.edge_columns].swapaxes(0, 1)
    if state.discrete is not None or (terms.lags and not (terms.is_linear and transforms is None)):
        new = by_row_density(values_key, state, problem, free)
    elif terms.lags:
        new = _in_windows(values_key, state, mixing, problem, free)
    elif terms.is_linear and (transforms is None or problem.interventions is None):
        # A value that was set by intervention is standard normal.
        new = update_latents(
            values_key,
            x,
            coefficients[..., 0] - jnp.eye(len(x)),
            *cells,
            prior_mean=jnp.zeros_like(x),
            prior_precision=jnp.broadcast_to(1 - problem.counted, x.shape),
            free=free,
            bounds=state.bounds(problem),
        )
    else:
        new = _by_metropolis(values_key, state, problem, free, coefficients, cells)
    if downstream is not None:

        def of_transformed(rows: Array) -> Array:
            return downstream(rows if transforms is None else transforms.inverse(rows.T).T)

        new = accept_rows(accept_key, x.T, new.T, of_transformed).T
    return state._replace(x=new)


def _in_windows(
    key: PRNGKeyArray,
    state: DagState,
    mixing: Shaped[Array, "variables rows"],
    problem: DagProblem,
    free: Bool[Array, "variables rows"],
) -> Float[Array, "variables rows"]:
    """Gibbs draws in a linear series, where a cell enters the equations of L + 1 rows.

    Rows that lie a multiple of L + 1 apart share none, so they are drawn at once.
    """
    terms, nodes, (size, num_rows) = state.terms, state.nodes, state.x.shape
    period, lagged = terms.lags + 1, nodes.coefficients[:, terms.lagged_spans[0].columns]
    instant = nodes.coefficients[:, terms.spans[0].columns] - jnp.eye(size)
    effects = jnp.vstack([instant, *jnp.split(lagged, terms.lags, 1)]).T
    bounds = state.bounds(problem)

    def draw(colour: Array, x: Array) -> Array:
        rows = colour + jnp.arange(0, num_rows, period)

        def in_windows(values: Array) -> Array:
            windows = (rows + jnp.arange(period)[:, None]).ravel()
            taken = values.at[:, windows].get(mode="fill", fill_value=0)
            return taken.reshape(size, period, -1).swapaxes(0, 1).reshape(-1, len(rows))

        new = update_latents(
            random.fold_in(key, colour),
            x[:, rows],
            effects,
            *map(in_windows, state._replace(x=x).likelihood(problem).given_mixing(nodes, mixing)),
            prior_mean=jnp.zeros((size, len(rows))),
            prior_precision=(1 - problem.counted)[:, rows],
            free=free[:, rows] & (rows < num_rows),
            bounds=None if bounds is None else bounds[..., rows],
        )
        return x.at[:, rows].set(new, mode="drop")

    return lax.fori_loop(0, period, draw, state.x)


def _by_metropolis(
    key: PRNGKeyArray,
    state: DagState,
    problem: DagProblem,
    free: Bool[Array, "variables rows"],
    coefficients: Float[Array, "variables variables features"],
    cells: NormalCells,
) -> Float[Array, "variables rows"]:
    """Two Metropolis-Hastings steps for each variable, in all rows at once.

    One draws from the value's own equation, so its ratio is the children's likelihood, and it can
    reach another mode. The other is a random walk, for a value that its children hold tightly.
    `coefficients` is source x target. A cell of zero precision was set. It is standard normal
    before its transform, so it takes its steps there.
    """
    (size, num_rows), terms, nodes = state.x.shape, state.terms, state.nodes
    order_key, key = random.split(key)
    # In a random order the two steps are reversible, which a later correction may need.
    first, bounds = random.bernoulli(order_key).astype(int), state.bounds(problem)

    def step(number: Array, carry: tuple) -> tuple:
        x, residual, scaled = carry
        precision = cells.precision if scaled is None else scaled.precision
        size_key, noise_key, accept_key = random.split(random.fold_in(key, number), 3)
        node, walks = number // 2, (number + first) % 2
        old, is_set = x[node], precision[node] == 0
        transform = None if state.transforms is None else state.transforms.columns(node[None])
        set_value = old if transform is None else transform.inverse(old[None])[0]
        distance = jnp.where(is_set, set_value, residual[node])
        node_precision = jnp.where(is_set, 1, precision[node])
        noise = random.normal(noise_key, (num_rows,))
        step_size = log_uniform(size_key, (num_rows,), *STEP_SIZES)
        change = jnp.where(walks, step_size * noise, noise * lax.rsqrt(node_precision) - distance)
        log_ratio = -(walks * node_precision * change * (distance + change / 2))
        if transform is not None:
            change = jnp.where(is_set, transform.forward(set_value + change[None])[0] - old, change)

        effect = coefficients[node] @ (terms.edge_features(old + change) - terms.edge_features(old))
        if scaled is not None:
            features = terms.scale_edge_features(old + change) - terms.scale_edge_features(old)
            stretch = nodes.scale_coefficients[:, terms.scale_edge_columns][:, node] @ features
            stretched = scaled.stretched(stretch)
            effect += stretched.mean - scaled.mean
            log_ratio += _log_stretch_ratio(residual - effect, precision, stretch)
        log_ratio += (precision * effect * (residual - effect / 2)).sum(0)
        moved = free[node] & accept(accept_key, log_ratio)
        if bounds is not None:
            moved &= (bounds[0, node] <= old + change) & (old + change <= bounds[1, node])
        if scaled is not None:
            scaled = jax.tree.map(partial(jnp.where, moved), stretched, scaled)
        change *= moved
        return x.at[node].add(change), (residual - moved * effect).at[node].add(change), scaled

    scaled = None
    if terms.scale_spans:
        scaled = _Noise(state.likelihood(problem).noise(nodes) - cells.deviation, cells.precision)
    return lax.fori_loop(0, 2 * size, step, (state.x, cells.deviation, scaled))[0]


class _Noise(NamedTuple):
    """The normal that each cell's noise follows given its mixing variable."""

    mean: Array
    precision: Array

    def stretched(self, log_factor: Array) -> "_Noise":
        return _Noise(self.mean * jnp.exp(log_factor), self.precision * jnp.exp(-2 * log_factor))


def _log_stretch_ratio(deviation: Array, precision: Array, log_factor: Array) -> Array:
    """The change in each row's log density if its cells' standard deviations grow by a factor."""
    squares = precision * deviation**2 * jnp.expm1(-2 * log_factor)
    return -(squares / 2 + (precision > 0) * log_factor).sum(0)
