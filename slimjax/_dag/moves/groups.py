"""Moves on all the groups' terms at once. They act on different rows, so they are independent."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from slimjax._core.updates.shape_scores import expected_information
from slimjax._dag.moves.subjects import means_by, sums_by
from slimjax._dag.node import Likelihood, Nodes
from slimjax._dag.node_prior import LinkPrior, NodePrior
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._dag.terms.layout import Span
from slimjax._numerics.variates import Variates, log_student_t4

_SCORING_STEPS = 3
# The evidence is rough, so the odds of proposing a term stay within this many nats of even.
_MOST_LOG_ODDS = 4.0
_WALK = 2.0
# The information of a discrete cell on its predictor, roughly.
_DISCRETE_INFORMATION = 0.3


class Differences(NamedTuple):
    """A proposal for each node and group: no term, or Student-t noise about a `centre`."""

    log_odds: Array
    centre: Array
    deviation: Array

    @classmethod
    def of(
        cls, prior_odds: Array, estimate: Array, information: Array, variance: Array
    ) -> "Differences":
        """From a normal likelihood about `estimate`, and a normal prior of this `variance`."""
        precision = information + 1 / variance
        centre = estimate * information / precision
        log_evidence = (centre**2 * precision - jnp.log(precision * variance)) / 2
        log_odds = jnp.clip(prior_odds + log_evidence, -_MOST_LOG_ODDS, _MOST_LOG_ODDS)
        return cls(
            jnp.where(prior_odds == -jnp.inf, -jnp.inf, log_odds), centre, lax.rsqrt(precision)
        )

    def sample(self, variates: Variates) -> tuple[Array, Array]:
        shape = self.centre.shape
        included = variates.uniform(*shape) < jax.nn.sigmoid(self.log_odds)
        return included, included * (self.centre + self.deviation * variates.student_t4(*shape))

    def log_density(self, included: Array, values: Array) -> Array:
        noise = log_student_t4((values - self.centre) / self.deviation) - jnp.log(self.deviation)
        log_choice = jax.nn.log_sigmoid(jnp.where(included, self.log_odds, -self.log_odds))
        return log_choice + jnp.where(included, noise, 0)


def update_shifts(key: PRNGKeyArray, state: DagState, problem: DagProblem, span: Span) -> DagState:
    """Redraw every shift by `_metropolis`, from Fisher scoring on its group's rows.

    A discrete node's are proposed blindly. A categorical one's wait for `update_discrete`.
    """
    start_key, key = random.split(key)
    (kind, terms, columns), nodes = span, state.nodes
    likelihood, slab = state.likelihood(problem), state.slab(problem)

    def at(included: Array, values: Array) -> Nodes:
        return nodes._replace(
            included=nodes.included.at[:, terms].set(included),
            coefficients=nodes.coefficients.at[:, columns].set(values),
        )

    def total(cells: Array) -> Array:
        return sums_by(cells, kind.group, kind.count)

    old = nodes.included[:, terms], nodes.coefficients[:, columns]
    noise, scale = likelihood.noise(at(old[0], 0 * old[1])), likelihood.noise_scale(nodes)
    weights = likelihood.counted / scale**2
    information = expected_information(likelihood.family, nodes.shape)[0][:, None] * total(weights)

    def scoring_step(_: Array, shift: Array) -> Array:
        score = likelihood.family.score(
            (noise - shift[:, kind.group]) / scale, nodes.shape[:, None]
        )
        return shift + total(weights * scale * score) / (information + 1 / nodes.scale**2)

    # The mean is the better start for a large shift, and zero for heavy tails.
    start = means_by(noise, kind.group, kind.count, weights) * random.bernoulli(start_key)
    estimate = lax.fori_loop(0, _SCORING_STEPS, scoring_step, start)
    links = _links(state, problem, terms)
    is_categorical = np.array(problem.kinds)[:, None] == "categorical"
    own = problem.is_discrete[:, None] * _DISCRETE_INFORMATION * total(problem.unset)

    def log_prior(included: Array, values: Array) -> Array:
        log_slab = slab.log_density(values / nodes.scale) - nodes.log_scale[:, None]
        return links.log_terms(included) + jnp.where(included, log_slab, 0)

    new = _metropolis(
        key,
        old,
        Differences.of(links.log_odds, estimate, information, 4 * nodes.scale**2),
        lax.rsqrt(information + own + 1 / nodes.scale**2),
        lambda *values: total(state._replace(nodes=at(*values)).log_cells(problem)),
        log_prior,
    )
    kept = (jnp.where(is_categorical, *pair) for pair in zip(old, new, strict=True))
    return state._replace(nodes=at(*kept))


def update_group_scales(
    key: PRNGKeyArray, state: DagState, problem: DagProblem, span: Span
) -> DagState:
    """Redraw every change of scale by `_metropolis`, from Fisher scoring on its group's rows."""
    (kind, terms, columns), nodes, likelihood = span, state.nodes, state.likelihood(problem)

    def at(included: Array, values: Array) -> Nodes:
        return nodes._replace(
            included=nodes.included.at[:, terms].set(included),
            scale_coefficients=nodes.scale_coefficients.at[:, columns].set(values),
        )

    def total(cells: Array) -> Array:
        return sums_by(cells, kind.group, kind.count)

    old, size = (
        (nodes.included[:, terms], nodes.scale_coefficients[:, columns]),
        total(likelihood.counted),
    )
    unit = expected_information(likelihood.family, nodes.shape)[2][:, None]

    def scoring_step(_: Array, values: Array) -> Array:
        # The logarithm makes the step exact for normal and Laplace noise.
        score = total(likelihood.scale_score(at(old[0], values))) / jnp.maximum(size, 1)
        return values + jnp.log(jnp.maximum(1 + score, 0.1)) / jnp.maximum(unit, 1)

    estimate = lax.fori_loop(0, _SCORING_STEPS, scoring_step, jnp.zeros_like(old[1]))
    links, variance = _links(state, problem, terms), kind.variances(problem.prior)[..., 0].T

    def log_prior(included: Array, values: Array) -> Array:
        normal = -(values**2 / variance + jnp.log(2 * np.pi * variance)) / 2
        return links.log_terms(included) + jnp.where(included, normal, 0)

    proposal = Differences.of(links.log_odds, estimate, unit * size, variance)
    new = _metropolis(
        key,
        old,
        proposal,
        proposal.deviation,
        lambda *values: total(likelihood.log_cells(at(*values))),
        log_prior,
    )
    return state.with_continuous(at(*new), problem)


