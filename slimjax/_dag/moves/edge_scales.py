"""A fit of the scale terms from one source of each node, for moves that redraw a whole equation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from slimjax._dag.node import Likelihood, Nodes
from slimjax._dag.node_prior import NodePrior
from slimjax._numerics.linalg import (
    inner_products,
    inverse_factor,
    masked_cholesky,
    matvec,
    row_sums,
    vecmat,
)
from slimjax._numerics.variates import log_student_t4

_SCORING_STEPS = 5
# The noise's shape is not yet known, so a Student t stands in for it. Its score is bounded.
_FREEDOM = 8.0
_INFORMATION = 2 * _FREEDOM / (_FREEDOM + 3)


class EdgeScales(NamedTuple):
    """A proposal for some scale coefficients of each node: Student-t noise about their `mode`.

    `lower` is the Cholesky factor of their precision, and `root` its inverse. `log_evidence` is a
    rough log Bayes factor for having them.
    """

    mode: Array
    lower: Array
    root: Array
    log_evidence: Array

    @classmethod
    def fit(
        cls,
        fitted: Nodes,
        columns: Int[Array, "nodes features"],
        likelihood: Likelihood,
        prior: NodePrior,
    ) -> "EdgeScales":
        """Take Fisher scoring steps on the residual of `fitted`, whose own `columns` are zero."""
        assert prior.scale_basis is not None and likelihood.scale_design is not None
        design = jnp.insert(likelihood.scale_design[columns], 0, 1, axis=1)
        weighted = design * likelihood.counted[:, None]
        own_precision = jnp.take_along_axis(prior.scale_basis.precision, columns, 1)
        precision = jnp.insert(own_precision, 0, 1e-3, axis=1)
        information = _INFORMATION * inner_products(weighted, design)
        information += precision[:, None] * jnp.eye(precision.shape[1])
        keep = jnp.ones(precision.shape, bool)
        lower = masked_cholesky(information, keep)
        root = inverse_factor(lower, keep)

        squares = likelihood.over_spread(likelihood.noise(fitted), fitted) ** 2
        size = jnp.maximum(likelihood.num_counted, 1)
        squares /= (row_sums(likelihood.counted * squares) / size + 1e-12)[..., None]

        def scoring_step(_: Array, mode: Array) -> Array:
            unit = squares * jnp.exp(-2 * vecmat(mode, design))
            score = matvec(weighted, (_FREEDOM + 1) * unit / (_FREEDOM + unit) - 1)
            return mode + vecmat(matvec(root, score - precision * mode), root)

        start = jnp.zeros((*squares.shape[:-1], precision.shape[1]))
        mode = lax.fori_loop(0, _SCORING_STEPS, scoring_step, start)[..., 1:]
        # Less their first row and column, the factors are those with the constant integrated out.
        lower, root = lower[:, 1:, 1:], root[:, 1:, 1:]
        narrowing = jnp.diagonal(lower, 0, -2, -1) ** 2 / own_precision
        return cls(mode, lower, root, (vecmat(mode, lower) ** 2 - jnp.log(narrowing)).sum(-1) / 2)

    def noise(self, values: Array) -> Array:
        """The standard noise behind these coefficients."""
        return vecmat(values - self.mode, self.lower)

    def values(self, noise: Array) -> Array:
        return self.mode + vecmat(noise, self.root)

    def log_density(
        self, values: Array, is_present: Bool[Array, "*batch features"]
    ) -> Float[Array, "*batch"]:
        log_noise = log_student_t4(self.noise(values))
        log_noise += jnp.log(jnp.diagonal(self.lower, 0, -2, -1))
        return jnp.where(is_present, log_noise, 0).sum(-1)


def cells_of(columns: Int[Array, "nodes features"]) -> tuple[np.ndarray, Array]:
    """The index of each node's own columns."""
    return np.arange(len(columns))[:, None], columns
