"""Draw the value that underlies a missing cell, a censored one or a rating, from all the rest."""

import numpy as np
from scipy import special

from slimjax._core.families.limits import cell_bounds, is_censored
from slimjax._dag.transform import KNOT_PERCENTILES, Transforms

_ROUNDS = 30
_BENDS = np.linspace(-8, 8, 17)
# A column is bent for this only if its normal scores miss this share of its variance.
_LEAST_MISS = 0.08


def uncensored(
    x: np.ndarray,
    limits: np.ndarray,
    is_set: np.ndarray,
    fixed: Transforms,
    generator: np.random.Generator,
) -> np.ndarray:
    """Variables x rows with no gaps, in which each censored cell has a value past its limit.

    It is drawn on the scale of its column's `fixed` transform, or else on the most normal one.
    """
    is_free = is_censored(x.T, limits).T & ~is_set
    own = zip(fixed, _normalising(x, is_free), strict=True)
    transforms = Transforms(*(np.where(fixed.is_used, *pair) for pair in own))
    z, bounds = transforms.forward(x), transforms.forward(cell_bounds(x.T, limits).mT)
    return np.where(is_free, transforms.inverse(_drawn(z, is_free, bounds, generator)), x)


def underlying_scores(
    x: np.ndarray, is_rating: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """The same, in which each rating is a normal score between the cuts of its level."""
    z, bounds = _normal_scores(x, is_rating)
    return _drawn(z, np.broadcast_to(is_rating[:, None], x.shape), bounds, generator)


def filled_by_ranks(
    x: np.ndarray, is_categorical: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Fill gaps from a Gaussian copula in which a tie is a range of scores (Hoff, 2007)."""
    missing = np.isnan(x)
    ordered = with_ordered_levels(x, is_categorical)
    z, bounds = _normal_scores(ordered, np.ones(len(x), bool))
    z, whole = _drawn(z, np.ones(x.shape, bool), bounds, generator), x.copy()
    for column in np.flatnonzero(missing.any(1)):
        gaps = missing[column]
        values = x[column, ~gaps][np.argsort(ordered[column, ~gaps])] if not gaps.all() else [0.0]
        place = (special.ndtr(z[column, gaps]) * len(values)).astype(int)
        whole[column, gaps] = np.take(values, place, mode="clip")
    return whole


def with_ordered_levels(x: np.ndarray, is_categorical: np.ndarray) -> np.ndarray:
    """Variables x rows, with each category's levels at places along which the others vary most."""
    if not is_categorical.any():
        return x
    x, ranks = x.copy(), _normal_scores(x, np.ones(len(x), bool))[0]
    for column in np.flatnonzero(is_categorical & ~np.isnan(x).all(1)):
        known = ~np.isnan(x[column])
        _, level, counts = np.unique(x[column, known], return_inverse=True, return_counts=True)
        sums = (level == np.arange(len(counts))[:, None]) @ np.delete(ranks, column, 0).T[known]
        places = np.linalg.svd(sums / np.sqrt(counts)[:, None], full_matrices=False)[0][:, 0]
        x[column, known] = (places / np.sqrt(counts))[level]
    return x


def _normal_scores(x: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chosen columns as normal scores, with zero in a gap; and the bounds of each score."""
    z, bounds = np.nan_to_num(x), np.stack([np.full(x.shape, -np.inf), np.full(x.shape, np.inf)])
    for column in np.flatnonzero(chosen & ~np.isnan(x).all(1)):
        known = ~np.isnan(x[column])
        _, level, counts = np.unique(x[column, known], return_inverse=True, return_counts=True)
        shares = np.append(0, counts.cumsum()) / len(level)
        bounds[:, column, known] = special.ndtri(shares)[[level, level + 1]]
        z[column, known] = special.ndtri((shares[1:] + shares[:-1]) / 2)[level]
    return z, bounds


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
