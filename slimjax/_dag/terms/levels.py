"""Levels: a categorical variable acts through an effect for each of its levels."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from slimjax._core.declare import site
from slimjax._core.distributions import Gated
from slimjax._core.families.family import one_hot
from slimjax._core.prior import Prior, edge_density_prior, intercept_prior
from slimjax._core.problem import Sites, static
from slimjax._core.sources import Sources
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

    def variances(self) -> Array:
        return jnp.full((self.count, self.count, self.width), LEVEL_VARIANCE)

    def required(self, problem: DagProblem) -> Array:
        return problem.knowledge.required.T

    def declare(self, prior: Prior, family: Sources, optional: Array, required: Array) -> Sites:
        z = super().declare(prior, family, optional, required)
        axes = {"source": self.count, "target": self.count}
        present = Gated(dist.Bernoulli(z["level_density"]), optional.T, required.T)
        normal = dist.Normal(0, jnp.sqrt(self.variances()))
        normal = Gated(normal, site("by_level", present, **axes)[..., None])
        return z | {"level_effects": site("level_effects", normal, **axes, level=self.width)}

    def update_given_mixing(
        self, key: Array, state: DagState, mixing: Array, problem: DagProblem
    ) -> DagState:
        """Redraw some links as curves of one kind that have no weight: see `update_curves`."""
        nodes, size, (_, terms, columns) = state.nodes, self.count, state.terms.span_of(Levels)
        zeros, variance = jnp.zeros((size, size)), intercept_prior(problem.prior).variance
        effects = nodes.coefficients[:, columns].reshape(size, size, -1)
        links, intercept = update_curves(
            key,
            Links(zeros > 0, zeros, nodes.included[:, terms], zeros.astype(int), effects),
            nodes.coefficients[:, 0],
            WeightPrior(zeros - jnp.inf, zeros, zeros + 1, jnp.asarray(variance, float)),
            CurvePrior(
                state.link_prior(problem, problem.allowed(state.order)).log_odds[:, terms],
                self.variances()[0, :1],
            ),
            self.regressors(state.x),
            *state.likelihood(problem).given_mixing(nodes, mixing),
            problem.kinds.count("categorical"),
        )
        coefficients = nodes.coefficients.at[:, 0].set(intercept)
        nodes = nodes._replace(
            included=nodes.included.at[:, terms].set(links.curved),
            coefficients=coefficients.at[:, columns].set(links.curves.reshape(size, -1)),
        )
        return state.with_continuous(nodes, problem)
