"""Linear effects: a weight from each variable."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array

from slimjax._core.prior import Prior, edge_density_prior
from slimjax._dag.problem import DagProblem
from slimjax._dag.terms.kind import Kind


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Linear(Kind):
    site_names: ClassVar = {"density": "density"}
    are_edges = True
    barred_sources = ("categorical",)

    def regressors(self, x: Array) -> Array:
        return x[..., None, :]

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return np.ones_like(x)[..., None, :]

    def density_prior(self, prior: Prior) -> dist.Beta:
        return edge_density_prior(prior)

    def density_axes(self, prior: Prior) -> dict[str, int]:
        return {} if prior.share_edge_density else {"column": self.count}

    def required(self, problem: DagProblem) -> Array:
        return problem.knowledge.required.T
