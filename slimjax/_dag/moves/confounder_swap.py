"""A hidden cause and the noise of one of its targets trade places.

The data stay as they are if the cause's other targets take the first one, and its parents, as
parents too (the paper's section on identifiability). So no other update crosses between the two
explanations. This one does, where all those edges are present.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from slimjax._core.prior import Prior
from slimjax._core.slab import Slab
from slimjax._core.sources import Sources
from slimjax._dag.moves.proposal import Mechanism, log_mechanism_prior
from slimjax._numerics.linalg import row_sums
from slimjax._numerics.variates import accept, categorical


class Hidden(NamedTuple):
    values: Float[Array, "hidden rows"]
    shape: Int[Array, " hidden"]


def trade_places(
    key: PRNGKeyArray,
    graph: Mechanism,
    hidden: Hidden,
    unit_noise: Float[Array, "variables rows"],
    may_trade: Bool[Array, " variables"],
    sources: Sources,
    hidden_sources: Sources,
    slab: Slab,
    prior: Prior,
) -> tuple[Mechanism, Hidden]:
    """`graph` is target x source, hidden causes last. υ, τ and the sides are integrated out."""
    cause_key, target_key, accept_key = random.split(key, 3)
    size = len(unit_noise)
    cause = random.randint(cause_key, (), 0, len(hidden.values))
    source, is_child = size + cause, graph.included[:, size + cause]
    first = categorical(target_key, jnp.where(is_child | ~is_child.any(), 0.0, -jnp.inf))
    others = is_child & (jnp.arange(size) != first)
    needed = graph.included[first].at[first].set(True)
    possible = (
        is_child[first] & may_trade[first] & ~(others[:, None] & needed & ~graph.included).any()
    )

    weight = jnp.where(possible, graph.weights[first, source], 1)
    sign, scale = jnp.sign(weight), jnp.sqrt(graph.noise_variance[first])
    ratio = jnp.where(others, graph.weights[:, source] / weight, 0)
    weights = graph.weights - ratio[:, None] * graph.weights[first].at[first].set(-1)
    weights = weights.at[:, source].set(sign * scale * (-ratio).at[first].set(1))
    shapes = jnp.stack([graph.shape[first], hidden.shape[cause]])
    new_shapes = shapes
    if type(sources) is type(hidden_sources):
        new_shapes = jnp.where(sign < 0, sources.mirrored(shapes), shapes)[::-1]
    proposal = Mechanism(
        graph.included,
        weights,
        graph.intercept - ratio * graph.intercept[first],
        graph.noise_variance.at[first].set(weight**2),
        graph.shape.at[first].set(new_shapes[0]),
    )

    def log_target(graph: Mechanism, shapes: Array, noise: Array, values: Array) -> Array:
        cells = sources.log_density(noise, shapes[0]) + hidden_sources.log_density(
            values, shapes[1]
        )
        return (
            row_sums(cells)
            + jax.vmap(log_mechanism_prior, (0, None, None))(graph, slab, prior).sum()
        )

    noise, values = unit_noise[first], hidden.values[cause]
    log_ratio = log_target(proposal, new_shapes, sign * values, sign * noise)
    log_ratio -= log_target(graph, shapes, noise, values)
    # The cells' Jacobian cancels the change of scale in their density. The prior is of log scales.
    log_ratio += (1 + others.sum()) * jnp.log(scale / jnp.abs(weight))
    moved = possible & accept(accept_key, log_ratio)
    traded = Hidden(
        hidden.values.at[cause].set(sign * noise), hidden.shape.at[cause].set(new_shapes[1])
    )
    return jax.tree.map(
        lambda new, old: jnp.where(moved, new, old), (proposal, traded), (graph, hidden)
    )