def _links(state: DagState, problem: DagProblem, terms: slice) -> LinkPrior:
    links = state.link_prior(problem, problem.allowed(state.order))
    return LinkPrior(links.log_present[:, terms], links.log_absent[:, terms])


def _metropolis(
    key: PRNGKeyArray,
    old: tuple[Array, Array],
    proposal: Differences,
    deviation: Array,
    log_likelihood: Callable[[Array, Array], Array],
    log_prior: Callable[[Array, Array], Array],
) -> tuple[Array, Array]:
    """For each node and group, an independence step from `proposal` and then a random walk.

    `old` holds the indicators and values. The proposal must not depend on them. The ratio is that
    of likelihood times prior, over that of the proposal in the first step.
    """

    def step(carry: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (included, values, log_target), (number, step_key) = carry, inputs
        variates = Variates(step_key, 4 * values.size)
        walked = values + (number == 2) * included * _WALK * deviation * variates.normal(
            *values.shape
        )
        drawn, is_drawn = proposal.sample(variates), number == 1
        new = jnp.where(is_drawn, drawn[0], included), jnp.where(is_drawn, drawn[1], walked)
        log_new = log_likelihood(*new) + log_prior(*new)
        log_back = proposal.log_density(included, values) - proposal.log_density(*new)
        moved = variates.accept(log_new - log_target + jnp.where(is_drawn, log_back, 0))
        pairs = zip((*new, log_new), carry, strict=True)
        return tuple(jnp.where(moved | (number == 0), *pair) for pair in pairs), None

    # The first step stays, and finds the present density. So the target is compiled once.
    inputs = jnp.arange(3), random.split(key, 3)
    return lax.scan(step, (*old, jnp.zeros_like(old[1])), inputs)[0][:2]


def redraw_group_scales(
    key: PRNGKeyArray,
    redraws: Bool[Array, "nodes 1"],
    included: Bool[Array, "2 nodes terms"],
    scales: Float[Array, "2 nodes columns"],
    fitted: Nodes,
    span: Span,
    likelihood: Likelihood,
    prior: NodePrior,
    links: LinkPrior,
) -> tuple[Bool[Array, "2 nodes terms"], Float[Array, "2 nodes columns"], Float[Array, "2 nodes"]]:
    """Give the reversed equations new changes of scale, for the nodes that `redraws`.

    `fitted` has the least-squares mean of each direction, and no such terms. Each group's estimate
    is the log of its mean absolute residual, less a baseline that most groups share.

    Returns
    -------
    `included` and `scales` with those terms; and for each direction, log q less their log odds.
    """
    assert prior.scale_basis is not None
    kind, terms, columns = span
    size = sums_by(likelihood.counted, kind.group, kind.count)
    spread = abs(likelihood.over_spread(likelihood.noise(fitted), fitted))
    level = jnp.log(means_by(spread, kind.group, kind.count, likelihood.counted) + 1e-6)
    # That estimate has a variance of 0.57 / rows for normal noise, and 1 / rows for Laplace.
    information, variance = 1.4 * size, 1 / prior.scale_basis.precision[:, columns]
    own = LinkPrior(links.log_present[:, terms], links.log_absent[:, terms])

    def about(baseline: Array) -> Differences:
        return Differences.of(own.log_odds, level - baseline, information, variance)

    def recentred(_: Array, baseline: Array) -> Array:
        weights = information * jax.nn.sigmoid(-about(baseline).log_odds) + 1e-6
        return (weights * level).sum(-1, keepdims=True) / weights.sum(-1, keepdims=True)

    middle = jnp.sort(level)[..., kind.count // 2, None]
    proposal = about(lax.fori_loop(0, _SCORING_STEPS, recentred, middle))
    present, values = proposal.sample(Variates(key, 2 * level.size))
    is_new = redraws & np.array([False, True])[:, None, None]
    present = jnp.where(is_new, present, included[..., terms])
    values = jnp.where(is_new, values, scales[..., columns])
    log_ratio = jnp.where(
        redraws, proposal.log_density(present, values) - own.log_terms(present), 0
    )
    return (
        included.at[..., terms].set(present),
        scales.at[..., columns].set(values),
        log_ratio.sum(-1),
    )


def update_activity(key: PRNGKeyArray, state: DagState, problem: DagProblem) -> DagState:
    """Gibbs draws of whether each edge is active, one source after another.

    Only the prior of the target's terms depends on it, so the odds are a ratio of that prior.
    """
    assert state.active is not None
    allowed, size = problem.allowed(state.order), state.terms.size

    def draw(active: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        source, threshold = inputs

        def log_prior(value: int) -> Array:
            links = state._replace(active=active.at[source].set(value)).link_prior(problem, allowed)
            return links.log_terms(state.nodes.included)

        log_odds = (log_prior(1) - log_prior(0)).sum(1)
        return active.at[source].set((log_odds > threshold).astype(active.dtype)), None

    inputs = jnp.arange(size), random.logistic(key, (size, size))
    return state._replace(active=lax.scan(draw, state.active, inputs)[0])
