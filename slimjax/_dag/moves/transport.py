"""Carry the nodes' parameters along when the values that they describe change.

Each parameter keeps its whitened distance from a best fit (Green, 2003): first one source's scale
terms, then the coefficients, then the intercept and σ. A fit depends only on what stays fixed or
has moved before it, so the map is triangular, and the same choices undo it.

A leading axis of two holds what belongs to the old values and to the new.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from slimjax._core.updates.shape_scores import fit_shapes
from slimjax._dag.moves.edge_scales import EdgeScales, cells_of
from slimjax._dag.moves.proposal import NormalEquations, term_slots
from slimjax._dag.node import Levelled, Likelihood, Nodes
from slimjax._dag.node_prior import LinkPrior, NodePrior
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._dag.terms.layout import Terms
from slimjax._numerics.linalg import inverse_factor, masked_cholesky, matvec, row_sums, vecmat
from slimjax._numerics.subsets import Subset
from slimjax._numerics.variates import Variates

MAX_MOVED_BASES = 1
_SHAPE_TEMPERING = 0.7
# The evidence is rough, so the odds of proposing a scale term stay within this many nats of even.
_MOST_LOG_ODDS = 2.5


class _Setting(NamedTuple):
    """What the stages share. `each(f, *arguments)` maps `f(likelihood, ...)` over old and new."""

    each: Callable[..., Any]
    terms: Terms
    prior: NodePrior
    links: LinkPrior
    subset: Subset
    keep: Array
    redraws: Array


def transport_nodes(
    key: PRNGKeyArray,
    x: Float[Array, "2 variables rows"],
    changed: Bool[Array, " variables"],
    redraws: Bool[Array, " variables"],
    state: DagState,
    problem: DagProblem,
) -> tuple[Nodes, Float[Array, " variables"]]:
    """Propose nodes for `x[1]` in place of the state's, which describe `x[0]`. The edges stay.

    A node's terms from a `changed` parent move before any others. One that `redraws` also draws
    its shape, and whether one of its parents has a scale term.

    Returns
    -------
    The nodes, and for each the log of p(new) q(back) / p(old) q(forth) with the Jacobian, where p
    is its likelihood times its prior.
    """
    choice_key, scales_key, noise_key = random.split(key, 3)
    terms, old, prior = state.terms, state.nodes, state.node_prior(problem)
    links, family = state.link_prior(problem, problem.allowed(state.order)), state.family(problem)
    designs = jax.vmap(terms.design)(x), jax.vmap(terms.scale_design)(x)

    def each(function: Callable[..., Any], *arguments: Any) -> Any:
        def one(design: Array, scale_design: Array | None, x: Array, *own: Any) -> Any:
            return function(Likelihood(design, x, problem.counted, family, scale_design), *own)

        return jax.vmap(one)(*designs, x, *arguments)

    uniform = random.uniform(choice_key, old.included.shape)
    is_urgent = changed[terms.variable_of_term] & (terms.variable_of_term >= 0)
    priority = (old.included * (1 + uniform + is_urgent)).at[:, 0].set(4)
    subset, _ = term_slots(terms, priority, MAX_MOVED_BASES)
    keep = subset.take(old.included[:, terms.term_of_column])
    setting = _Setting(each, terms, prior, links, subset, keep, redraws)

    new, log_ratio = old, jnp.zeros(len(changed))
    if terms.has_scale_edges:
        new, log_ratio = _move_scale_terms(scales_key, old, changed, setting)
    new, log_volume = _move_coefficients(old, new, setting)
    new, log_noise_ratio = _move_noise(noise_key, old, new, state.likelihood(problem), setting)
    both = _stacked(old, new)
    log_prior = prior.log_density(both) + links.log_terms(both.included).sum(2)
    log_ratio += row_sums(_change(each(Likelihood.log_cells, both))) + _change(log_prior)
    return new, log_ratio + log_volume + log_noise_ratio


def _move_scale_terms(
    key: PRNGKeyArray, old: Nodes, changed: Array, setting: _Setting
) -> tuple[Nodes, Array]:
    """Move, add or delete one parent's scale term. It may come or go only beside a mean term."""
    each, terms, prior, links, subset, keep, redraws = setting
    size, width = terms.scale_edge_columns.shape[0], terms.scale_spans[0].kind.width
    variates = Variates(key, size * (size + width + 1))
    is_parent = terms.by_variable(old.included)
    sources = (is_parent * (1 + changed + variates.uniform(size, size))).argmax(1)
    cells = cells_of(jnp.asarray(terms.scale_edge_columns[:, :width])[sources])
    rows, term = cells[0][:, 0], jnp.asarray(terms.term_of_scale_column)[cells[1][:, 0]]
    base = old._replace(scale_coefficients=old.scale_coefficients.at[cells].set(0))

    def fit(likelihood: Likelihood) -> EdgeScales:
        slots = NormalEquations.of(subset, base, likelihood, prior).solution(keep)
        fitted = base._replace(coefficients=subset.put(slots, base.coefficients))
        return EdgeScales.fit(fitted, cells[1], likelihood, prior)

    fits = each(fit)
    log_odds = links.log_odds[rows, term] + fits.log_evidence
    log_odds = jnp.clip(log_odds, -_MOST_LOG_ODDS, _MOST_LOG_ODDS)
    may_change = redraws & terms.by_variable(old.included & ~terms.feeds_scale)[rows, sources]
    was_present = old.included[rows, term]
    drawn = variates.uniform(size) < jax.nn.sigmoid(log_odds[1])
    present = jnp.stack([was_present, jnp.where(may_change, drawn, was_present)])

    # A term that stays keeps its noise, whose density then cancels and leaves the Jacobian.
    (before, after), old_values = _halves(fits), old.scale_coefficients[cells]
    fresh = variates.student_t4(size, width)
    values = after.values(jnp.where(was_present[:, None], before.noise(old_values), fresh))
    values *= present[1, :, None]
    log_proposal = fits.log_density(jnp.stack([old_values, values]), present[..., None])
    log_proposal += may_change * jax.nn.log_sigmoid(jnp.where(present, log_odds, -log_odds))
    new = old._replace(
        included=old.included.at[rows, term].set(present[1]),
        scale_coefficients=old.scale_coefficients.at[cells].set(values),
    )
    return new, -_change(log_proposal)


