"""Curves: a Gaussian process of each variable, beside its weight."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, random

from slimjax._core.declare import site
from slimjax._core.prior import Prior, curve_density_prior, intercept_prior
from slimjax._core.problem import Sites
from slimjax._core.updates.regression import WeightPrior
from slimjax._dag.moves.augmentation import draw_slab_mixing
from slimjax._dag.moves.curves import CurvePrior, Links, update_curves
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._dag.terms.basis import NUM_FEATURES, feature_slopes, feature_variances, features
from slimjax._dag.terms.kind import BasisKind, Kind
from slimjax._dag.terms.linear import Linear


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Curves(BasisKind):
    """Curved edges. `kernel`, source x target, indexes each one's length scale and amplitude."""

    site_names: ClassVar = {"density": "curve_density", "kernel": "curve_kind"}
    indicator_site, coefficient_site = "curved", "curves"
    straight: ClassVar[type[Kind]] = Linear
    are_edges = True
    kept = ("curves", "curve_kind")
    width = NUM_FEATURES
    effective_weights = 4
    barred_sources, barred_targets = ("binary", "categorical"), ("categorical",)

    kernel: Any = None

    def regressors(self, x: Array) -> Array:
        return features(x)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return feature_slopes(x)

    def density_prior(self, prior: Prior) -> dist.Beta:
        return curve_density_prior(prior)

    def variances(self, prior: Prior) -> Array:
        return jnp.asarray(feature_variances())[self.kernel]

    def declare_variances(self) -> Sites:
        name, count = self.site_names["kernel"], len(feature_variances())
        return {name: site(name, dist.Categorical(jnp.ones(count) / count), **self.link_axes)}

    def zeros(self) -> dict[str, np.ndarray]:
        kernel = np.zeros((self.count, self.num_targets), np.int32)
        return super().zeros() | {self.site_names["kernel"]: kernel}

    def start(self, key: Array, state: DagState, problem: DagProblem) -> DagState:
        middle = jnp.full((self.count, self.num_targets), len(feature_variances()) // 2)
        return state._replace(terms=state.terms.replacing(replace(self, kernel=middle)))

    def update_given_mixing(
        self, key: Array, state: DagState, mixing: Array, problem: DagProblem
    ) -> DagState:
        """Redraw some links whole, weight and curve together: see `update_curves`."""
        slab_key, curves_key, *spare = random.split(key, 2 + (state.discrete is not None))
        nodes, size = state.nodes, self.num_targets
        kind, terms, columns = state.terms.span_of(type(self))
        straight, rows = state.terms.span_of(self.straight).terms, state.terms.rows(self.straight)
        log_odds = state.link_prior(problem, problem.allowed(state.order)).log_odds
        side, variance = (part[:, rows] for part in draw_slab_mixing(slab_key, state, problem))
        links, intercept = update_curves(
            curves_key,
            Links(
                nodes.included[:, straight],
                nodes.coefficients[:, straight],
                nodes.included[:, terms],
                kind.kernel.T,
                nodes.coefficients[:, columns].reshape(size, self.count, -1),
            ),
            nodes.coefficients[:, 0],
            WeightPrior(
                log_odds[:, straight],
                nodes.scale * state.slab(problem).mean(side),
                nodes.scale**2 * variance,
                jnp.asarray(intercept_prior(problem.prior).variance, float),
            ),
            CurvePrior(log_odds[:, terms], jnp.asarray(feature_variances())),
            kind.regressors(state.x),
            *state.likelihood(problem).given_mixing(nodes, mixing),
        )
        included = nodes.included.at[:, straight].set(links.included).at[:, terms].set(links.curved)
        coefficients = nodes.coefficients.at[:, 0].set(intercept).at[:, straight].set(links.weights)
        coefficients = coefficients.at[:, columns].set(links.curves.reshape(size, -1))
        kernel = links.kind
        if state.discrete is not None:
            # A discrete node keeps its curves, and an absent one's kind comes from the prior.
            fresh = random.randint(spare[0], kernel.shape, 0, len(feature_variances()))
            own = jnp.where(nodes.included[:, terms], kind.kernel.T, fresh)
            kernel = jnp.where(problem.is_discrete[:, None], own, kernel)
        state = state._replace(terms=state.terms.replacing(replace(kind, kernel=kernel.T)))
        new = nodes._replace(included=included, coefficients=coefficients)
        return state.with_continuous(new, problem)
