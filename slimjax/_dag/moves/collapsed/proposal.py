"""Change a cause's weights or one shape, and keep what the data say of the covariances.

Those fix each node's least-squares coefficients and the size of what they leave. So the edges into
a target make up for the part of the cause that its parents carry, and its noise for the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from slimjax._core.updates.shape_walk import ShapeWalk
from slimjax._dag.moves.collapsed.compensation import Regressions
from slimjax._dag.moves.collapsed.likelihood import Explanation
from slimjax._dag.moves.collapsed.steps import Change, Step
from slimjax._numerics.arrays import select

# In units of the size of a target's noise and cause together.
_WALK, _FRESH, _TRADE = 0.12, 0.4, 0.3
_SEESAW = 0.25


class Visit(NamedTuple):
    """A cause's `column`, a `pair` of nodes, and regressions without and with an edge in that."""

    column: Array
    pair: Array
    unlinked: Regressions
    linked: Regressions


def propose(
    step: Step, old: Explanation, visit: Visit, walk: ShapeWalk
) -> tuple[Explanation, Array]:
    """A reversible jump (Green, 1995), and its log q(back) / q(forth) with the Jacobian.

    It works with sources that are centred and of size one, whatever their shape. There a node keeps
    σᵃ + sᵃ, for a random power a and the part s of the cause that its parents leave, which gives
    the Jacobian (σ / σ')ᵃ. Each of the cause's weights adds that of its change of units.
    """
    nodes, (column, pair, _, _) = old.nodes, visit
    edge, included = (pair[1], 1 + pair[0]), nodes.included[:, column]
    has_edge = nodes.included[edge]
    change, log_ratio = step.change(included[pair], has_edge)
    fits = select(has_edge | change.trades, visit.linked, visit.unlinked)

    # From here on a leading axis of two holds the old and the new.
    shapes, log_shapes_ratio = _shapes(step, change, jnp.append(nodes.shape[pair], old.shape), walk)
    log_units = walk.log_deviation + step.robustness * (walk.log_spread - walk.log_deviation)
    log_unit, centre = log_units[shapes], (step.centring * walk.mean)[shapes]
    weights = nodes.coefficients[:, column] * jnp.exp(log_unit[0, 2])
    log_scale = nodes.log_scale[pair] + log_unit[0, :2]
    slopes, left = fits.of_cause(weights)
    noise_part = jnp.exp(step.power * log_scale)
    cause_part = abs(weights * left)[pair] ** step.power
    size = (noise_part + cause_part) ** (1 / step.power)

    own, log_weights_ratio = _weights(step, change, weights[pair], included[pair], size)
    traded, log_trade_ratio = _trade(
        step, change, own[1], has_edge, nodes.coefficients[edge], slopes[edge], size[1]
    )
    own = own.at[1].set(jnp.where(change.trades, traded, own[1]))
    log_ratio += log_shapes_ratio + jnp.where(change.trades, log_trade_ratio, log_weights_ratio)
    new_weights = weights.at[pair].set(own)
    new_included = included.at[pair].set(included[pair] ^ (change.toggles > 0))

    new_slopes, new_left = fits.of_cause(new_weights)
    gain = cause_part - abs(new_weights * new_left)[pair] ** step.power
    new_log_scale = jnp.log(noise_part + gain) / step.power
    log_ratio += step.power * (log_scale - new_log_scale).sum()
    log_ratio += included.sum() * log_unit[0, 2] - new_included.sum() * log_unit[1, 2]
    coefficients = nodes.coefficients + weights[:, None] * slopes
    coefficients -= new_weights[:, None] * new_slopes

    # Back in the sources' own units, with the intercepts taking up their centres.
    weights = jnp.stack([weights, new_weights]) * jnp.exp(-log_unit[:, 2:])
    log_scale = jnp.stack([log_scale, new_log_scale]) - log_unit[:, :2]
    offsets = (weights * centre[:, 2:]).at[:, pair].add(jnp.exp(log_scale) * centre[:, :2])
    targets, columns = np.indices(coefficients.shape)
    is_traded = change.trades & (targets == edge[0]) & (columns == edge[1])
    terms = jnp.where(columns == column, new_included[:, None], nodes.included ^ is_traded)
    coefficients += (columns == 0) * (offsets[0] - offsets[1])[:, None]
    coefficients = jnp.where(columns == column, weights[1, :, None], coefficients)
    new = nodes._replace(
        included=terms,
        coefficients=jnp.where(terms, coefficients, 0),
        log_scale=nodes.log_scale.at[pair].set(log_scale[1]),
        shape=nodes.shape.at[pair].set(shapes[1, :2]),
    )
    return Explanation(new, shapes[1, 2]), log_ratio


def _shapes(step: Step, change: Change, shapes: Array, walk: ShapeWalk) -> tuple[Array, Array]:
    """The old and the new shapes of the two ends and the cause."""
    leaving, log_steps = shapes @ change.reshapes, jnp.asarray(walk.log_steps, float)
    entering = (log_steps[leaving] + step.shape_gumbel).argmax()
    log_ratio = log_steps[entering, leaving] - log_steps[leaving, entering]
    both = jnp.stack([shapes, jnp.where(change.reshapes, entering, shapes)])
    return both, jnp.where(change.reshapes.any(), log_ratio, 0)


def _weights(
    step: Step, change: Change, weights: Array, were_in: Array, size: Array
) -> tuple[Array, Array]:
    """The cause's new weights on the two ends. A trade leaves them for `_trade`."""
    walked = weights * jnp.exp(_SEESAW * change.seesaws * step.normal[0])
    walked += _WALK * size * change.walks * step.normal
    fresh, toggles = _FRESH * size * step.normal, (change.toggles > 0) & ~change.trades
    log_fresh = _log_normal(jnp.where(were_in, weights, fresh), _FRESH * size)
    log_ratio = (toggles * jnp.where(were_in, log_fresh, -log_fresh)).sum()
    return jnp.where(toggles, ~were_in * fresh, walked), log_ratio


def _trade(
    step: Step,
    change: Change,
    weight: Array,
    has_edge: Array,
    edge: Array,
    slope: Array,
    size: Array,
) -> tuple[Array, Array]:
    """The cause's new weight on the second end. The `edge` falls by `slope` times its rise.

    So a rise that takes the edge to zero deletes it, and a random one adds it. If the weight
    toggles too, nothing is random: all of it is traded.
    """
    is_whole = change.toggles[1] > 0
    rise = jnp.where(is_whole, -weight, _TRADE * size * step.normal[1])
    rise = jnp.where(has_edge, edge / slope, rise)
    log_ratio = jnp.where(is_whole, 0, _log_normal(rise, _TRADE * size)) - jnp.log(abs(slope))
    return weight + rise, jnp.where(has_edge, log_ratio, -log_ratio)


def _log_normal(value: Array, deviation: Array) -> Array:
    return -((value / deviation) ** 2) / 2 - jnp.log(np.sqrt(2 * np.pi) * deviation)
