"""Moves on discrete nodes, whose equations are redrawn whole from Laplace approximations."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from slimjax._core.families.columns import CATEGORICAL, FAMILIES, FAMILY_OF_KIND
from slimjax._core.families.laplace import Regression
from slimjax._core.prior import intercept_prior
from slimjax._dag.discrete import ODDS_VARIANCE, Discrete, odds_in_use
from slimjax._dag.moves.proposal import term_slots
from slimjax._dag.node import Nodes
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._numerics import lapack
from slimjax._numerics.arrays import select
from slimjax._numerics.linalg import masked_cholesky, vecmat
from slimjax._numerics.subsets import Subset
from slimjax._numerics.variates import Variates

NEWTON_STEPS = 5
_FREEDOM = 12
# Of a sweep's tries at each node, all but the first add or delete a term.
_TRIES = 3


class Equations(NamedTuple):
    """All that a batch of nodes has of its own."""

    nodes: Nodes
    parameters: Any
    odds: Any

    @classmethod
    def of(cls, state: DagState) -> "Equations":
        discrete = state.discrete
        return cls(state.nodes, *((None, None) if discrete is None else discrete[1:3]))

    def take(self, targets: Any) -> "Equations":
        return jax.tree.map(lambda part: part[targets], self)

    def into(self, state: DagState) -> DagState:
        discrete = state.discrete and state.discrete._replace(
            parameters=self.parameters, odds=self.odds
        )
        return state._replace(nodes=self.nodes, discrete=discrete)


def update_discrete(key: PRNGKeyArray, state: DagState, problem: DagProblem) -> DagState:
    """Redraw each discrete node's equation by `redraw`: as it is, and with a term more or less.

    The term is chosen uniformly among the optional ones, so the choice is its own inverse.
    """
    targets = np.flatnonzero(problem.is_discrete)
    optional = problem.optional(state.order)[targets]
    links = state.link_prior(problem, problem.allowed(state.order))

    def attempt(equations: Equations, inputs: tuple[Array, Array]) -> tuple[Equations, None]:
        toggles, (own_key, redraw_key) = inputs
        variates, old = Variates(own_key, 2 * optional.size + len(targets)), equations.take(targets)
        chosen = variates.categorical(jnp.where(optional, 0.0, -jnp.inf))
        toggled = toggles & optional & (np.arange(optional.shape[1]) == chosen[:, None])
        included = jnp.stack([old.nodes.included, old.nodes.included ^ toggled])
        priority = included.any(0) * (1 + variates.uniform(*optional.shape)) + toggled
        subset, _ = term_slots(state.terms, priority.at[:, 0].set(4), 1)
        present = equations.into(state)
        new, log_weight = redraw(
            redraw_key, jnp.asarray(targets), included, subset, present, problem
        )
        log_weight += jnp.where(
            included, links.log_present[targets], links.log_absent[targets]
        ).sum(2)
        new = select(variates.accept(log_weight[1] - log_weight[0]), new, old)
        return jax.tree.map(lambda whole, part: whole.at[targets].set(part), equations, new), None

    inputs = jnp.arange(_TRIES) > 0, random.split(key, (_TRIES, 2))
    return lax.scan(attempt, Equations.of(state), inputs)[0].into(state)


def redraw(
    key: PRNGKeyArray,
    targets: Int[Array, " nodes"],
    included: Bool[Array, "2 nodes terms"],
    subset: Subset,
    state: DagState,
    problem: DagProblem,
) -> tuple[Equations, Float[Array, "2 nodes"]]:
    """Propose equations with the terms `included[1]`, for nodes that have `included[0]`.

    The proposal q is a multivariate Student t about the posterior's mode, as in Chib and Greenberg
    (1995). It covers the family's parameters and the coefficients in `subset`; the others stay.

    Returns
    -------
    The equations, and log(p / q) of the present and the new ones, where p is the likelihood times
    the prior given the terms. A continuous node stays as it is.
    """
    assert state.discrete is not None
    terms, prior, design = state.terms, state.node_prior(problem), state.terms.design(state.x)
    codes, unset = state.discrete.columns.codes(state.x), problem.unset
    everything = jnp.broadcast_to(jnp.arange(len(design)), (len(targets), len(design)))
    # The slab has no precision of its own, so a standard normal stands in for it.
    precision = jnp.ones((terms.size, terms.num_scalars))
    precision = precision.at[:, 0].set(1 / intercept_prior(problem.prior).variance)
    if prior.basis is not None:
        precision = jnp.hstack([precision, prior.basis.precision])

    def of_family(number: int, key: Array, target: Array, included: Array, slots: Array) -> Any:
        assert state.discrete is not None
        old, discrete = Equations.of(state).take(target), state.discrete.take(target)
        has_column = included[:, terms.term_of_column]
        weights = jnp.broadcast_to(unset[target], codes.shape[1:])
        cells = _Cells(codes[target], weights, design, slots, has_column[:, slots])
        propose = _categories if number == CATEGORICAL else partial(_one_output, number)
        both, log_weight = propose(key, old, discrete, cells, precision[target, slots])
        both = both._replace(nodes=both.nodes._replace(included=included))
        log_weight += prior.of(target).log_density(both.nodes)
        log_weight += discrete._replace(parameters=both.parameters, odds=both.odds).log_prior(
            has_column
        )
        return both.take(1), log_weight

    def unchanged(key: Array, target: Array, *_: Array) -> Any:
        return Equations.of(state).take(target), jnp.zeros(2)

    numbers = [FAMILY_OF_KIND[kind] for kind in problem.kinds]
    branches = {own: partial(of_family, own) if own else unchanged for own in sorted({*numbers})}
    branch = jnp.asarray([list(branches).index(own) for own in numbers])
    inputs = random.split(key, len(targets)), targets, included.swapaxes(0, 1)
    new, log_weight = lax.map(
        lambda own: lax.switch(branch[own[1]], list(branches.values()), *own),
        (*inputs, subset.take(everything)),
    )
    return new, log_weight.T


class _Cells(NamedTuple):
    """One node's data. `keep` is 2 x slots: which columns the present and new equations have."""

    codes: Array
    weights: Array
    design: Array
    slots: Array
    keep: Array

    def regression(self, number: int, held: Array, precision: Array, width: int) -> Regression:
        """`held` is outputs x columns, and zero in the slots."""
        design = self.design[self.slots] * self.keep[..., None]
        family, offset = FAMILIES[number], held @ self.design
        return Regression(family, self.codes, self.weights, design, precision, width, offset)