def _move_coefficients(old: Nodes, new: Nodes, setting: _Setting) -> tuple[Nodes, Array]:
    """Move the coefficients with their weighted least-squares fit. The intercept waits."""
    each, _, prior, _, subset, keep, _ = setting

    def fit(likelihood: Likelihood, nodes: Nodes) -> tuple[Array, Array, Array]:
        equations = NormalEquations.of(subset, nodes, likelihood, prior)
        lower = masked_cholesky(equations.gram, keep)
        root = inverse_factor(lower, keep)
        # Less their first row and column, the factors are those with the intercept integrated out.
        return vecmat(matvec(root, equations.cross), root)[:, 1:], lower[:, 1:, 1:], root[:, 1:, 1:]

    best, lower, root = each(fit, _stacked(old, new))
    slots = subset.take(old.coefficients)
    slots = slots.at[:, 1:].set(best[1] + vecmat(vecmat(slots[:, 1:] - best[0], lower[0]), root[1]))
    log_volume = -_change(jnp.log(jnp.diagonal(lower, 0, -2, -1))).sum(1)
    return new._replace(coefficients=subset.put(slots, old.coefficients)), log_volume


def _move_noise(
    key: PRNGKeyArray, old: Nodes, new: Nodes, cells: Likelihood, setting: _Setting
) -> tuple[Nodes, Array]:
    """Move the intercept and log σ with the fit of the shape, which may be drawn by its score."""

    def level(likelihood: Likelihood, nodes: Nodes) -> Levelled:
        return likelihood.levelled(likelihood.noise(nodes) + nodes.coefficients[:, :1], nodes)

    size, levelled = len(old.shape), setting.each(level, _stacked(old, new))
    values = levelled.values.reshape(2 * size, -1)
    fits = fit_shapes(values, jnp.tile(cells.counted, (2, 1)), cells.family)
    log_shares = jax.nn.log_softmax(
        _SHAPE_TEMPERING * fits.score + (1 - _SHAPE_TEMPERING) * setting.prior.log_shapes
    )
    shape = jnp.where(setting.redraws, random.categorical(key, log_shares[size:]), old.shape)
    picked = fits._replace(score=log_shares).of(jnp.append(old.shape, shape))
    picked = jax.tree.map(lambda part: part.reshape(2, size), picked)

    (before, after), (old_level, new_level) = _halves(picked), _halves(levelled)
    location = (old_level.location(old.coefficients[:, 0]) - before.location) / before.scale
    distance = before.uncertainty.whiten(location, old.log_scale - jnp.log(before.scale))
    shift, stretch = after.uncertainty.colour(*distance)
    intercept = new_level.intercept(after.location + after.scale * shift)
    new = new._replace(
        coefficients=new.coefficients.at[:, 0].set(intercept),
        log_scale=jnp.log(after.scale) + stretch,
        shape=shape,
    )
    unit = picked.scale * (1 if levelled.unit is None else levelled.unit)
    log_volume = picked.uncertainty.log_determinant + jnp.log(unit)
    return new, _change(log_volume - jnp.where(setting.redraws, picked.score, 0))


def _stacked(old: Nodes, new: Nodes) -> Nodes:
    return jax.tree.map(lambda *pair: jnp.stack(pair), old, new)


def _halves(both: Any) -> list[Any]:
    return [jax.tree.map(itemgetter(number), both) for number in range(2)]


def _change(both: Array) -> Array:
    return both[1] - both[0]
