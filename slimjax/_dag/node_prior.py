"""The prior on a node's parameters, with u, η, τ and the slab's sides integrated out."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from slimjax._core.prior import Prior, intercept_prior, signal_variance_prior
from slimjax._core.slab import Slab
from slimjax._dag.node import Nodes


class LinkPrior(NamedTuple):
    """Targets x terms: the log probability that a term is in its node, and that it is not."""

    log_present: Array
    log_absent: Array

    @classmethod
    def of(cls, probability: Array) -> "LinkPrior":
        return cls(jnp.log(probability), jnp.log1p(-probability))

    @property
    def log_odds(self) -> Array:
        return self.log_present - self.log_absent

    def log_terms(self, included: Array) -> Array:
        return jnp.where(included, self.log_present, self.log_absent)


class BasisPrior(NamedTuple):
    """Normal coefficients of mean zero, for the columns after the weights or for the scale's.

    `precision` is targets x those columns, and `term` is the term that each belongs to.
    """

    precision: Array
    term: np.ndarray

    def of(self, targets: Array) -> "BasisPrior":
        return self._replace(precision=self.precision[targets])

    def log_density(self, included: Array, coefficients: Array) -> Array:
        squares = self.precision * coefficients[..., -len(self.term) :] ** 2
        normal = (jnp.log(self.precision / (2 * np.pi)) - squares) / 2
        return jnp.where(included[..., self.term], normal, 0).sum(-1)


class LevelPrior(NamedTuple):
    """The normal prior of subjects' levels that follow the coefficients: see `moves/subjects.py`.

    The levels are the `totals` (targets x subjects) less the leading coefficients times the `means`
    (columns x subjects). `variance` has an entry for each target.
    """

    totals: Array
    means: Array
    variance: Array

    def of(self, targets: Array) -> "LevelPrior":
        return self._replace(totals=self.totals[targets], variance=self.variance[targets])

    def levels(self, nodes: Nodes) -> Array:
        return self.totals - nodes.coefficients[..., : len(self.means)] @ self.means

    def log_density(self, nodes: Nodes) -> Array:
        return -(self.levels(nodes) ** 2).sum(-1) / (2 * self.variance)


class NodePrior(NamedTuple):
    """A density of the included coefficients, the log scale and the shape, up to a constant."""

    prior: Prior
    slab: Slab
    log_shapes: Array
    basis: BasisPrior | None = None
    scale_basis: BasisPrior | None = None
    levels: LevelPrior | None = None

    def of(self, targets: Array) -> "NodePrior":
        basis, scales = (part and part.of(targets) for part in (self.basis, self.scale_basis))
        levels = self.levels and self.levels.of(targets)
        return self._replace(basis=basis, scale_basis=scales, levels=levels)

    def leading(self) -> "NodePrior":
        """For nodes that have only their intercept and weights."""
        return self._replace(basis=None, scale_basis=None)

    def log_weights(self, nodes: Nodes) -> Array:
        """The log prior of each weight (... x weights), which is σ times a draw from the slab."""
        end = nodes.coefficients.shape[-1] if self.basis is None else int(self.basis.term[0])
        relative = nodes.coefficients[..., 1:end] / nodes.scale
        log_density = self.slab.log_density(relative) - nodes.log_scale[..., None]
        return jnp.where(nodes.included[..., 1:end], log_density, 0)

    def log_density(self, nodes: Nodes) -> Array:
        variance = signal_variance_prior(self.prior)
        total = (
            self.log_weights(nodes).sum(-1)
            - (nodes.coefficients[..., 0] / intercept_prior(self.prior).scale) ** 2 / 2
            # The gamma density of σ², times the Jacobian 2σ².
            + 2 * variance.concentration * nodes.log_scale
            - variance.rate * jnp.exp(2 * nodes.log_scale)
            + self.log_shapes[nodes.shape]
        )
        if self.basis is not None:
            total += self.basis.log_density(nodes.included, nodes.coefficients)
        if self.scale_basis is not None:
            total += self.scale_basis.log_density(nodes.included, nodes.scale_coefficients)
        return total if self.levels is None else total + self.levels.log_density(nodes)
