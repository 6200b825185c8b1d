"""A factor chain's state, and the distributions that it sets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from slimjax._core.prior import intercept_prior
from slimjax._core.problem import Sites
from slimjax._core.updates.regression import WeightPrior
from slimjax._core.updates.sparsity import inclusion_log_odds
from slimjax._factor.problem import FactorProblem
from slimjax._factor.time import Paths


class FactorState(NamedTuple):
    """The sites of `models.factor`, but for u and η, which are integrated out.

    A site that the model lacks is None. The last three belong to time series.
    """

    included: Array
    loadings: Array
    slab_variance: Array
    density: Array
    intercept: Array
    noise_variance: Array
    factors: Array
    factor_variance: Array
    source_shape: Any = None
    gaussian_share: Any = None
    mixing: Any = None
    roughness: Any = None
    smoothness: Any = None
    path_mixing: Any = None

    @classmethod
    def read(cls, z: Sites) -> "FactorState":
        state = cls(**{name: z[name] for name in cls._fields if name in z})
        return state._replace(included=state.included > 0)

    def sites(self) -> Sites:
        """The inverse of `read`."""
        z = {name: value for name, value in self._asdict().items() if value is not None}
        return z | {"included": self.included.astype(int)}

    @property
    def factor_scale(self) -> Array:
        return jnp.sqrt(self.factor_variance)

    def residual(self, problem: FactorProblem) -> Array:
        """The residuals, as variables x rows, and zero where a value is missing."""
        fitted = self.intercept[:, None] + self.loadings @ self.factors.T
        return (jnp.nan_to_num(problem.x.T) - fitted) * problem.observed

    def noise_precision(self, problem: FactorProblem) -> Array:
        return problem.observed / self.noise_variance[:, None]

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
