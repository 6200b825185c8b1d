"""What a chain's start needs where rows have a context: groups, subjects, covariates or a past.

The search sees what the context leaves unexplained. The context's own terms are fitted afterwards.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slimjax._dag.moves.subjects import means_by
from slimjax._dag.node import Nodes
from slimjax._dag.problem import DagProblem
from slimjax._dag.terms.layout import Terms
from slimjax._numerics.linalg import inverse_root
from slimjax._numerics.stepwise import stepwise_weights

_MAX_TERMS = 14
_RIDGE, _LEAST_VARIANCE = 1e-4, 0.01


def without_context(basis: Array, x: Array, problem: DagProblem) -> Array:
    """`basis` (... x rows) less its regression on the context, whose past comes from `x`."""
    columns = _columns(problem.terms)
    rows = basis.reshape(-1, x.shape[1])
    if not len(columns):
        return (
            basis if problem.terms.offset is None else _centred(rows, problem).reshape(basis.shape)
        )
    rows, context = _centred(rows, problem), _centred(_design(x, problem)[columns], problem)
    gram = context @ context.T
    gram += jnp.diag(_RIDGE * jnp.diagonal(gram) + _RIDGE)
    whitened = inverse_root(gram, jnp.ones(len(gram), bool)) @ context
    return (rows - rows @ whitened.T @ whitened).reshape(basis.shape)


def with_context(nodes: Nodes, x: Array, problem: DagProblem) -> tuple[Nodes, Terms]:
    """Add the context's terms by stepwise regression on what the edges leave; then the levels."""
    terms, (size, num_rows) = problem.terms, x.shape
    if not len(columns := _columns(terms)) and terms.offset is None:
        return nodes, terms
    design = _design(x, problem)
    if len(columns):
        noise = (x - nodes.linear_predictor(design)) * (problem.unset > 0)
        both = _centred(jnp.vstack([noise, design[columns]]), problem)
        search = partial(
            stepwise_weights,
            (both @ both.T)[None],
            max_size=max(1, min(len(columns), _MAX_TERMS, num_rows // 3)),
        )
        weights = jax.vmap(search)(
            jnp.zeros(size, int),
            jnp.arange(size),
            jnp.pad(problem.allowed(None)[:, columns], ((0, 0), (size, 0))),
            jnp.full(size, math.log(num_rows * len(columns)) / problem.row_shares.sum()),
        )[:, size:]
        nodes = nodes._replace(
            included=nodes.included.at[:, columns].set(weights != 0),
            coefficients=nodes.coefficients.at[:, columns].set(weights),
        )
    if (kind := terms.offset) is None:
        return nodes, terms
    noise = x - nodes.linear_predictor(design)
    levels = means_by(noise, kind.subject, kind.num_subjects, problem.counted)
    return nodes, with_levels(terms, (levels - levels.mean(1, keepdims=True)).T)


def with_levels(terms: Terms, levels: Array | None) -> Terms:
    """The terms with these levels of the subjects, or zeros, and a variance that suits them."""
    if terms.offset is None:
        return terms
    levels = jnp.asarray(
        terms.offset.zeros()["subject_levels"] if levels is None else levels, float
    )
    variance = (levels**2).mean(0) + _LEAST_VARIANCE
    return terms.read({"subject_levels": levels, "subject_variance": variance})


def _columns(terms: Terms) -> np.ndarray:
    """The weights whose regressors are given."""
    is_given = terms.per_term([bool(kind.given_names) for kind in terms.kinds], False)
    return np.flatnonzero(is_given[: terms.num_scalars])


def _design(x: Array, problem: DagProblem) -> Array:
    return with_levels(problem.terms, None).design(x)


def _centred(values: Array, problem: DagProblem) -> Array:
    """Columns x rows, less each subject's mean, and zero in the rows that have no density."""
    shares, kind = problem.row_shares, problem.terms.offset
    codes, count = (
        (jnp.zeros(len(shares), int), 1) if kind is None else (kind.subject, kind.num_subjects)
    )
    return (values - means_by(values, codes, count, shares)[:, codes]) * shares
