"""Covariates: regressors that are given for each row, such as a trend or a season."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
import numpyro.distributions as dist

from slimjax._core.prior import Prior, covariate_density_prior
from slimjax._dag.terms.kind import Kind
from slimjax._numerics.arrays import namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Covariates(Kind):
    """`values` is rows x covariates, or one row for all. While None they are zero."""

    site_names: ClassVar = {"density": "covariate_density"}
    given_names: ClassVar = {"values": "covariates"}
    row_fields = ("values",)
    kept = ("covariate_density",)

    values: Any = None

    def regressors(self, x: Any) -> Any:
        xp, values = namespace(x, self.values), 0 if self.values is None else self.values
        return xp.broadcast_to(values, (x.shape[1], self.count)).T[:, None].astype(x.dtype)

    def density_prior(self, prior: Prior) -> dist.Beta:
        return covariate_density_prior(prior)

    def density_axes(self, prior: Prior) -> dict[str, int]:
        return {"covariate": self.count}

    def zeros(self) -> dict[str, np.ndarray]:
        return {"covariate_density": np.zeros(self.count, np.float32)}
