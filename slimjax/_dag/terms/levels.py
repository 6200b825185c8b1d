"""Levels: a categorical variable acts through an effect for each of its levels."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from slimjax._core.families.family import one_hot
from slimjax._core.prior import Prior, edge_density_prior, intercept_prior
from slimjax._core.problem import static
from slimjax._core.updates.regression import WeightPrior
from slimjax._dag.moves.curves import CurvePrior, Links, update_curves
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._dag.terms.kind import BasisKind

LEVEL_VARIANCE = 0.5
"""The prior variance of each level's effect."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Levels(BasisKind):
    """Edges from categorical variables, which have up to `num_levels` levels."""

    site_names: ClassVar = {"density": "level_density"}
    indicator_site, coefficient_site = "by_level", "level_effects"
    axes = ("source", "level")
    are_edges = True
    kept = ("level_effects",)
    effective_weights = 3
    barred_sources = ("continuous", "binary", "ordinal", "count")

    num_levels: int = static(default=2)

    @property
    def width(self) -> int:  # type: ignore[override]
        return self.num_levels

    def regressors(self, x: Any) -> Any:
        return one_hot(x.round(), self.width, x)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return 0 * self.regressors(x)

    def density_prior(self, prior: Prior) -> dist.Beta:
        return edge_density_prior(prior)

    def variances(self, prior: Prior) -> Array:
        return jnp.full((self.count, self.num_targets, self.width), LEVEL_VARIANCE)

    def required(self, problem: DagProblem) -> Array:
        return problem.knowledge.required.T

    def update_given_mixing(
        self, key: Array, state: DagState, mixing: Array, problem: DagProblem
    ) -> DagState:
        """Redraw some links as curves of one kind that have no weight: see `update_curves`."""
        nodes, size = state.nodes, self.num_targets
        kind, terms, columns = state.terms.span_of(type(self))
        zeros, variance = jnp.zeros((size, self.count)), intercept_prior(problem.prior).variance
        effects = nodes.coefficients[:, columns].reshape(size, self.count, -1)
        links, intercept = update_curves(
            key,
            Links(zeros > 0, zeros, nodes.included[:, terms], zeros.astype(int), effects),
            nodes.coefficients[:, 0],
            WeightPrior(zeros - jnp.inf, zeros, zeros + 1, jnp.asarray(variance, float)),
            CurvePrior(
                state.link_prior(problem, problem.allowed(state.order)).log_odds[:, terms],
                self.variances(problem.prior)[0, :1],
            ),
            kind.regressors(state.x),
            *state.likelihood(problem).given_mixing(nodes, mixing),
            problem.kinds.count("categorical"),
        )
        coefficients = nodes.coefficients.at[:, 0].set(intercept)
        nodes = nodes._replace(
            included=nodes.included.at[:, terms].set(links.curved),
            coefficients=coefficients.at[:, columns].set(links.curves.reshape(size, -1)),
        )
        return state.with_continuous(nodes, problem)
