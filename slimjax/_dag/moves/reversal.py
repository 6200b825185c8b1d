"""Reverse the edge between two neighbours in the order, and redraw both their mechanisms.

A mechanism is a sum of terms: a straight one for each source, then, in a non-linear DAG, a curve
for each variable. Its indicators go by term, and its weights by column, of which a curve has one
for each feature.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from slimjax._core.prior import Prior
from slimjax._core.slab import Slab
from slimjax._core.sources import Sources
from slimjax._dag.moves.proposal import Mechanism, parent_evidence, regression, weigh_mechanism
from slimjax._numerics.variates import accept, categorical

MAX_SHARED_PARENTS, MAX_SHARED_CURVES = 12, 3
"""An edge is reversed only while its two ends have at most this many other terms in all."""
# A parent goes to the first end, the second or both. The edge is straight, curved or both.
_ASSIGNMENTS = ((True, False), (False, True), (True, True))
_EDGE_SHARES = (0.35, 0.6, 0.05)
# Normal-noise evidence can be far off, so no assignment is proposed more rarely than this.
_LEAST_SHARE = 0.01


class EdgePrior(NamedTuple):
    """Term x target: log probabilities where the order allows an edge, and what must precede.

    `curve_variance` is each column's prior, as target x column; infinite for straight ones.
    """

    log_present: Float[Array, "terms variables"]
    log_absent: Float[Array, "terms variables"]
    before: Bool[Array, "variables variables"]
    slab: Slab
    curve_variance: Float[Array, "variables columns"] | None


class _Candidates(NamedTuple):
    """The terms of both ends: other parents that `is_parent` marks, and last the edge itself."""

    terms: Array
    is_parent: Array
    is_complete: Array
    columns: Array
    term_of_column: np.ndarray
    curves: np.ndarray


def reverse_edge(
    key: PRNGKeyArray,
    pair: Int[Array, " 2"],
    graph: Mechanism,
    x: Float[Array, "columns rows"],
    counted: Float[Array, "variables rows"],
    edge_prior: EdgePrior,
    sources: Sources,
    prior: Prior,
) -> tuple[Mechanism, Bool[Array, ""]]:
    """Propose `pair[1] -> pair[0]` in place of `pair[0] -> pair[1]`, and decide on it.

    Their other parents are dealt out anew between the two, so the union of those stays the same.
    Axes are direction (as is, reversed) x end x candidate.
    """
    deal_key, edge_key, mechanism_key, accept_key = random.split(key, 4)
    variance = edge_prior.curve_variance
    own = _candidates(pair, graph, has_curves=variance is not None)
    terms, columns, count = (
        (pair[:, None], own.terms),
        (pair[:, None], own.columns),
        len(own.is_parent),
    )
    precision = None if variance is None else 1 / variance[columns]
    data = jax.vmap(regression)(x[own.columns], x[pair], counted[pair], precision)

    is_target = jnp.array([[False, True], [True, False]])[..., None]
    is_edge = np.arange(own.terms.shape[1]) >= count
    available = jnp.where(is_edge, is_target, jnp.pad(own.is_parent, (0, int(is_edge.sum()))))
    log_present, log_absent = edge_prior.log_present.T[terms], edge_prior.log_absent.T[terms]
    evidence_of_end = partial(parent_evidence, slab=edge_prior.slab, curves=own.curves)
    evidence = jax.vmap(jax.vmap(evidence_of_end), (None, 0))(
        data, available[..., own.term_of_column]
    )
    first_columns = np.searchsorted(own.term_of_column, np.arange(len(is_edge)))
    log_odds = evidence[..., first_columns] + log_present
    log_shares = _assignment_shares(log_odds[..., :count], log_absent[:, :count])

    old = graph.included[terms] & available[0]
    choice = jnp.stack([_number(old[:, :count]), categorical(deal_key, log_shares[:, 1])])
    dealt = jnp.array(_ASSIGNMENTS)[choice].transpose(0, 2, 1)
    log_deal = jnp.where(own.is_parent, jnp.take_along_axis(log_shares, choice[None], 0)[0], 0).sum(
        1
    )
    edge = is_target
    if variance is not None:
        log_forms = jnp.log(jnp.array(_EDGE_SHARES))
        form = jnp.stack([_number(old[1, count:]), categorical(edge_key, log_forms)])
        edge, log_deal = (
            is_target & jnp.array(_ASSIGNMENTS)[form][:, None],
            log_deal + log_forms[form],
        )
    included = jnp.concatenate([dealt, edge], 2) & available
    log_links = jnp.where(available, jnp.where(included, log_present, log_absent), 0)

    def weigh(key: Array, included: Array, redraw: Array) -> tuple[Mechanism, Array]:
        weights = jnp.where(included, graph.weights[columns], 0)
        given = Mechanism(included, weights, *(part[pair] for part in graph[2:]))
        weigh_end = partial(weigh_mechanism, sources=sources, slab=edge_prior.slab, prior=prior)
        return jax.vmap(weigh_end, (0, 0, None, 0))(random.split(key), given, redraw, data)

    both, log_weight = jax.vmap(weigh, (None, 0, 0))(
        mechanism_key, included[..., own.term_of_column], jnp.array([False, True])
    )
    before, after = log_weight.sum(1) + log_links.sum((1, 2)) - log_deal
    accepted = accept(accept_key, after - before) & own.is_complete

    def in_full(values: Array, places: Array, kept: Array, like: Array) -> Array:
        index = (jnp.arange(2)[:, None], jnp.where(kept, places, like.shape[1]))
        return jnp.zeros_like(like[:2]).at[index].set(values, mode="drop")

    new = jax.tree.map(lambda part: part[1], both)
    return new._replace(
        included=in_full(included[1], own.terms, available[1], graph.included),
        weights=in_full(new.weights, own.columns, new.included, graph.weights),
    ), accepted


def _candidates(pair: Array, graph: Mechanism, has_curves: bool) -> _Candidates:
    size, num_terms = graph.included.shape
    num_straight = num_terms - size * has_curves
    width = (graph.weights.shape[1] - num_straight) // size
    starts = [0, num_straight] if has_curves else [0]
    shared = graph.included[pair].any(0).at[pair[0] + np.array(starts)].set(False)
    counts = [min(max(num_straight - 2, 1), MAX_SHARED_PARENTS), min(size - 2, MAX_SHARED_CURVES)]
    found = [
        lax.top_k(group.astype(float), count)
        for group, count in zip(jnp.split(shared, starts[1:]), counts, strict=False)
    ]
    parents = jnp.concatenate([start + top[1] for start, top in zip(starts, found, strict=True)])
    terms = jnp.hstack([jnp.stack([parents, parents]), pair[::-1, None] + np.array(starts)])
    is_parent = jnp.concatenate([top[0] > 0 for top in found])

    is_curve = np.append(np.arange(len(parents)) >= counts[0], np.array(starts) > 0)
    term_of_column = np.repeat(np.arange(len(is_curve)), np.where(is_curve, width, 1))
    offset = np.arange(len(term_of_column)) - np.searchsorted(term_of_column, term_of_column)
    first = jnp.where(is_curve, num_straight + (terms - num_straight) * width, terms)
    curves = np.flatnonzero(is_curve[term_of_column]).reshape(is_curve.sum(), width)
    return _Candidates(
        terms,
        is_parent,
        is_parent.sum() == shared.sum(),
        first[:, term_of_column] + offset,
        term_of_column,
        curves,
    )


def _number(assignment: Array) -> Array:
    """Its place among the assignments."""
    return assignment[0] + 2 * assignment[1] - 1


def _assignment_shares(log_present: Array, log_absent: Array) -> Array:
    """Assignment x direction x parent, as log probabilities."""
    takes = jnp.array(_ASSIGNMENTS)[:, None, :, None]
    scores = jnp.where(takes, log_present, log_absent).sum(2)
    shares = jax.nn.softmax(scores, axis=0) + _LEAST_SHARE * (scores > -jnp.inf)
    return jnp.log(shares / shares.sum(0))
