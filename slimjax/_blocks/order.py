"""Order moves: neighbours change places, and an edge between them is reversed."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from slimjax._blocks.mechanism import Mechanism, parent_evidence, regression, weigh_mechanism
from slimjax._numerics.permutations import pair_leaders, shuffle, shuffle_round, swap_neighbours
from slimjax._numerics.variates import accept, categorical
from slimjax.models._prior import Prior
from slimjax.models._slab import Slab
from slimjax.models._sources import Sources

MAX_SHARED_PARENTS = 12
"""An edge is reversed only while its two ends have at most this many other parents in all."""
_MAX_PAIRS = 4
# A parent goes to the first end, the second or both.
_ASSIGNMENTS = ((True, False), (False, True), (True, True))
# Normal-noise evidence can be far off, so no assignment is proposed more rarely than this.
_LEAST_SHARE = 0.01


class EdgePrior(NamedTuple):
    """Source x target: log probabilities where the order allows an edge, and what must precede."""

    log_present: Float[Array, "sources variables"]
    log_absent: Float[Array, "sources variables"]
    before: Bool[Array, "variables variables"]
    slab: Slab


def update_order(
    key: PRNGKeyArray,
    order: Int[Array, " variables"],
    graph: Mechanism,
    x: Float[Array, "sources rows"],
    counted: Float[Array, "variables #rows"],
    edge_prior: EdgePrior,
    sources: Sources,
    prior: Prior,
    num_rounds: int,
) -> tuple[Int[Array, " variables"], Mechanism]:
    """Shuffle the order around the edges; then, in rounds, swap pairs and try to reverse edges.

    `graph` holds every variable's mechanism, as target x source; sources after the variables are
    hidden causes, which stand outside the order. Disjoint pairs of neighbours have
    independent conditionals, so a round moves all the even pairs, or all the odd ones.
    """
    shuffle_key, parity_key, rounds_key = random.split(key, 3)
    size = len(order)
    counted = jnp.broadcast_to(counted, (size, x.shape[1]))
    first_parity = random.randint(parity_key, (), 0, 2)

    def free_swap_ratio(graph: Mechanism) -> Array:
        blocked = graph.included.T[:size] | edge_prior.before
        log_absent = edge_prior.log_absent[:size]
        return jnp.where(blocked, -jnp.inf, log_absent.T - log_absent)

    def one_round(number: Array, state: tuple[Array, Mechanism]) -> tuple[Array, Mechanism]:
        order, graph = state
        swap_key, choice_key, pairs_key = random.split(random.fold_in(rounds_key, number), 3)
        parity = (first_parity + number) % 2
        swap = shuffle_round(swap_key, order, free_swap_ratio(graph), parity)

        # A reversal leaves its pair joined and neighbours, so this choice is its own inverse.
        following = jnp.roll(order, -1)
        joined = pair_leaders(size, parity) & graph.included[following, order]
        joined &= ~edge_prior.before[order, following]
        priority = jnp.where(joined, random.uniform(choice_key, (size,)), -1)
        places = lax.top_k(priority, min(size // 2, _MAX_PAIRS))[1]
        pairs = jnp.column_stack([order[places], following[places]])

        def attempt(key: Array, pair: Array) -> tuple[Mechanism, Array]:
            return _reverse(key, pair, graph, x, counted, edge_prior, sources, prior)

        proposed, accepted = jax.vmap(attempt)(random.split(pairs_key, len(pairs)), pairs)
        accepted &= joined[places]
        targets = jnp.where(accepted[:, None], pairs, size)
        graph = jax.tree.map(
            lambda old, new: old.at[targets].set(new, mode="drop"), graph, proposed
        )
        return swap_neighbours(order, swap.at[places].max(accepted)), graph

    order = shuffle(shuffle_key, order, free_swap_ratio(graph), size)
    return lax.fori_loop(0, num_rounds, one_round, (order, graph))


def _reverse(
    key: Array,
    pair: Array,
    graph: Mechanism,
    x: Array,
    counted: Array,
    edge_prior: EdgePrior,
    sources: Sources,
    prior: Prior,
) -> tuple[Mechanism, Array]:
    """Propose `pair[1] -> pair[0]` in place of `pair[0] -> pair[1]`, and decide on it.

    Their other parents are dealt out anew between the two, so the union of those stays the same.
    Axes are direction (as is, reversed) x end x candidate; an end's last candidate is its partner.
    """
    deal_key, mechanism_key, accept_key = random.split(key, 3)
    size = len(x)
    shared = graph.included[pair].any(0).at[pair[0]].set(False)
    is_parent, parents = lax.top_k(shared.astype(float), min(max(size - 2, 1), MAX_SHARED_PARENTS))
    is_parent = is_parent > 0
    candidates = jnp.column_stack([jnp.stack([parents, parents]), pair[::-1]])
    cells = (pair[:, None], candidates)
    data = jax.vmap(regression)(x[candidates], x[pair], counted[pair])

    has_partner = jnp.array([[False, True], [True, False]])[..., None]
    available = jnp.concatenate([jnp.broadcast_to(is_parent, (2, 2, len(parents))), has_partner], 2)
    log_present, log_absent = edge_prior.log_present.T[cells], edge_prior.log_absent.T[cells]
    evidence = jax.vmap(jax.vmap(partial(parent_evidence, slab=edge_prior.slab)), (None, 0))(
        data, available
    )
    log_shares = _assignment_shares((evidence + log_present)[..., :-1], log_absent[:, :-1])

    old_included = graph.included[cells] & available[0]
    old_choice = old_included[0, :-1] + 2 * old_included[1, :-1] - 1
    choice = jnp.stack([old_choice, categorical(deal_key, log_shares[:, 1])])
    dealt = jnp.array(_ASSIGNMENTS)[choice].transpose(0, 2, 1)
    included = jnp.concatenate([dealt, has_partner], 2) & available
    log_deal = jnp.where(is_parent, jnp.take_along_axis(log_shares, choice[None], 0)[0], 0)
    log_links = jnp.where(available, jnp.where(included, log_present, log_absent), 0)

    def weigh(key: Array, included: Array, redraw: Array) -> tuple[Mechanism, Array]:
        weights = jnp.where(included, graph.weights[cells], 0)
        given = Mechanism(included, weights, *(part[pair] for part in graph[2:]))
        weigh_end = partial(weigh_mechanism, sources=sources, slab=edge_prior.slab, prior=prior)
        return jax.vmap(weigh_end, (0, 0, None, 0))(random.split(key), given, redraw, data)

    both, log_weight = jax.vmap(weigh, (None, 0, 0))(
        mechanism_key, included, jnp.array([False, True])
    )
    before, after = log_weight.sum(1) + log_links.sum((1, 2)) - log_deal.sum(1)
    accepted = accept(accept_key, after - before) & (shared.sum() <= len(parents))

    def in_full(values: Array) -> Array:
        full = jnp.zeros((2, size), values.dtype)
        return full.at[jnp.arange(2)[:, None], jnp.where(available[1], candidates, size)].set(
            values, mode="drop"
        )

    new = jax.tree.map(lambda part: part[1], both)
    return new._replace(included=in_full(new.included), weights=in_full(new.weights)), accepted


def _assignment_shares(log_present: Array, log_absent: Array) -> Array:
    """Assignment x direction x parent, as log probabilities."""
    takes = jnp.array(_ASSIGNMENTS)[:, None, :, None]
    scores = jnp.where(takes, log_present, log_absent).sum(2)
    shares = jax.nn.softmax(scores, axis=0) + _LEAST_SHARE * (scores > -jnp.inf)
    return jnp.log(shares / shares.sum(0))
