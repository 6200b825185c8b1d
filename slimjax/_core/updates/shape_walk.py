"""Random walks among the learned shapes, which need no scores of a source's values."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp

from slimjax._core.shapes import Dictionary
from slimjax._numerics.binning import grid

# Shapes are compared through this much normal noise, since a cause is never seen without any.
_BLUR = 0.25
# A shape's share falls as a power of its squared Hellinger distance, beyond that of the nearest.
_NEAR, _POWER = 0.002, 2.0
# The density at zero times the deviation. It is 0.4 for the normal and 0.7 for the Laplace.
_SHARP = 1.0
_SHARE_OF_SHARP_STEPS = 0.5


class ShapeWalk(NamedTuple):
    """From x to: `log_steps`. Each shape's `mean`, and two logarithms of its size.

    Those are of its deviation, and of a spread that its tails hardly affect.
    """

    log_steps: np.ndarray
    mean: np.ndarray
    log_deviation: np.ndarray
    log_spread: np.ndarray


@cache
def shape_walk(dictionary: Dictionary) -> ShapeWalk:
    share, means, variances = (part[..., None] for part in dictionary.mixtures)
    mean, points = (share * means).sum(1, keepdims=True), grid(401)

    def masses(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        log_terms = np.log(share / np.sqrt(variances)) - (points - means) ** 2 / (2 * variances)
        return np.exp(log_softmax(logsumexp(log_terms, 1) + np.log(np.gradient(points)), 1))

    spread = (masses(means - mean, variances) @ np.sqrt(abs(points)))[:, None, None] ** 2
    spread /= spread[0]
    roots = np.sqrt(masses((means - mean) / spread, variances / spread**2 + _BLUR**2))
    closeness = -_POWER * np.log(_NEAR + 1 - roots @ roots.T)
    np.fill_diagonal(closeness, -np.inf)
    variance = (share * (variances + (means - mean) ** 2)).sum(1)
    sizes = np.log(variance.ravel()) / 2, np.log(spread.ravel())
    return ShapeWalk(log_softmax(closeness, 1), mean.ravel(), *sizes)


@cache
def sharp_steps(dictionary: Dictionary) -> np.ndarray:
    """From x to: symmetric chances of a step between sharply peaked shapes. Rows sum to under 1."""
    (share, means, variances), walk = dictionary.mixtures, shape_walk(dictionary)
    peak = (share * np.exp(-(means**2) / (2 * variances)) / np.sqrt(2 * np.pi * variances)).sum(1)
    is_sharp = peak * np.exp(walk.log_deviation) > _SHARP
    steps = np.exp(np.minimum(walk.log_steps, walk.log_steps.T))
    return _SHARE_OF_SHARP_STEPS * steps * np.outer(is_sharp, is_sharp)
