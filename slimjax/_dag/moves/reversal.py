"""Reverse the edge between two neighbours in the order, and redraw both their equations.

This is the new edge reversal move of Grzegorczyk and Husmeier (2008), for nodes whose parameters
cannot be integrated out, and with the two nodes' other parents dealt out between them.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from slimjax._dag.moves.discrete import Equations, redraw
from slimjax._dag.moves.edge_scales import EdgeScales, cells_of
from slimjax._dag.moves.groups import redraw_group_scales
from slimjax._dag.moves.proposal import NormalEquations, propose_nodes, term_evidence, term_slots
from slimjax._dag.node import Likelihood, Nodes
from slimjax._dag.node_prior import LinkPrior, NodePrior
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._dag.terms.layout import Terms
from slimjax._numerics.arrays import select
from slimjax._numerics.variates import Variates, student_t4

# Normal-noise evidence can be far off, so no assignment is proposed more rarely than this.
_LEAST_SHARE = 0.01
# An edge is seldom proposed with terms of several kinds.
_LOG_ODDS_OF_A_KIND = math.log(0.1)
# But an edge that runs the wrong way often needs a scale term beside its mean.
_LOG_ODDS_OF_A_SCALE, _LOG_ODDS_OF_A_LONE_SCALE = math.log(0.6), math.log(0.03)


def reverse_edges(
    key: PRNGKeyArray,
    ends: Int[Array, "2 pairs"],
    state: DagState,
    problem: DagProblem,
    likelihood: Likelihood,
    prior: NodePrior,
    links: LinkPrior,
) -> tuple[Equations, Bool[Array, " pairs"]]:
    """Propose `ends[1] -> ends[0]` in place of `ends[0] -> ends[1]`, and decide on each pair.

    Each other parent goes to the first end, the second or both, by its evidence. So their union
    stays the same, and the proposal q depends on nothing else. The acceptance ratio is that of an
    independence sampler: (p / q)(reversed) over (p / q)(as is), where p is the two nodes' density.
    The edge's own scale terms are proposed first, and the rest given those. So are the groups'
    scale terms, half of the time. Other scale terms stay. A discrete end takes its proposal from
    `redraw`.

    Returns
    -------
    The proposed equations of all first ends and then all second ends, and the decisions.
    """
    own_key, nodes_key = random.split(key)
    if state.discrete is not None:
        discrete_key, nodes_key = random.split(nodes_key)
    nodes, terms = state.nodes, state.terms
    num_pairs, num_terms = ends.shape[1], nodes.included.shape[1]
    forms = _edge_forms(terms)
    log_forms = _log_form(terms, forms & (terms.variable_of_term == 0))
    variates = Variates(own_key, num_pairs * (4 * num_terms + len(forms) + 1))
    targets, partners = ends.ravel(), ends[::-1].ravel()
    current, likelihood, prior = nodes.of(targets), likelihood.of(targets), prior.of(targets)
    links = LinkPrior(links.log_present[targets], links.log_absent[targets])

    def both_ends(values: Array) -> Array:
        return jnp.concatenate([values, values])

    # Axes are direction (as is, reversed) x end and pair x term.
    is_intercept = np.arange(num_terms) == 0
    is_edge, is_own = terms.variable_of_term == jnp.stack([partners, targets])[..., None]
    is_child = np.repeat([[False, True], [True, False]], num_pairs, axis=1)[..., None]
    first, second = jnp.split(current.included, 2)
    shared = both_ends(first | second) & ~(is_edge | is_own | is_intercept)
    priority = shared * both_ends(1 + variates.uniform(num_pairs, num_terms))
    subset, has_slot = term_slots(terms, priority + 3 * is_edge + 4 * is_intercept)
    dealt = shared & has_slot
    available = dealt | is_intercept | (is_edge & is_child)

    others = current
    if terms.scale_spans:
        is_held = ~is_edge[:, terms.term_of_scale_column]
        if (by_group := terms.group_scales) is not None:
            coin_key, groups_key, nodes_key = random.split(nodes_key, 3)
            regroups = both_ends(random.bernoulli(coin_key, shape=(num_pairs, 1)))
            is_held = is_held.at[:, by_group.columns].set(~regroups)
        others = current._replace(scale_coefficients=current.scale_coefficients * is_held)
    equations = NormalEquations.of(subset, others, likelihood, prior)
    log_present = links.log_present + term_evidence(equations, available, terms, prior)
    log_shares = _assignment_shares(log_present, links.log_absent)
    number = variates.categorical(log_shares[1]) + 1
    is_barred = (forms & (is_edge & (links.log_present == -jnp.inf))[:, None]).any(2)
    log_forms = jnp.where(is_barred, -jnp.inf, log_forms)
    form = forms[variates.categorical(log_forms[:num_pairs])]
    new = jnp.where(dealt, jnp.concatenate([number % 2 == 1, number >= 2]), current.included)
    new = jnp.where(is_edge | is_own, is_edge & is_child[1] & both_ends(form), new)
    included = jnp.stack([current.included, new])

    scales = None
    if terms.scale_spans:
        scales_key, nodes_key = random.split(nodes_key)
        slots = equations.solution(subset.take(included[..., terms.term_of_column]))
        fitted = others._replace(coefficients=subset.put(slots, current.coefficients))
        scales, log_scales_proposal = jnp.stack([current.scale_coefficients] * 2), jnp.zeros(())
        if terms.has_scale_edges:
            scales, log_scales_proposal = _propose_edge_scales(
                scales_key, current, fitted, included, partners, terms, likelihood, prior
            )
        if by_group is not None:
            included, scales, log_own = redraw_group_scales(
                groups_key, regroups, included, scales, fitted, by_group, likelihood, prior, links
            )
            log_scales_proposal += log_own
        likelihood = likelihood.holding_spread(current._replace(scale_coefficients=scales))
        equations = NormalEquations.of(subset, current, likelihood, prior)
    both, log_proposal = propose_nodes(
        nodes_key, current, included, equations, terms, likelihood, prior
    )
    if scales is not None:
        both = both._replace(scale_coefficients=scales)
        log_proposal += log_scales_proposal
    log_weight = likelihood.log_density(both) + prior.log_density(both) - log_proposal
    proposed = Equations.of(state).take(targets)._replace(nodes=both.of(1))
    if state.discrete is not None:
        is_discrete = jnp.asarray(problem.is_discrete)[targets]
        redrawn, own_weight = redraw(discrete_key, targets, included, subset, state, problem)
        proposed = select(is_discrete, redrawn, proposed)
        log_weight = jnp.where(is_discrete, own_weight, log_weight)
    log_weight += jnp.where(available, links.log_terms(included), 0).sum(2)
    if len(forms) > 1:
        log_total = jnp.where(is_child[..., 0], jax.nn.logsumexp(log_forms, 1), 0)
        log_weight -= _log_form(terms, included & is_edge) - log_total
    assignment = jnp.stack([first + 2 * second, number])[..., None] == np.arange(1, 4)
    log_deal = jnp.where(assignment & dealt[:num_pairs, :, None], log_shares, 0).sum((2, 3))
    before, after = log_weight.reshape(2, 2, num_pairs).sum(1) - log_deal
    return proposed, variates.accept(after - before)


def _propose_edge_scales(
    key: PRNGKeyArray,
    current: Nodes,
    fitted: Nodes,
    included: Bool[Array, "2 nodes terms"],
    partners: Int[Array, " nodes"],
    terms: Terms,
    likelihood: Likelihood,
    prior: NodePrior,
) -> tuple[Float[Array, "2 nodes columns"], Float[Array, "2 nodes"]]:
    """The scale coefficients of `current`, and the same with new ones for the edge; and log q.

    `fitted` has the least-squares mean of each direction, and no scale term for the edge.
    """
    cells = cells_of(jnp.asarray(terms.scale_edge_columns)[partners])
    fit = EdgeScales.fit(fitted, cells[1], likelihood, prior)
    is_present = included[..., terms.term_of_scale_column][:, *cells]
    drawn = fit.values(student_t4(key, cells[1].shape))[1] * is_present[1]
    scales = jnp.stack(
        [current.scale_coefficients, current.scale_coefficients.at[cells].set(drawn)]
    )
    return scales, fit.log_density(scales[:, *cells], is_present)


def _edge_forms(terms: Terms) -> Array:
    """Forms x terms: the terms of each set of kinds that an edge can be made of."""
    options = [(False, True) if kind.are_edges else (False,) for kind in terms.kinds]
    sets = [list(kinds) for kinds in itertools.product(*options) if any(kinds)]
    return jnp.asarray(np.array([terms.per_term(kinds, False) for kinds in sets]))


def _log_form(terms: Terms, edge: Array) -> Array:
    """The log weight with which an edge of these terms is proposed. It is zero for no edge."""
    if not terms.has_scale_edges:
        return _LOG_ODDS_OF_A_KIND * edge.sum(-1)
    num_means, num_scales = (edge & ~terms.feeds_scale).sum(-1), (edge & terms.feeds_scale).sum(-1)
    log_odds = jnp.where(num_means > 0, _LOG_ODDS_OF_A_SCALE, _LOG_ODDS_OF_A_LONE_SCALE)
    return _LOG_ODDS_OF_A_KIND * num_means + log_odds * num_scales


def _assignment_shares(log_present: Array, log_absent: Array) -> Array:
    """... x pairs x terms x (first end, second end, both), as log probabilities."""
    (first, second), absent = jnp.split(log_present, 2, -2), jnp.split(log_absent, 2, -2)
    scores = jnp.stack([first + absent[1], absent[0] + second, first + second], -1)
    shares = jax.nn.softmax(scores) + _LEAST_SHARE * (scores > -jnp.inf)
    return jnp.log(shares / shares.sum(-1, keepdims=True))
