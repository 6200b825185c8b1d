"""Draw the value that underlies a censored cell or a rating, from a regression on all the rest."""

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
    """Variables x rows with no gaps, in which each censored cell has a value past its limit."""
    is_free = is_censored(x.T, limits).T & ~is_set
    transforms = _normalising(x, is_free)
    z, bounds = transforms.forward(x), transforms.forward(cell_bounds(x.T, limits).mT)
    return np.where(is_free, transforms.inverse(_drawn(z, is_free, bounds, generator)), x)


def underlying_scores(
    x: np.ndarray, is_rating: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """The same, in which each rating is a normal score between the cuts of its level."""
    z, bounds = x.copy(), np.zeros((2, *x.shape))
    for column in np.flatnonzero(is_rating):
        _, level, counts = np.unique(x[column], return_inverse=True, return_counts=True)
        shares = np.append(0, counts.cumsum()) / len(level)
        bounds[:, column] = special.ndtri(shares)[[level, level + 1]]
        z[column] = special.ndtri((shares[1:] + shares[:-1]) / 2)[level]
    return _drawn(z, np.broadcast_to(is_rating[:, None], x.shape), bounds, generator)


def _drawn(
    z: np.ndarray, is_free: np.ndarray, bounds: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Stochastic EM for a normal regression of each column that has free cells, within bounds."""
    z = z.copy()
    for _ in range(_ROUNDS):
        for column in np.flatnonzero(is_free.any(1)):
            others = np.vstack([np.ones(z.shape[1]), np.delete(z, column, 0)])
            gram, free = others @ others.T + np.eye(len(others)), is_free[column]
            mean = np.linalg.solve(gram, others @ z[column]) @ others
            # Without this allowance, many regressors would shrink the noise round by round.
            scale = np.linalg.norm(z[column] - mean) / max(len(mean) - len(others), 1) ** 0.5
            low, high = (bounds[:, column, free] - mean[free]) / scale
            # The lower tail keeps digits.
            near, far = special.log_ndtr([np.minimum(high, -low), np.minimum(low, -high)])
            log_share = near + np.log1p(generator.random(len(near)) * np.expm1(far - near))
            noise = np.where(high <= -low, 1, -1) * special.ndtri_exp(log_share)
            z[column, free] = mean[free] + scale * noise
    return z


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
