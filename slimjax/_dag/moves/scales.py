"""Moves on each node's scale terms, which make a regression for the log scale of its noise."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from slimjax._core.updates.shape_scores import expected_information
from slimjax._dag.moves.nodes import Proposal, metropolis_steps
from slimjax._dag.moves.whitening import Whitening
from slimjax._dag.node import Likelihood, Nodes
from slimjax._dag.node_prior import LinkPrior, NodePrior
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._numerics.linalg import (
    inner_products,
    inverse_factor,
    masked_cholesky,
    matvec,
    row_sums,
    vecmat,
)
from slimjax._numerics.variates import Variates, log_student_t4

_NUM_STEPS, _DURATION, _CAUTIOUS_SHARE = 3, 1.7, 0.1
# A term of more standard errors than this is seldom put up for removal.
_DOUBTFUL = 8.0
_MOST_LOG_SHARE = 8.0


class ScaleRegression(NamedTuple):
    """The regressors of the log scale: a constant, for log σ, and then the scale design.

    `term` is the term of each. The constant has the intercept's, which is always included.
    `columns` are those of the scale design that take part. Their terms have one width.
    """

    design: Array
    gram: Array
    term: np.ndarray
    columns: slice

    @classmethod
    def of(cls, likelihood: Likelihood, prior: NodePrior, columns: slice) -> "ScaleRegression":
        assert likelihood.scale_design is not None and prior.scale_basis is not None
        design = jnp.vstack([likelihood.design[:1], likelihood.scale_design[columns]])
        gram = inner_products(design, design) / design.shape[1]
        return cls(design, gram, np.append(0, prior.scale_basis.term[columns]), columns)

    def values(self, nodes: Nodes) -> Array:
        return jnp.column_stack([nodes.log_scale, nodes.scale_coefficients[:, self.columns]])

    def at(self, nodes: Nodes, values: Array) -> Nodes:
        scales = nodes.scale_coefficients.at[:, self.columns].set(values[:, 1:])
        return nodes._replace(log_scale=values[:, 0], scale_coefficients=scales)


def update_scales(
    key: PRNGKeyArray, state: DagState, problem: DagProblem, columns: slice | None = None
) -> DagState:
    """Propose new scale terms for every node, and then new coefficients. The mean stays.

    Only the `columns` of the scale design move: by default, all but the groups'.
    """
    if columns is None:
        by_group = state.terms.group_scales
        columns = slice(by_group.columns.start if by_group else None)
    count, nodes, whole = state.terms.num_scalars, state.nodes, state.likelihood(problem)
    likelihood = whole.leading(count, nodes)._replace(scale_design=whole.scale_design)
    prior = state.node_prior(problem)._replace(basis=None)
    links = state.link_prior(problem, problem.allowed(state.order))
    shared = (likelihood, ScaleRegression.of(likelihood, prior, columns), prior)
    tries: dict[Proposal, int] = {
        partial(propose_scale_terms, *shared, links): 1,
        partial(propose_scale_coefficients, *shared): 1,
    }
    # The weights stay with the nodes, since their prior depends on σ.
    start = nodes._replace(coefficients=nodes.coefficients[:, :count])
    end = metropolis_steps(key, start, tries, likelihood, prior, links)
    return state.with_continuous(end._replace(coefficients=nodes.coefficients), problem)


def _information(likelihood: Likelihood, nodes: Nodes) -> Array:
    """Each node's Fisher information on log σ."""
    return expected_information(likelihood.family, nodes.shape)[2] * likelihood.num_counted + 1


