"""Lagged terms: each kind of edge again, from the variables' earlier values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from slimjax._core.prior import Prior, delayed_density_prior, lag_density_prior
from slimjax._core.problem import static
from slimjax._dag.problem import DagProblem
from slimjax._dag.runs import earlier
from slimjax._dag.state import DagState
from slimjax._dag.terms.curves import Curves
from slimjax._dag.terms.kind import Kind
from slimjax._dag.terms.levels import Levels
from slimjax._dag.terms.linear import Linear
from slimjax._dag.terms.scales import Scales
from slimjax._dag.transform import Transforms
from slimjax._numerics.arrays import namespace


@dataclass(frozen=True)
class Lagged(Kind):
    """Turns a kind of edge into lags x variables terms, which every order allows.

    ν is lags x 2: for other variables, and for a variable's own past.

    Attributes
    ----------
    past
        Rows x lags x variables, or one row's for all, with the latest first. It is on the scale of
        the equations: `read` transforms it if it also finds a draw's transforms. NaN counts as 0.
    run
        Each row's run. With no `past`, the earlier rows of `x` are used. With neither it is zero.
    """

    given_names: ClassVar = {"past": "past", "run": "run"}
    are_edges, are_lagged = False, True

    lags: int = static(default=1)
    past: Any = None
    run: Any = None

    @property
    def num_targets(self) -> int:
        return self.count // self.lags

    @property
    def is_own(self) -> np.ndarray:
        """Targets x terms: those from the target's own past."""
        return np.tile(np.eye(self.num_targets, dtype=bool), self.lags)

    def sources(self, x: Any) -> Any:
        """Terms x rows: the earlier value that each term is a function of."""
        if self.past is None and self.run is not None:
            return earlier(x, self.run, self.lags)
        xp = namespace(x, self.past)
        past = 0 if self.past is None else xp.nan_to_num(self.past.reshape(-1, self.count)).T
        return xp.broadcast_to(past, (self.count, x.shape[1])).astype(x.dtype)

    def regressors(self, x: Any) -> Any:
        return super().regressors(self.sources(x))  # type: ignore[safe-super]

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return super().slopes(self.sources(x))

    def read(self, z: Mapping[str, Any]) -> Self:
        kind = super().read(z)
        if "past" not in z or (transforms := Transforms.of(z)) is None:
            return kind
        past = transforms.forward(z["past"].reshape(-1, self.num_targets).T)
        return replace(kind, past=past.T.reshape(z["past"].shape))

    def first_density_prior(self, prior: Prior) -> dist.Beta:
        """The prior of ν at lag 1."""
        return super().density_prior(prior)  # type: ignore[safe-super]

    def density_prior(self, prior: Prior) -> dist.Beta:
        return delayed_density_prior(self.first_density_prior(prior), self.lags, prior)

    def density_axes(self, prior: Prior) -> dict[str, int]:
        return {"lag": self.lags, "own": 2}

    def densities(self, prior: Prior) -> Any:
        other, own = jnp.repeat(self.density, self.num_targets, 0).T
        return jnp.where(self.is_own, own, other)

    def tally(self, marked: Array, prior: Prior) -> Array:
        both = jnp.stack([marked & ~self.is_own, marked & self.is_own], -1)
        return both.sum(0).reshape(self.lags, -1, 2).sum(1)

    def permitted(self, kinds: tuple[str, ...]) -> np.ndarray:
        return super().permitted(kinds) & np.tile(~np.isin(kinds, self.barred_sources), self.lags)

    def allowed(self, problem: DagProblem) -> Array:
        return jnp.tile(~problem.knowledge.barred.T, self.lags) | self.is_own

    def required(self, problem: DagProblem) -> Any:
        return False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lags(Lagged, Linear):
    """A weight from each variable at each lag."""

    site_names: ClassVar = {"density": "lag_density"}
    kept = ("lag_density",)

    def first_density_prior(self, prior: Prior) -> dist.Beta:
        return lag_density_prior(prior)

    def zeros(self) -> dict[str, np.ndarray]:
        return {"lag_density": np.zeros((self.lags, 2), np.float32)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LaggedLevels(Lagged, Levels):
    site_names: ClassVar = {"density": "lagged_level_density"}
    indicator_site, coefficient_site = "lagged_by_level", "lagged_level_effects"
    axes = ("lagged_source", "level")
    kept = ("lagged_level_effects",)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LaggedCurves(Lagged, Curves):
    site_names: ClassVar = {"density": "lagged_curve_density", "kernel": "lagged_curve_kind"}
    indicator_site, coefficient_site = "lagged_curved", "lagged_curves"
    axes = ("lagged_source", "feature")
    straight = Lags
    kept = ("lagged_curves", "lagged_curve_kind")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LaggedScales(Lagged, Scales):
    site_names: ClassVar = {"density": "lagged_scale_density"}
    indicator_site, coefficient_site = "lagged_scaled", "lagged_scales"
    axes = ("lagged_source", "scale_feature")
    kept = ("lagged_scales",)

    def update(self, key: Array, state: DagState, problem: DagProblem) -> DagState:
        """Nothing: the move of `Scales` takes these terms too."""
        return state
