"""A DAG chain's state, and the distributions that it sets."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from slimjax._core.prior import Prior, fixed_slab, learned_slab
from slimjax._core.problem import Sites
from slimjax._core.slab import Slab
from slimjax._core.sources import Sources
from slimjax._core.updates.sources import with_gaussian_share
from slimjax._dag.activity import with_activity, with_aims
from slimjax._dag.discrete import Discrete
from slimjax._dag.node import Likelihood, Nodes
from slimjax._dag.node_prior import BasisPrior, LinkPrior, NodePrior
from slimjax._dag.problem import DagProblem
from slimjax._dag.terms.layout import Span, Terms
from slimjax._dag.transform import Transforms
from slimjax._numerics.arrays import select
from slimjax._numerics.linalg import row_sums

_HYPERPARAMETERS = ("slab_location", "slab_rate", "gaussian_share", "active")


class DagState(NamedTuple):
    """The sites that the moves work on. u, η, τ, the slab's sides and υ are integrated out.

    `x` is what the equations describe: variables x rows, transformed, and with its missing values
    filled in. A site that the model lacks is None.
    """

    x: Array
    order: Array
    nodes: Nodes
    terms: Terms
    transforms: Transforms | None
    discrete: Discrete | None
    slab_location: Array | None
    slab_rate: Array | None
    gaussian_share: Array | None
    active: Array | None = None

    @classmethod
    def read(cls, z: Sites, problem: DagProblem) -> "DagState":
        x = (
            jnp.where(jnp.isnan(problem.x), z["imputed"], problem.x)
            if "imputed" in z
            else problem.x
        )
        order = z["order"] if problem.order is None else problem.order
        terms, transforms = problem.terms.read(z), problem.transforms_at(z)
        x = x.T if transforms is None else transforms.forward(x.T)
        discrete = Discrete.of(z, problem.columns)
        return cls(
            x, order, terms.nodes(z), terms, transforms, discrete, *map(z.get, _HYPERPARAMETERS)
        )

    def sites(self, problem: DagProblem) -> Sites:
        """The inverse of `read`."""
        optional = {name: getattr(self, name) for name in _HYPERPARAMETERS}
        optional["order"] = self.order if problem.order is None else None
        optional["imputed"] = self.untransformed(problem).T if problem.has_gaps else None
        optional["bend"] = None if self.transforms is None else self.transforms.bend
        if self.discrete is not None:
            optional |= self.discrete.sites(np.array(problem.kinds) == "categorical")
        return self.terms.sites(self.nodes) | {n: v for n, v in optional.items() if v is not None}

    def untransformed(self, problem: DagProblem) -> Array:
        """`x` on the scale of the data."""
        if not problem.has_gaps:
            return problem.x.T
        x = self.x if self.transforms is None else self.transforms.inverse(self.x)
        # Rounding can leave a censored value just outside its bounds.
        x = x if problem.bounds is None else jnp.clip(x, *problem.bounds)
        return jnp.where(jnp.isnan(problem.x.T), x, problem.x.T)

    def bounds(self, problem: DagProblem) -> Array | None:
        """Those of the censored and missing cells, on the scale of `x`."""
        if problem.bounds is None or self.transforms is None:
            return problem.bounds
        return self.transforms.forward(problem.bounds)

    def with_continuous(self, nodes: Nodes, problem: DagProblem) -> "DagState":
        """Take the continuous ones of `nodes`. Their moves are blind to a discrete node's cells."""
        if self.discrete is not None:
            nodes = select(jnp.asarray(problem.is_discrete), self.nodes, nodes)
        return self._replace(nodes=nodes)

    def discrete_cells(self, problem: DagProblem) -> Array:
        """The log probability of each discrete cell that was not set, and zero for the others."""
        assert self.discrete is not None
        predictors = self.discrete.predictors(self.nodes.coefficients, self.terms.design(self.x))
        return problem.unset * self.discrete.log_cells(self.x, predictors)

    def log_cells(self, problem: DagProblem) -> Array:
        """The log density of each cell of `x` that was not set."""
        cells = self.likelihood(problem).log_cells(self.nodes)
        return cells if self.discrete is None else cells + self.discrete_cells(problem)

    def log_likelihood(self, problem: DagProblem) -> Array:
        """The log density of all the cells that were not set, on the scale of the data."""
        total = row_sums(self.log_cells(problem)).sum()
        if self.transforms is None:
            return total
        log_slope = self.transforms.log_slope(self.untransformed(problem))
        return total + (problem.counted * log_slope).sum()

    def family(self, problem: DagProblem) -> Sources:
        return with_gaussian_share(problem.sources, self.gaussian_share, problem.prior)

    def slab(self, problem: DagProblem) -> Slab:
        if self.slab_location is None:
            return fixed_slab(problem.prior)
        return learned_slab(problem.prior, self.slab_location, self.slab_rate)

    def likelihood(self, problem: DagProblem) -> Likelihood:
        return self.terms.likelihood(self.x, problem.counted, self.family(problem))

    def node_prior(self, problem: DagProblem) -> NodePrior:
        log_shapes = jnp.log(self.family(problem).shape_probabilities)
        slab, terms, prior = self.slab(problem), self.terms, problem.prior
        basis = _basis_prior(terms.basis_spans, terms.term_of_column[terms.num_scalars :], prior)
        scale_basis = _basis_prior(terms.scale_spans, terms.term_of_scale_column, prior)
        return NodePrior(prior, slab, log_shapes, basis, scale_basis)

    def link_prior(self, problem: DagProblem, allowed: Array) -> LinkPrior:
        terms = with_aims(self.terms, problem, self.active)
        shares = [kind.probability(problem.prior) for kind in terms.kinds]
        probability = allowed * terms.per_term(shares, 1.0, (terms.size,))
        links = LinkPrior.of(jnp.where(problem.required, 1, probability))
        return links if self.active is None else with_activity(links, problem, self.active)

    def relative_weights(self) -> tuple[Array, Array]:
        """Targets x weights: which are included, and each in units of its target's noise scale."""
        weights = slice(1, self.terms.num_scalars)
        nodes = self.nodes
        return nodes.included[:, weights], nodes.coefficients[:, weights] / nodes.scale


def _basis_prior(spans: list[Span], term: np.ndarray, prior: Prior) -> BasisPrior | None:
    if not spans:
        return None
    variances = [span.kind.variances(prior).swapaxes(0, 1) for span in spans]
    return BasisPrior(1 / jnp.hstack([part.reshape(len(part), -1) for part in variances]), term)
