"""Scale terms: a variable acts on the log scale of another's noise."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from slimjax._core.prior import Prior, scale_density_prior
from slimjax._dag.moves.scales import update_scales
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._dag.terms.kind import BasisKind
from slimjax._dag.terms.scale_basis import SCALE_VARIANCES, scale_feature_slopes, scale_features


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scales(BasisKind):
    """Edges along which the noise is heteroscedastic."""

    site_names: ClassVar = {"density": "scale_density"}
    indicator_site, coefficient_site = "scaled", "scales"
    axes = ("source", "scale_feature")
    are_edges = feeds_scale = True
    kept = ("scales",)
    barred_sources, barred_targets = ("categorical",), ("binary", "ordinal", "count", "categorical")
    width = effective_weights = len(SCALE_VARIANCES)

    def regressors(self, x: Array) -> Array:
        return scale_features(x)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return scale_feature_slopes(x)

    def density_prior(self, prior: Prior) -> dist.Beta:
        return scale_density_prior(prior)

    def variances(self, prior: Prior) -> Array:
        return jnp.broadcast_to(SCALE_VARIANCES, (self.count, self.num_targets, self.width))

    def update(self, key: Array, state: DagState, problem: DagProblem) -> DagState:
        return update_scales(key, state, problem)
