"""Give factors one order and sign across draws and chains; the posterior has neither."""

from dataclasses import dataclass

import numpy as np

_PASSES = 3
LEAST_LOADINGS = 2
"""A factor or hidden cause with a single loading is only that variable's own noise."""


@dataclass(frozen=True)
class Alignment:
    """For each draw and each aligned factor: which of the draw's factors it is, and its sign."""

    factor: np.ndarray
    sign: np.ndarray

    def reorder(self, values: np.ndarray) -> np.ndarray:
        """Put the factors of draws x ... x factors in the aligned order."""
        return np.take_along_axis(values, self._spread(self.factor, values), axis=-1)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Reorder and flip."""
        return self.reorder(values) * self._spread(self.sign, values)

    @staticmethod
    def _spread(by_factor: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.expand_dims(by_factor, tuple(range(1, values.ndim - 1)))


def align(loadings: np.ndarray, mask: np.ndarray | None = None) -> Alignment:
    """Match draws x variables x factors to their own mean, with each largest loading positive.

    The largest factor comes first. With a `mask` the factors keep their places instead, and only
    those whose columns of it are equal may be swapped.
    """
    # Imported here, since most fits never need it and it is slow to load.
    from scipy.optimize import linear_sum_assignment

    barred = 0 if mask is None else np.where((mask[:, None] != mask[..., None]).any(0), np.inf, 0)
    reference = loadings[-1]
    for _ in range(_PASSES):
        overlap = reference.T @ loadings
        factor = np.stack([linear_sum_assignment(barred - np.abs(draw))[1] for draw in overlap])
        matched = np.take_along_axis(overlap, factor[..., None], axis=-1)[..., 0]
        sign = np.where(matched < 0, -1, 1).astype(np.int8)
        reference = Alignment(factor, sign).apply(loadings).mean(0)

    places = np.arange(reference.shape[1])
    sign = np.where(reference[np.abs(reference).argmax(0), places] < 0, -sign, sign)
    ranked = np.argsort(-(reference**2).sum(0), kind="stable") if mask is None else places
    return Alignment(factor[:, ranked], sign[:, ranked])


def in_use(alignment: Alignment, loadings: np.ndarray, least: int) -> Alignment:
    """Keep the factors that have at `least` so many loadings of probability 0.5 or more."""
    kept = (alignment.reorder(loadings != 0).mean(0) >= 0.5).sum(0) >= least
    return Alignment(alignment.factor[:, kept], alignment.sign[:, kept])
