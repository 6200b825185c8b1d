"""A factor chain's state, and the distributions that it sets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from slimjax._core.families.family import FAR, PARAMETER_SCALE
from slimjax._core.prior import intercept_prior, noise_variance_prior
from slimjax._core.problem import Sites
from slimjax._core.updates.regression import WeightPrior
from slimjax._core.updates.sparsity import inclusion_log_odds
from slimjax._factor.problem import FactorProblem
from slimjax._factor.time import Paths


class FactorState(NamedTuple):
    """The sites of `models.factor`, but for u and η, which are integrated out.

    A site that the model lacks is None. The last three belong to time series. Correlated factors
    have a `factor_precision` in place of their variances, shapes and mixing variables.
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

    @property
    def predictor(self) -> Array:
        """Variables x rows."""
        return self.intercept[:, None] + self.loadings @ self.factors.T

    def residual(self, problem: FactorProblem) -> Array:
        """The residuals, as variables x rows, and zero where a value is missing."""
        return (jnp.nan_to_num(problem.x.T) - self.predictor) * problem.observed

    def noise_precision(self, problem: FactorProblem) -> Array:
        precision = problem.observed / self.noise_variance[:, None]
        return precision if problem.weights is None else precision * problem.weights

    def noise_prior(self, problem: FactorProblem) -> dist.InverseGamma:
        """The prior of each ψ, given the intercept and the cuts.

        An ordinal response's ψ is one, which holds its loadings back. So within a sweep it is a
        working parameter with the density 1 / ψ, and scales the priors of the intercept and the
        cuts (Liu and Wu, 1999). Together those are an inverse gamma.
        """
        prior = noise_variance_prior(problem.prior)
        if not problem.is_ordinal.any():
            return prior
        is_cut = self.family_parameters < FAR
        squares = ((is_cut * self.family_parameters / PARAMETER_SCALE) ** 2).sum(1)
        squares += self.intercept**2 / intercept_prior(problem.prior).variance
        return dist.InverseGamma(
            jnp.where(problem.is_ordinal, (is_cut.sum(1) + 1) / 2, prior.concentration),
            jnp.where(problem.is_ordinal, squares / 2, prior.rate),
        )

    def intercept_prior(self, problem: FactorProblem) -> dist.Normal:
        """The prior of the intercept, once a working ψ has moved."""
        prior = intercept_prior(problem.prior)
        if not problem.is_ordinal.any():
            return prior
        stretch = jnp.where(problem.is_ordinal, jnp.sqrt(self.noise_variance), 1)
        return dist.Normal(0.0, prior.scale * stretch)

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
