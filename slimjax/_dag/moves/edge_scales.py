"""Propose the scale terms of an edge that is being reversed, before the rest of its equation."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from slimjax._dag.node import Likelihood, Nodes
from slimjax._dag.node_prior import NodePrior
from slimjax._dag.terms.layout import Terms
from slimjax._numerics.linalg import (
    inner_products,
    inverse_factor,
    masked_cholesky,
    matvec,
    row_sums,
    vecmat,
)
from slimjax._numerics.variates import log_student_t4, student_t4

_SCORING_STEPS = 5
# The noise's shape is not yet known, so a Student t stands in for it. Its score is bounded.
_FREEDOM = 8.0
_INFORMATION = 2 * _FREEDOM / (_FREEDOM + 3)


def propose_edge_scales(
    key: PRNGKeyArray,
    current: Nodes,
    fitted: Nodes,
    included: Bool[Array, "2 nodes terms"],
    sources: Int[Array, " nodes"],
    terms: Terms,
    likelihood: Likelihood,
    prior: NodePrior,
) -> tuple[Float[Array, "2 nodes columns"], Float[Array, "2 nodes"]]:
    """The scale coefficients of `current`, and new ones for the terms `included[1]`; and log q.

    Only those from each node's entry in `sources` are redrawn. `fitted` lacks them, and has the
    least-squares mean for each set of terms. q takes Fisher scoring steps on its residual, and
    spreads Student-t noise about the result.
    """
    assert prior.scale_basis is not None and likelihood.scale_design is not None
    count, columns = len(sources), jnp.asarray(terms.scale_edge_columns)[sources]
    cells, is_new = (np.arange(count)[:, None], columns), np.array([False, True])[:, None, None]

    def with_constant(values: Array, constant: float) -> Array:
        return jnp.insert(values, 0, constant, axis=-1)

    is_present = included[..., terms.term_of_scale_column][:, *cells]
    keep = with_constant(is_present, True)
    design = with_constant(likelihood.scale_design[columns].mT, 1).mT
    weighted = design * likelihood.counted[:, None]
    precision = with_constant(prior.scale_basis.precision[cells], 1e-3)
    information = _INFORMATION * inner_products(weighted, design)
    lower = masked_cholesky(information + precision[:, None] * jnp.eye(keep.shape[-1]), keep)
    root = inverse_factor(lower, keep)

    squares = likelihood.over_spread(likelihood.noise(fitted), fitted) ** 2
    size = jnp.maximum(likelihood.num_counted, 1)
    squares /= (row_sums(likelihood.counted * squares) / size + 1e-12)[..., None]

    def scoring_step(_: Array, mode: Array) -> Array:
        unit = squares * jnp.exp(-2 * vecmat(mode, design))
        score = matvec(weighted, (_FREEDOM + 1) * unit / (_FREEDOM + unit) - 1) - precision * mode
        return mode + vecmat(matvec(root, score), root)

    mode = lax.fori_loop(0, _SCORING_STEPS, scoring_step, jnp.zeros(keep.shape))[..., 1:]
    # Less their first row and column, the factors are those with the constant integrated out.
    lower, root = lower[..., 1:, 1:], root[..., 1:, 1:]
    old, fresh = current.scale_coefficients[cells], student_t4(key, columns.shape)
    noise = jnp.where(is_new, fresh, vecmat(old - mode, lower))
    log_noise = log_student_t4(noise) + jnp.log(jnp.diagonal(lower, 0, -2, -1))
    values = jnp.where(is_new, mode + vecmat(fresh, root), old)
    scales = jnp.stack([fitted.scale_coefficients] * 2).at[:, *cells].set(values)
    return scales, jnp.where(is_present, log_noise, 0).sum(-1)
