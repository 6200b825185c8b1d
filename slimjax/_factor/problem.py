"""The checked arguments of `models.factor`, which stay fixed while a chain runs."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slimjax._core.families.columns import COUNT, ORDINAL, Columns
from slimjax._core.prior import Prior
from slimjax._core.problem import static
from slimjax._core.sources import Sources
from slimjax._factor.groups import SUBJECT, Partition
from slimjax._factor.responses import Responses
from slimjax._factor.time import TimeAxis


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FactorProblem:
    """What is fixed in a chain. `x` is rows x variables, less its mean.

    With discrete or censored columns, the variables are their `responses`. Within a sweep, latent
    values then take the place of `x`, and `weights` multiply the precision of each of its cells.
    `partitions` are the groups and then the subjects, as far as there are any.
    """

    x: Array
    time: TimeAxis | None
    mask: Array
    prior: Prior
    sources: Sources
    has_gaps: bool = static()
    is_masked: bool = static()
    is_correlated: bool = static(default=False)
    families: tuple[int, ...] = static(default=())
    given_responses: Responses | None = None
    partitions: tuple[Partition, ...] = ()
    weights: Array | None = None

    @property
    def responses(self) -> Responses | None:
        """With families that are known at compilation, so that moves can pick out their own."""
        if (given := self.given_responses) is None:
            return None
        return given._replace(columns=Columns(np.array(self.families), given.columns.levels))

    @property
    def is_ordinal(self) -> np.ndarray:
        return np.array(self.families) == ORDINAL

    @property
    def is_count(self) -> np.ndarray:
        return np.array(self.families) == COUNT

    @property
    def is_coarse(self) -> bool:
        """Whether most responses are discrete, and so show little of the factors' shapes."""
        return bool(2 * np.count_nonzero(self.families) > len(self.mask))

    @property
    def has_activity(self) -> bool:
        """Whether a factor may be inactive in a group. One over time is active everywhere."""
        return bool(self.partitions) and self.time is None

    @property
    def has_subjects(self) -> bool:
        return any(partition.name == SUBJECT for partition in self.partitions)

    @property
    def num_factors(self) -> int:
        return self.mask.shape[1]

    @property
    def observed(self) -> Array:
        """Variables x rows: one if a cell is observed. A single column if none can be missing."""
        return 1.0 - jnp.isnan(self.x.T) if self.has_gaps else jnp.ones((len(self.mask), 1))
