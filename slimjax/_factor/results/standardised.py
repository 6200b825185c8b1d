"""Draws in the terms of a factor analysis: factors and latent responses of unit variance."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from slimjax._core.families.counts import LOG_MEAN_A_UNIT, Counts
from slimjax._factor.responses import Responses
from slimjax._results.alignment import Alignment


@dataclass(frozen=True)
class Standardised:
    """Arrays whose first axis is the draws.

    A discrete response has no scale of its own, so its `loadings` and `noise_variance` are divided
    by its `spread`. That is one for a continuous response, whose column the fit has standardised.
    `correlations` is None for independent factors.
    """

    loadings: np.ndarray
    noise_variance: np.ndarray
    correlations: np.ndarray | None
    mean: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, draws: Mapping[str, np.ndarray], responses: Responses | None) -> "Standardised":
        loadings, noise = (
            draws["loadings"] * draws["factor_spread"][:, None],
            draws["noise_variance"],
        )
        mean = draws["intercept"] + (draws["loadings"] @ draws["factor_mean"][..., None])[..., 0]
        correlations = None
        if "factor_precision" in draws:
            covariance = np.linalg.inv(draws["factor_precision"].astype(float))
            scale = np.sqrt(np.diagonal(covariance, 0, 1, 2))
            correlations = (covariance / scale[:, None] / scale[..., None]).astype(loadings.dtype)
        if responses is None or "family_parameters" not in draws:
            return cls(loadings, noise, correlations, mean, np.ones_like(noise))
        common, parameters = _common_variance(loadings, correlations), draws["family_parameters"]
        noise = np.where(responses.is_count, _count_noise(mean, common, parameters), noise)
        spread = np.where(responses.columns.is_discrete, np.sqrt(noise + common), 1)
        return cls(loadings / spread[..., None], noise / spread**2, correlations, mean, spread)

    def aligned(self, alignment: Alignment) -> "Standardised":
        """With only the factors that `alignment` keeps. The others count as noise.

        But the part of those that the kept factors predict passes to the kept factors' loadings.
        """
        loadings, kept = alignment.apply(self.loadings), None
        if self.correlations is not None:
            across = alignment.apply(self.correlations)
            kept = alignment.apply(across.mT)
            loadings = self.loadings @ np.linalg.solve(kept, across.mT).mT
        unused = _common_variance(self.loadings, self.correlations)
        noise = self.noise_variance + (unused - _common_variance(loadings, kept)).clip(0)
        return Standardised(loadings, noise, kept, self.mean, self.spread)

    @property
    def variance(self) -> np.ndarray:
        """The model's own for each response. A censored column shows less."""
        return self.noise_variance + _common_variance(self.loadings, self.correlations)


def variance_shares(loadings: np.ndarray, correlations: np.ndarray | None) -> np.ndarray:
    """Each loading times the covariance of its response and its factor (Pratt, 1987)."""
    return loadings * (loadings if correlations is None else loadings @ correlations)


def _common_variance(loadings: np.ndarray, correlations: np.ndarray | None) -> np.ndarray:
    return variance_shares(loadings, correlations).sum(-1)


def _count_noise(mean: np.ndarray, common: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """What the Poisson and the gamma each add to the variance of the log, if it were normal."""
    log_mean = Counts().log_mean(mean[..., None, None], parameters)[..., 0]
    log_mean += LOG_MEAN_A_UNIT**2 * common / 2
    log_size = Counts().log_size(parameters)[..., 0]
    return (np.logaddexp(0, -log_mean) + np.logaddexp(0, -log_size)) / LOG_MEAN_A_UNIT**2
