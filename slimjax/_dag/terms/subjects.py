"""Subjects: each adds a level of its own to every equation, as a normal random effect."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from slimjax._core.declare import site
from slimjax._core.prior import Prior, subject_variance_prior
from slimjax._core.problem import Sites, static
from slimjax._core.sources import Sources
from slimjax._dag.moves.subjects import update_levels
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._dag.terms.kind import BasisKind
from slimjax._numerics.arrays import namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SubjectLevels(BasisKind):
    """One term that every node has. `levels` is subjects x variables.

    Regressor j is each row's level of variable j, and node j's coefficient on it is one. So the
    design does not grow with the subjects. `subject` has a code for each row, or one for all; while
    it is None or -1 the level is zero. A categorical node takes no notice of its levels.
    """

    site_names: ClassVar = {"variance": "subject_variance", "levels": "subject_levels"}
    given_names: ClassVar = {"subject": "subject"}
    row_fields = ("subject",)
    is_offset = True
    kept = ("subject_levels", "subject_variance")
    barred_targets = ("categorical",)
    effective_weights = 0

    size: int = static(default=0)
    num_subjects: int = static(default=0)
    variance: Any = None
    levels: Any = None
    subject: Any = None

    @property
    def width(self) -> int:  # type: ignore[override]
        return self.size

    def regressors(self, x: Any) -> Any:
        xp = namespace(x, self.levels, self.subject)
        if self.subject is None:
            return xp.zeros((1, *x.shape), x.dtype)
        codes = xp.broadcast_to(self.subject, x.shape[1:])
        return (xp.asarray(self.levels)[codes].T * (codes >= 0))[None].astype(x.dtype)

    def coefficients(self, z: Mapping[str, Any]) -> Any:
        identity = np.eye(self.size, dtype=np.float32)
        return np.broadcast_to(identity, (*z["weights"].shape[:-2], 1, *identity.shape))

    def indicators(self, z: Mapping[str, Any]) -> Any:
        return self.coefficients(z).any(-1)

    def variances(self, prior: Prior) -> Array:
        return jnp.ones((1, self.size, self.size))

    def density_prior(self, prior: Prior) -> dist.Beta:
        raise TypeError("Every node has subject levels, so they have no density.")

    def densities(self, prior: Prior) -> Any:
        return 1.0

    def permitted(self, kinds: tuple[str, ...]) -> np.ndarray:
        return np.ones((self.size, 1), bool)

    def required(self, problem: DagProblem) -> bool:
        return True

    def declare(self, prior: Prior, family: Sources, optional: Array, required: Array) -> Sites:
        variance = site("subject_variance", subject_variance_prior(prior), column=self.size)
        axes = {"subject": self.num_subjects, "column": self.size}
        levels = site("subject_levels", dist.Normal(0, jnp.sqrt(variance)), **axes)
        return {"subject_variance": variance, "subject_levels": levels}

    def update_given_mixing(
        self, key: Array, state: DagState, mixing: Array, problem: DagProblem
    ) -> DagState:
        return update_levels(key, state, mixing, problem)

    def zeros(self) -> dict[str, np.ndarray]:
        levels = np.zeros((self.num_subjects, self.size), np.float32)
        return {"subject_levels": levels, "subject_variance": np.zeros(self.size, np.float32)}
