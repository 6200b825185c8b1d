"""Groups: each may shift a node's mean, and change the scale of its noise."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, random

from slimjax._core.prior import Prior, group_scale_density_prior, shift_density_prior
from slimjax._core.problem import static
from slimjax._dag.moves.groups import update_group_scales, update_shifts
from slimjax._dag.moves.scales import update_scales
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._dag.terms.kind import BasisKind, Kind
from slimjax._numerics.arrays import namespace


@dataclass(frozen=True)
class ByGroup(Kind):
    """A term for each group, whose regressor marks the group's rows.

    `group` has a code for each row, or one for all. While it is None or -1 a row is at the common
    baseline. The terms that are `raised` (targets x groups) have a fixed high prior in place of ν.
    """

    given_names: ClassVar = {"group": "group", "raised": "raised"}
    row_fields = ("group",)

    group: Any = None
    raised: Any = None

    def regressors(self, x: Any) -> Any:
        xp = namespace(x, self.group)
        codes = xp.broadcast_to(-1 if self.group is None else self.group, x.shape[1:])
        return (codes == np.arange(self.count)[:, None, None]).astype(x.dtype)

    def densities(self, prior: Prior) -> Any:
        if self.raised is None:
            return self.density
        return jnp.where(self.raised, prior.target_probability, self.density)

    def tally(self, marked: Array, prior: Prior) -> Array:
        return (marked if self.raised is None else marked & ~self.raised).sum()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shifts(ByGroup):
    """A weight on each group's indicator."""

    site_names: ClassVar = {"density": "shift_density"}

    def density_prior(self, prior: Prior) -> dist.Beta:
        return shift_density_prior(prior)

    def update(self, key: Array, state: DagState, problem: DagProblem) -> DagState:
        return update_shifts(key, state, problem, state.terms.span_of(Shifts))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupScales(ByGroup, BasisKind):
    """A change of the noise's log scale in each group, for each of `size` variables."""

    site_names: ClassVar = {"density": "group_scale_density"}
    indicator_site, coefficient_site = "group_scaled", "group_scales"
    axes = ("group", "group_feature")
    feeds_scale = True
    kept = ("group_scales",)
    barred_targets = ("binary", "ordinal", "count", "categorical")

    size: int = static(default=0)

    @property
    def num_targets(self) -> int:
        return self.size

    def density_prior(self, prior: Prior) -> dist.Beta:
        return group_scale_density_prior(prior)

    def variances(self, prior: Prior) -> Array:
        return jnp.full((self.count, self.size, 1), prior.group_scale_spread**2)

    def update(self, key: Array, state: DagState, problem: DagProblem) -> DagState:
        """Move all groups' terms at once; then single ones, for which σ makes up."""
        (all_key, one_key), span = random.split(key), state.terms.span_of(GroupScales)
        state = update_group_scales(all_key, state, problem, span)
        return update_scales(one_key, state, problem, span.columns)
