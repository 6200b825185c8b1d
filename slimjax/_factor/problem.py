"""The checked arguments of `models.factor`, which stay fixed while a chain runs."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from slimjax._core.prior import Prior
from slimjax._core.problem import static
from slimjax._core.sources import Sources
from slimjax._factor.time import TimeAxis


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FactorProblem:
    """What is fixed in a chain. `x` is rows x variables, less its mean."""

    x: Array
    time: TimeAxis | None
    mask: Array
    prior: Prior
    sources: Sources
    has_gaps: bool = static()
    is_masked: bool = static()

    @property
    def num_factors(self) -> int:
        return self.mask.shape[1]

    @property
    def observed(self) -> Array:
        """Variables x rows: one if a cell is observed. A single column if none can be missing."""
        return 1.0 - jnp.isnan(self.x.T) if self.has_gaps else jnp.ones((len(self.mask), 1))