def propose_scale_terms(
    likelihood: Likelihood,
    regression: ScaleRegression,
    prior: NodePrior,
    links: LinkPrior,
    key: PRNGKeyArray,
    nodes: Nodes,
) -> tuple[Nodes, Float[Array, " nodes"]]:
    """Add, delete or swap a scale term, as `propose_parents` does a weight.

    A term's coefficients enter together, with Student-t noise about one scoring step from the base
    state. Log σ and the other terms make up for what they can of it, a shear whose Jacobian is one.

    Returns
    -------
    The proposal, and the log of q(new leaves) q(old enters) q(old values) over the same forwards.
    """
    assert prior.scale_basis is not None
    design, gram, term, _ = regression
    options = np.unique(term)
    blocks = np.arange(1, len(term)).reshape(len(options) - 1, -1)
    (size, _), width = nodes.included.shape, blocks.shape[1]
    variates = Variates(key, size * (2 * len(options) + len(term) + width))
    is_none, option_of_column = options == 0, np.searchsorted(options, term)
    log_odds = jnp.where(is_none, 0, links.log_odds[:, options])
    information, own_gram = (
        _information(likelihood, nodes),
        gram[blocks[..., None], blocks[:, None]],
    )
    precision = prior.scale_basis.precision[:, regression.columns].reshape(size, *blocks.shape)

    def with_none(values: Array) -> Array:
        return jnp.insert(values, 0, 0, axis=-1)

    def log_leaving(nodes: Nodes) -> Array:
        own = regression.values(nodes)[:, blocks]
        clarity = with_none(information[:, None] * (own * matvec(own_gram, own)).sum(-1))
        shares = nodes.included[:, options] / (1 + (clarity / _DOUBTFUL**2) ** 2)
        return jnp.log(shares / shares.sum(-1, keepdims=True))

    leaving = log_leaving(nodes)
    is_old = np.arange(len(options)) == variates.categorical(leaving)[:, None]
    rest = nodes.included[:, options] & (is_none | ~is_old)
    uniform = variates.uniform(size, len(term))
    whitening = Whitening.of(rest[:, option_of_column], uniform, gram, 1 / information)
    explained = whitening.explained(gram)

    def sheared(is_chosen: Array, values: Array) -> Array:
        own = with_none((is_chosen[:, 1:, None] * values).reshape(size, -1))
        return own - whitening.colour(matvec(explained, own), own)

    old = regression.values(nodes)[:, blocks]
    base = regression.values(nodes) - sheared(is_old, old)
    cells = likelihood.scale_score(regression.at(nodes, base))
    score = inner_products(cells, design)
    score = (score - vecmat(whitening.whiten(score), explained))[:, blocks]
    parts = jnp.moveaxis(explained[..., blocks], 1, 2)
    # While strong terms are lacking, a step by the expected information alone overshoots.
    curvature = ((information + row_sums(cells**2)) / 2)[:, None, None, None] * (
        own_gram - parts.mT @ parts
    )
    keep = jnp.ones(precision.shape, bool)
    lower = masked_cholesky(curvature + precision[..., None] * np.eye(width), keep)
    root, log_diagonal = inverse_factor(lower, keep), jnp.log(jnp.diagonal(lower, 0, -2, -1))
    whitened = matvec(root, score)
    log_evidence = ((whitened**2 + jnp.log(precision)) / 2 - log_diagonal).sum(-1)
    log_shares = log_odds + with_none(log_evidence)
    # Clear favourites share the proposals, so that one that is always refused cannot bar the rest.
    log_shares = jnp.minimum(log_shares, _MOST_LOG_SHARE)
    log_shares = jnp.where(rest & ~is_none, -jnp.inf, log_shares)

    choice = variates.categorical(jnp.where(is_old, -jnp.inf, log_shares))
    is_new, fresh = np.arange(len(options)) == choice[:, None], variates.student_t4(size, 1, width)
    present = rest | is_new
    values = base + sheared(is_new, vecmat(whitened + fresh, root))
    proposal = regression.at(nodes, jnp.where(present[:, option_of_column], values, 0))
    proposal = proposal._replace(included=nodes.included.at[:, options].set(present))

    # For the old term and the new one: q(it enters) q(its values) / q(it leaves).
    is_chosen = jnp.stack([is_old, is_new])
    noise = jnp.stack(jnp.broadcast_arrays(vecmat(old, lower) - whitened, fresh))
    log_choice = jax.nn.log_softmax(jnp.where(is_chosen[::-1], -jnp.inf, log_shares))
    log_choice += with_none((log_student_t4(noise) + log_diagonal).sum(-1))
    log_choice -= jnp.stack([leaving, log_leaving(proposal)])
    back, forth = jnp.where(is_chosen, log_choice, 0).sum(2)
    return proposal, jnp.where((is_old & is_new).any(1), -jnp.inf, back - forth)


def propose_scale_coefficients(
    likelihood: Likelihood,
    regression: ScaleRegression,
    prior: NodePrior,
    key: PRNGKeyArray,
    nodes: Nodes,
) -> tuple[Nodes, Float[Array, " nodes"]]:
    """Leapfrog steps for log σ and the scale coefficients, with their information as the mass.

    Returns
    -------
    The end of the trajectory, and the kinetic energy at its start less that at its end.
    """
    design, gram, term, _ = regression
    size, information = len(nodes.shape), _information(likelihood, nodes)
    variates = Variates(key, size * (2 * len(term) + 1))
    uniform = variates.uniform(size, len(term))
    # The priors add about three to the information on each coefficient.
    whitening = Whitening.of(nodes.included[:, term], uniform, gram, 3 / information)
    uniform = variates.uniform(size)
    length = jnp.minimum(1, uniform / _CAUTIOUS_SHARE) ** 2 * (0.85 + 0.3 * uniform)
    step = (length * _DURATION / _NUM_STEPS * lax.rsqrt(information))[:, None]

    def leapfrog(carry: tuple, shares: Array) -> tuple[tuple, None]:
        (values, momentum), (drift, kick) = carry, shares
        values += whitening.colour(drift * step * momentum, values)
        slope = inner_products(likelihood.scale_score(regression.at(nodes, values)), design)
        slope += jax.grad(lambda values: prior.log_density(regression.at(nodes, values)).sum())(
            values
        )
        return (values, momentum + kick * step * whitening.whiten(slope)), None

    start = variates.normal(*whitening.kept.shape) * whitening.kept
    shares = jnp.array([(0, 0.5), *[(1, 1)] * (_NUM_STEPS - 1), (1, 0.5)], gram.dtype)
    (values, end), _ = lax.scan(leapfrog, (regression.values(nodes), start), shares)
    return regression.at(nodes, values), (start**2 - end**2).sum(1) / 2
