"""A factor chain's state, and the distributions that it sets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax

from slimjax._core.families.family import FAR, PARAMETER_SCALE
from slimjax._core.prior import intercept_prior, noise_variance_prior
from slimjax._core.problem import Sites
from slimjax._core.updates.regression import WeightPrior
from slimjax._core.updates.sparsity import inclusion_log_odds
from slimjax._factor.groups import Levels
from slimjax._factor.problem import FactorProblem
from slimjax._factor.time import Paths


class FactorState(NamedTuple):
    """The sites of `models.factor`, but for u and η, which are integrated out.

    A site that the model lacks is None. Time series have a `roughness` and the next two. Correlated
    factors have a `factor_precision` in place of their variances, shapes and mixing variables.
    `levels` go with the problem's partitions. Where a factor is not `active`, its values are
    draws from their prior that act on nothing.
    """

    included: Array
    loadings: Array
    slab_variance: Array
    density: Array
    intercept: Array
    noise_variance: Array
    factors: Array
    factor_variance: Any = None
    factor_precision: Any = None
    family_parameters: Any = None
    source_shape: Any = None
    gaussian_share: Any = None
    mixing: Any = None
    roughness: Any = None
    smoothness: Any = None
    path_mixing: Any = None
    active: Any = None
    active_share: Any = None
    levels: tuple[Levels, ...] = ()

    @classmethod
    def read(cls, z: Sites) -> "FactorState":
        fields: dict[str, Any] = {name: z[name] for name in cls._fields if name in z}
        state = cls(**fields)
        active = None if state.active is None else state.active > 0
        return state._replace(included=state.included > 0, active=active, levels=Levels.read(z))

    def sites(self) -> Sites:
        """The inverse of `read`."""
        z = {name: value for name, value in self._asdict().items() if value is not None}
        for own in z.pop("levels"):
            z |= own.sites()
        return z | {name: z[name].astype(int) for name in ("included", "active") if name in z}

    def with_levels(self, new: Levels) -> "FactorState":
        levels = tuple(new if own.name == new.name else own for own in self.levels)
        return self._replace(levels=levels)

    @property
    def factor_scale(self) -> Array:
        return jnp.sqrt(self.factor_variance)

    def gate(self, problem: FactorProblem) -> Array:
        """Factors x rows: whether each is active. A single column if all are."""
        if self.active is None:
            return jnp.ones((problem.num_factors, 1), bool)
        # Fused with a loop over cells, the look-up would keep it from being vectorised.
        return lax.optimization_barrier(self.active.T[:, problem.partitions[0].codes])

    def acting(self, problem: FactorProblem) -> Array:
        """Factors x rows: their values, and zero where they are not active."""
        return self.factors.T if self.active is None else self.factors.T * self.gate(problem)

    def baseline(self, problem: FactorProblem) -> Array:
        """Variables x rows: the intercept plus each row's levels. A single column without any."""
        pairs = zip(self.levels, problem.partitions, strict=True)
        return sum((own.levels.T[:, rows.codes] for own, rows in pairs), self.intercept[:, None])

    def predictor(self, problem: FactorProblem) -> Array:
        """Variables x rows."""
        return self.baseline(problem) + self.loadings @ self.acting(problem)

    def residual(self, problem: FactorProblem) -> Array:
        """The residuals, as variables x rows, and zero where a value is missing."""
        return (jnp.nan_to_num(problem.x.T) - self.predictor(problem)) * problem.observed

    def noise_precision(self, problem: FactorProblem) -> Array:
        precision = problem.observed / self.noise_variance[:, None]
        return precision if problem.weights is None else precision * problem.weights

    def noise_prior(self, problem: FactorProblem) -> dist.InverseGamma:
        """The prior of each ψ, given the intercept and the cuts.

        An ordinal response's ψ is one, which holds its loadings back. So within a sweep it is a
        working parameter with the density 1 / ψ, and scales the priors of the intercept, the
        levels and the cuts (Liu and Wu, 1999). Together those are an inverse gamma.
        """
        prior = noise_variance_prior(problem.prior)
        if not problem.is_ordinal.any():
            return prior
        is_cut = self.family_parameters < FAR
        squares = ((is_cut * self.family_parameters / PARAMETER_SCALE) ** 2).sum(1)
        squares += self.intercept**2 / intercept_prior(problem.prior).variance
        size = is_cut.sum(1) + 1
        for count, more in (own.scale_evidence() for own in self.levels):
            size, squares = size + count, squares + more
        return dist.InverseGamma(
            jnp.where(problem.is_ordinal, size / 2, prior.concentration),
            jnp.where(problem.is_ordinal, squares / 2, prior.rate),
        )

    def intercept_prior(self, problem: FactorProblem) -> dist.Normal:
        """The prior of the intercept, once a working ψ has moved."""
        return dist.Normal(0.0, intercept_prior(problem.prior).scale * self.working_scale(problem))

    def working_scale(self, problem: FactorProblem) -> Array:
        """The root of each ordinal response's ψ, and one for any other."""
        if not problem.is_ordinal.any():
            return jnp.ones_like(self.intercept)
        return jnp.where(problem.is_ordinal, jnp.sqrt(self.noise_variance), 1)

    def unit_normal(self, problem: FactorProblem) -> tuple[Array, Array]:
        """Factors x rows: the mean and precision of a factor over its scale, given υ."""
        mean, variance = problem.sources.moments(self.source_shape[:, None], self.mixing.T)
        return mean, 1 / variance

    def loading_prior(self, problem: FactorProblem) -> WeightPrior:
        return WeightPrior(
            inclusion_log_odds(self.density, problem.mask, problem.prior),
            jnp.zeros_like(self.loadings),
            self.noise_variance[:, None] * self.slab_variance,
            jnp.asarray(intercept_prior(problem.prior).variance, float),
        )

    def paths(self, problem: FactorProblem) -> Paths:
        assert problem.time is not None
        mixing = 1 if self.path_mixing is None else self.path_mixing
        return Paths(problem.time, self.roughness, jnp.sqrt(self.factor_variance * mixing))
