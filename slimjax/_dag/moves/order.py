"""Order moves: neighbours change places, and an edge between them is reversed."""

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, Int, PRNGKeyArray

from slimjax._core.prior import Prior
from slimjax._core.sources import Sources
from slimjax._dag.moves.proposal import Mechanism
from slimjax._dag.moves.reversal import EdgePrior, reverse_edge
from slimjax._numerics.permutations import pair_leaders, shuffle, shuffle_round, swap_neighbours

_MAX_PAIRS, _MAX_CURVED_PAIRS = 4, 1
# With many rows, reversals are dear and few directions are in doubt.
_ROWS_OVER_PAIRS = 40_000


def update_order(
    key: PRNGKeyArray,
    order: Int[Array, " variables"],
    graph: Mechanism,
    x: Float[Array, "columns rows"],
    counted: Float[Array, "variables #rows"],
    edge_prior: EdgePrior,
    sources: Sources,
    prior: Prior,
    num_rounds: int,
) -> tuple[Int[Array, " variables"], Mechanism]:
    """Shuffle the order around the edges; then, in rounds, swap pairs and try to reverse edges.

    `graph` holds every variable's mechanism, as target x term: the variables, any hidden causes
    (which stand outside the order), then any curves. Disjoint pairs of neighbours have independent
    conditionals, so a round moves all the even pairs, or all the odd ones.
    """
    shuffle_key, parity_key, rounds_key = random.split(key, 3)
    size = len(order)
    counted = jnp.broadcast_to(counted, (size, x.shape[1]))
    first_parity = random.randint(parity_key, (), 0, 2)
    has_curves = edge_prior.curve_variance is not None
    num_pairs = _MAX_CURVED_PAIRS if has_curves else _MAX_PAIRS
    num_pairs = min(num_pairs, size // 2, max(1, _ROWS_OVER_PAIRS // x.shape[1]))

    def by_variable(terms: Array) -> Array:
        """Source x target: the straight term plus the curve, or of booleans, either."""
        return terms[:size] + terms[-size:] if has_curves else terms[:size]

    def free_swap_ratio(graph: Mechanism) -> Array:
        blocked = by_variable(graph.included.T) | edge_prior.before
        log_absent = by_variable(edge_prior.log_absent)
        return jnp.where(blocked, -jnp.inf, log_absent.T - log_absent)

    def one_round(number: Array, state: tuple[Array, Mechanism]) -> tuple[Array, Mechanism]:
        order, graph = state
        swap_key, choice_key, pairs_key = random.split(random.fold_in(rounds_key, number), 3)
        parity = (first_parity + number) % 2
        swap = shuffle_round(swap_key, order, free_swap_ratio(graph), parity)

        # A reversal leaves its pair joined and neighbours, so this choice is its own inverse.
        following = jnp.roll(order, -1)
        joined = pair_leaders(size, parity) & by_variable(graph.included.T)[order, following]
        joined &= ~edge_prior.before[order, following]
        priority = jnp.where(joined, random.uniform(choice_key, (size,)), -1)
        places = lax.top_k(priority, num_pairs)[1]
        pairs = jnp.column_stack([order[places], following[places]])

        def attempt(key: Array, pair: Array) -> tuple[Mechanism, Array]:
            return reverse_edge(key, pair, graph, x, counted, edge_prior, sources, prior)

        proposed, accepted = jax.vmap(attempt)(random.split(pairs_key, len(pairs)), pairs)
        accepted &= joined[places]
        targets = jnp.where(accepted[:, None], pairs, size)
        graph = jax.tree.map(
            lambda old, new: old.at[targets].set(new, mode="drop"), graph, proposed
        )
        return swap_neighbours(order, swap.at[places].max(accepted)), graph

    order = shuffle(shuffle_key, order, free_swap_ratio(graph), size)
    return lax.fori_loop(0, num_rounds, one_round, (order, graph))
