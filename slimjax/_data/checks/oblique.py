"""Find groups of columns that look like factors that are correlated with one another.

Principal axes are turned by varimax and then promax (Hendrickson and White, 1964). If each column
then belongs to one factor, the factors' correlations are the simplest account of the table.
"""

import math

import numpy as np
import pandas as pd

from slimjax._data.checks.finding import Finding
from slimjax._data.checks.scores import rank_scores
from slimjax._input.messages import listed

_MOST_COLUMNS, _MOST_FACTORS, _LEAST_ROWS = 200, 10, 50
_LEAST_MEMBERS, _LEAST_LOADING, _MOST_SECOND_SHARE, _LEAST_SIMPLE_SHARE = 3, 0.4, 0.3, 0.9
_LEAST_CORRELATION, _DEVIATIONS = 0.25, 4.5
_ROUNDS = 25


def oblique_findings(x: np.ndarray, names: pd.Index) -> list[Finding]:
    num_rows, size = x.shape
    if not 2 * _LEAST_MEMBERS <= size <= _MOST_COLUMNS or num_rows < _LEAST_ROWS:
        return []
    ranks, known = rank_scores(x), (~np.isnan(x)).astype(float)
    correlation = ranks.T @ ranks / np.maximum(known.T @ known, 1)
    least = max(_LEAST_CORRELATION, _DEVIATIONS / math.sqrt(num_rows))
    for count in range(2, min(_MOST_FACTORS, size // _LEAST_MEMBERS) + 1):
        loadings = _principal_axes(correlation, count)
        misfit = (correlation - loadings @ loadings.T)[np.triu_indices(size, 1)]
        if np.sqrt(np.mean(misfit**2)) < max(0.03, 0.8 / math.sqrt(num_rows)):
            break
    else:
        return []
    if np.linalg.svd(loadings, compute_uv=False)[-1] < _LEAST_LOADING:
        return []
    pattern, between = _promax(_varimax(loadings))
    second, first = np.sort(np.abs(pattern), axis=1)[:, -2:].T
    loads = first > _LEAST_LOADING
    is_simple = loads & (second < _MOST_SECOND_SHARE * first)
    groups = [is_simple & (np.abs(pattern).argmax(1) == factor) for factor in range(count)]
    a, b = np.unravel_index(np.abs(np.triu(between, 1)).argmax(), between.shape)
    if (
        is_simple.sum() < _LEAST_SIMPLE_SHARE * loads.sum()
        or min(group.sum() for group in groups) < _LEAST_MEMBERS
        or a == b
        or abs(between[a, b]) < least
    ):
        return []
    message = (
        f"The columns look like correlated factors: that of {listed(names[groups[a]])} and that of "
        f"{listed(names[groups[b]])} correlate at about {abs(between[a, b]):.1f}. The model's "
        "factors are independent, so it shows this as an extra factor or as loadings on both. "
        "Give correlated=True to learn the correlations."
    )
    return [Finding("correlated", message)]


def _principal_axes(correlation: np.ndarray, count: int) -> np.ndarray:
    reduced = correlation.copy()
    for _ in range(_ROUNDS):
        values, vectors = np.linalg.eigh(reduced)
        loadings = vectors[:, -count:] * np.sqrt(values[-count:].clip(0))
        np.fill_diagonal(reduced, (loadings**2).sum(1).clip(max=1))
    return loadings


def _varimax(loadings: np.ndarray) -> np.ndarray:
    # Two equal groups put the principal axes at the criterion's minimum, where it has no slope.
    start = np.random.default_rng(0).normal(size=(loadings.shape[1],) * 2)
    turned = loadings @ np.linalg.qr(start)[0]
    for _ in range(4 * _ROUNDS):
        slope = turned**3 - turned * (turned**2).mean(0)
        # Without a pull towards the present axes, the steps can swing to and fro for ever.
        left, _, right = np.linalg.svd(loadings.T @ (slope + turned / 2))
        turned = loadings @ left @ right
    return turned


def _promax(loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pattern of loadings, and the factors' correlations."""
    turn = np.linalg.lstsq(loadings, loadings * np.abs(loadings) ** 3)[0]
    covariance = np.linalg.pinv(turn.T @ turn)
    spread = np.sqrt(np.diag(covariance).clip(1e-12))
    return loadings @ turn * spread, covariance / np.outer(spread, spread)
