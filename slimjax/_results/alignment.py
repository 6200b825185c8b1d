"""Give factors one order and sign across draws and chains; the posterior has neither."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

_PASSES = 3


@dataclass(frozen=True)
class Alignment:
    """For each draw and each aligned factor: which of the draw's factors it is, and its sign."""

    factor: np.ndarray
    sign: np.ndarray

    def reorder(self, values: np.ndarray) -> np.ndarray:
        """For draws x ... x factors."""
        return np.take_along_axis(values, self._spread(self.factor, values), axis=-1)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Reorder and flip."""
        return self.reorder(values) * self._spread(self.sign, values)

    @staticmethod
    def _spread(own: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.expand_dims(own, tuple(range(1, values.ndim - 1)))


def align(loadings: np.ndarray) -> Alignment:
    """Match draws x variables x factors to their own mean, and keep the factors in use.

    A factor is in use if one of its loadings has probability 0.5 or more. The largest comes first,
    and each one's largest loading is positive.
    """
    reference = loadings[-1]
    for _ in range(_PASSES):
        overlap = reference.T @ loadings
        factor = np.stack([linear_sum_assignment(-np.abs(matrix))[1] for matrix in overlap])
        matched = np.take_along_axis(overlap, factor[..., None], axis=-1)[..., 0]
        sign = np.where(matched < 0, -1, 1).astype(np.int8)
        aligned = Alignment(factor, sign).apply(loadings)
        reference = aligned.mean(0)

    in_use = ((aligned != 0).mean(0) >= 0.5).any(0)
    ranked = np.argsort(-(reference**2).sum(0), kind="stable")
    kept = ranked[in_use[ranked]]
    largest = reference[np.abs(reference).argmax(0), np.arange(reference.shape[1])]
    return Alignment(factor[:, kept], np.where(largest < 0, -sign, sign)[:, kept])
