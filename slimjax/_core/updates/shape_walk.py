"""Random walks among the learned shapes, which need no scores of a source's values."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp, ndtr

from slimjax._core.shapes import Dictionary
from slimjax._numerics.binning import grid

# Shapes are compared through this much normal noise, since a cause is never seen without any.
_BLUR = 0.25
# A shape's share falls as a power of its squared Hellinger distance, beyond that of the nearest.
_NEAR, _POWER = 0.002, 2.0
# The density at zero times the deviation. It is 0.4 for the normal and 0.7 for the Laplace.
_SHARP_PEAK, _TWO_HUMPS = 1.0, 0.15
# The outer quantiles over the deviation. That is 2.3 for the normal and 1.7 for the uniform.
_EDGE, _SHARP_EDGES = 0.01, 1.9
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


class SharpSteps(NamedTuple):
    """From x to: symmetric `chances`, whose rows sum to under one. A step keeps the `log_size`."""

    chances: np.ndarray
    log_size: np.ndarray


@cache
def sharp_steps(dictionary: Dictionary) -> SharpSteps:
    """Steps among the shapes with a sharp peak, which keep it; and among those with sharp edges."""
    walk, points = shape_walk(dictionary), grid(2001)
    share, means, variances = (part[..., None] for part in dictionary.mixtures)
    below = (share * ndtr((points - means) / np.sqrt(variances))).sum(1)
    peak = (share * np.exp(-(means**2) / (2 * variances)) / np.sqrt(2 * np.pi * variances)).sum(1)
    low, high = np.transpose([np.interp([_EDGE, 1 - _EDGE], own, points) for own in below])
    deviation = np.exp(walk.log_deviation)
    height = peak[:, 0] * deviation
    has_peak = height > _SHARP_PEAK
    is_flat = ~has_peak & (height > _TWO_HUMPS)
    has_edges = is_flat & (np.maximum(-low, high) < _SHARP_EDGES * deviation)
    chances = np.exp(np.minimum(walk.log_steps, walk.log_steps.T)) * np.outer(has_peak, has_peak)
    chances += np.outer(has_edges, has_edges) / has_edges.sum()
    np.fill_diagonal(chances, 0)
    log_size = np.where(has_edges, np.log(high - low), walk.log_spread)
    return SharpSteps(_SHARE_OF_SHARP_STEPS * chances, log_size)