def _one_output(
    number: int, key: Array, old: Equations, discrete: Discrete, cells: _Cells, precision: Array
) -> tuple[Equations, Array]:
    """The present and new equations, with their log likelihoods less log q."""
    coefficients, width = old.nodes.coefficients, len(old.parameters)
    held = coefficients.at[cells.slots].set(0)
    regression = cells.regression(number, held[None], precision, width)
    values, log_weight = _independent(
        key, regression, coefficients[cells.slots], cells.keep, discrete
    )
    both = _with_slots(old, cells, values[:, :-width])
    return both._replace(parameters=values[:, -width:]), log_weight


def _categories(
    key: Array, old: Equations, discrete: Discrete, cells: _Cells, precision: Array
) -> tuple[Equations, Array]:
    """The same for a categorical node. Its coefficients only mark edges, and are drawn blindly."""
    odds_key, marks_key = random.split(key)
    (width, count), slots = old.odds.shape, cells.slots
    odds = jnp.pad(old.odds, ((0, 0), (0, len(cells.design) - count)))
    held = odds.at[:, slots].set(0)
    regression = cells.regression(CATEGORICAL, held, 0 * precision + 1 / ODDS_VARIANCE, width)
    keep = odds_in_use(discrete.columns, cells.keep).reshape(2, -1)
    values, log_weight = _independent(odds_key, regression, odds[:, slots].ravel(), keep, discrete)
    drawn, parameters = regression.split(values)
    odds = jnp.stack([odds, odds.at[:, slots].set(drawn[1])])[..., :count]

    marks = random.normal(marks_key, precision.shape) * lax.rsqrt(precision)
    marks = jnp.stack([old.nodes.coefficients[slots], marks]) * cells.keep
    log_marks = (jnp.log(precision / (2 * np.pi)) - precision * marks**2) / 2
    both = _with_slots(old, cells, marks)._replace(parameters=parameters, odds=odds)
    return both, log_weight - (log_marks * cells.keep).sum(1)


def _with_slots(old: Equations, cells: _Cells, values: Array) -> Equations:
    both = jax.tree.map(lambda part: jnp.stack([part, part]), old)
    coefficients = both.nodes.coefficients.at[:, cells.slots].set(values)
    return both._replace(nodes=both.nodes._replace(coefficients=coefficients))


def _independent(
    key: Array, regression: Regression, coefficients: Array, keep: Array, discrete: Discrete
) -> tuple[Array, Array]:
    """The present and new values of a regression, with their log likelihoods less log q."""
    unused = discrete.columns.unused
    mode = regression.mode(regression.start(unused), NEWTON_STEPS)
    keep = jnp.hstack([keep, jnp.broadcast_to(unused == 0, (2, len(unused)))])
    lower = masked_cholesky(mode.information, keep)
    normal = random.normal(key, (keep.shape[1] + _FREEDOM,))
    noise = keep[1] * normal[_FREEDOM:] * lax.rsqrt((normal[:_FREEDOM] ** 2).mean())
    new = mode.values[1] + lapack.solve_triangular(lower[1], noise, transposed=True)
    new = jnp.where(keep[1], new, jnp.append(0 * coefficients, unused))
    values = jnp.stack([jnp.append(coefficients, discrete.parameters), new])
    distance = (vecmat(keep * (values - mode.values), lower) ** 2).sum(1)
    log_proposal = log_student_t(distance, keep.sum(1)) + jnp.log(jnp.diagonal(lower, 0, 1, 2)).sum(
        1
    )
    return values, regression.log_likelihood(values) - log_proposal


def log_student_t(squared_distance: Array, dimension: Array) -> Array:
    """The log density of a standard multivariate Student t, up to a constant."""
    half = (_FREEDOM + dimension) / 2
    height = gammaln(half) - dimension / 2 * np.log(_FREEDOM * np.pi)
    return height - half * jnp.log1p(squared_distance / _FREEDOM)
