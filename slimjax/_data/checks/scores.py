"""Columns on scales that a few extreme cells cannot distort. NaN is a missing cell throughout."""

import numpy as np


def present(column: np.ndarray) -> np.ndarray:
    return column[~np.isnan(column)]


def rank_scores(x: np.ndarray) -> np.ndarray:
    """Each column's ranks with mean zero and variance one. Ties share a rank; NaN becomes zero."""
    scores = np.zeros(x.shape, order="F")
    for column, own in zip(x.T, scores.T, strict=True):
        known = ~np.isnan(column)
        _, level, counts = np.unique(column[known], return_inverse=True, return_counts=True)
        if len(counts) > 1:
            ranks = (np.cumsum(counts) - counts / 2)[level]
            own[known] = (ranks - ranks.mean()) / ranks.std()
    return scores


def robust_scores(x: np.ndarray) -> np.ndarray:
    """Distances from each column's median, in what would be standard deviations if it were normal.

    The unit comes from the cells that are off the median, so a column of mostly zeros has one too.
    """
    scores = np.full(x.shape, np.nan, order="F")
    for column, own in zip(x.T, scores.T, strict=True):
        if len(values := np.sort(present(column))):
            centre = values[len(values) // 2]
            distances = np.sort(np.abs(values[values != centre] - centre))
            unit = 1.4826 * distances[len(distances) // 2] if len(distances) else 1.0
            with np.errstate(over="ignore"):
                own[:] = ((column - centre) / unit).clip(-1e100, 1e100)
    return scores


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """At most `most` of the numbers below `count`."""
    return np.arange(0, count, max(1, -(-count // most)))
