"""Draw a value past its limit for each censored cell, from a normal regression on all the rest."""

import numpy as np
from scipy import special

from slimjax._core.families.limits import cell_bounds, is_censored
from slimjax._dag.transform import KNOT_PERCENTILES, Transforms

_ROUNDS = 30
_BENDS = np.linspace(-8, 8, 17)
# A column is bent for this only if its normal scores miss this share of its variance.
_LEAST_MISS = 0.08


def uncensored(
    x: np.ndarray, limits: np.ndarray, is_set: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Variables x rows with no gaps, by stochastic EM for a Tobit model of each censored column."""
    is_free = is_censored(x.T, limits).T & ~is_set
    transforms = _normalising(x, is_free)
    z, bounds = transforms.forward(x), transforms.forward(cell_bounds(x.T, limits).mT)
    for _ in range(_ROUNDS):
        for column in np.flatnonzero(is_free.any(1)):
            others = np.vstack([np.ones(z.shape[1]), np.delete(z, column, 0)])
            gram, free = others @ others.T + np.eye(len(others)), is_free[column]
            mean = np.linalg.solve(gram, others @ z[column]) @ others
            # Without this allowance, many regressors would shrink the noise round by round.
            scale = np.linalg.norm(z[column] - mean) / max(len(mean) - len(others), 1) ** 0.5
            low, high = (bounds[:, column, free] - mean[free]) / scale
            near, sign = np.minimum(high, -low), np.where(high <= -low, 1, -1)
            log_share = special.log_ndtr(near) - generator.exponential(size=len(near))
            z[column, free] = mean[free] + scale * sign * special.ndtri_exp(log_share)
    return np.where(is_free, transforms.inverse(z), x)


def _normalising(x: np.ndarray, is_free: np.ndarray) -> Transforms:
    """For each censored column, the transform that brings its exact cells nearest to a normal's."""
    knots, bends = np.full((4, len(x)), np.nan), np.zeros(len(x))
    for column in np.flatnonzero(is_free.any(1)):
        order = np.argsort(x[column])
        is_exact = ~is_free[column, order]
        values = x[column, order][is_exact]
        own = np.percentile(np.unique(x[column]), KNOT_PERCENTILES)
        if len(np.unique(values)) < 2 * len(own):
            continue
        normal = special.ndtri((np.flatnonzero(is_exact) + 0.5) / len(order))
        tried = Transforms(own[:, None], _BENDS[:, None]).forward(values[None])[:, 0]
        miss = 1 - np.corrcoef(normal, tried)[0, 1:] ** 2
        if miss[_BENDS == 0][0] > max(_LEAST_MISS, 2 * miss.min()):
            knots[:, column], bends[column] = own, _BENDS[miss.argmin()]
    return Transforms(knots, bends)
