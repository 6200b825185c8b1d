"""Find columns that were computed from others, and differ from the formula only by rounding."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from slimjax._data.checks.finding import Finding, several
from slimjax._data.checks.scores import evenly_spaced, present, rank_scores
from slimjax._input.messages import listed

_MOST_ROWS, _SPARE_ROWS = 2000, 6
_MOST_COLUMNS, _MOST_COLUMNS_IN_PAIRS = 200, 2000
# Shares of a column's variance. Rounding that is coarser than the first hides any formula.
_MOST_UNEXPLAINED, _EXACT = 0.01, 1e-12
_MOST_DIGITS = 7
_LEAST_MONOTONE_LEVELS = 20


class _Relation(NamedTuple):
    target: int
    sources: list[int]
    is_exact: bool = False


def derived_findings(x: np.ndarray, names: pd.Index) -> list[Finding]:
    """Sums and changes of unit, products and ratios, and rising or falling functions."""
    if x.shape[1] > _MOST_COLUMNS_IN_PAIRS:
        return []
    x = x[evenly_spaced(len(x), _MOST_ROWS)]
    steps = np.column_stack([_rounding_steps(column) for column in x.T])
    relations = _in_sums(x, steps)
    # A product or ratio is a sum of logarithms.
    positive = np.flatnonzero(~(x <= 0).any(0))
    logs, log_steps = np.log(x[:, positive]), steps[:, positive] / x[:, positive]
    for found in _in_sums(logs, log_steps):
        relations.append(_Relation(int(positive[found.target]), positive[found.sources].tolist()))
    relations += _in_pairs(x, steps)
    exact: list[str] = []
    rounded: list[str] = []
    seen = set()
    for target, sources, is_exact in relations:
        if target not in seen:
            seen.add(target)
            text = f"{str(names[target])!r} from {listed(names[sources])}"
            (exact if is_exact else rounded).append(text)
    remedy = (
        "Such a column adds nothing, and the chains cannot agree on what to do with it. Drop it, "
        "or one that it comes from."
    )
    return [
        Finding(kind, f"Computed from other columns, {how}: {several(shown)}. {remedy}")
        for kind, how, shown in (
            ("collinear", "exactly", exact),
            ("derived", "up to rounding", rounded),
        )
        if shown
    ]


def _rounding_steps(column: np.ndarray) -> np.ndarray:
    """Each cell's last place, whether the column has fixed decimals or significant digits."""
    sizes = np.abs(column)
    if not (sizes > 0).any():
        return np.zeros(len(column))
    top = np.floor(np.log10(np.nanmax(sizes)))
    own = np.floor(np.log10(np.where(sizes > 0, sizes, np.nanmin(sizes[sizes > 0]))))
    digits = np.arange(_MOST_DIGITS + 1)[:, None]
    steps = 10.0 ** (own - _MOST_DIGITS + 1)
    for leading in (np.full(len(column), top), own):
        with np.errstate(all="ignore"):
            units = column / 10.0 ** (leading - digits)
            # Single precision leaves an error in proportion to the value.
            off = np.abs(units - np.round(units)) > np.minimum(0.01, 2e-7 * np.abs(units))
        if len(fits := np.flatnonzero(~off.any(1))):
            steps = np.maximum(steps, 10.0 ** (leading - fits[0]))
    return steps


def _in_sums(x: np.ndarray, steps: np.ndarray) -> list[_Relation]:
    """Regress each column on the earlier ones, so that the last of a relation is the one named."""
    columns, rows = _complete_part(x)
    if not 2 <= len(columns) <= _MOST_COLUMNS:
        return []
    z, errors = _standardised(x[np.ix_(rows, columns)], steps[np.ix_(rows, columns)])
    correlation, relations = z.T @ z / len(z), []
    free: list[int] = []
    for place in np.flatnonzero(np.diag(correlation) > 0.5).tolist():
        sources = _needed_sources(correlation, free, place, len(z)) if free else []
        found = _judged(z, errors, place, sources) if sources else None
        if found is None:
            free.append(place)
        else:
            relations.append(_Relation(int(columns[place]), columns[sources].tolist(), found))
    return relations


def _complete_part(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As many columns as leave enough distinct complete rows, and those rows."""
    missing = np.isnan(x)
    by_count = np.argsort(missing.sum(0), kind="stable")
    complete = (~np.logical_or.accumulate(missing[:, by_count], axis=1)).sum(0)
    count = int((complete >= np.arange(1, x.shape[1] + 1) + _SPARE_ROWS).sum())
    columns = np.sort(by_count[:count])
    rows = np.flatnonzero(~missing[:, columns].any(1))
    if count:
        rows = rows[np.unique(x[np.ix_(rows, columns)], axis=0, return_index=True)[1]]
    return (columns if len(rows) >= count + _SPARE_ROWS else columns[:0]), rows


def _standardised(x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns, and the most that rounding can have moved each cell, in standard deviations."""
    magnitude = np.maximum(np.abs(x).max(0), np.finfo(float).tiny)
    relative = x / magnitude
    spread = relative.std(0)
    spread[spread < 1e-14] = np.inf
    return (relative - relative.mean(0)) / spread, steps / magnitude / spread / 2


def _needed_sources(correlation: np.ndarray, free: list[int], place: int, count: int) -> list[int]:
    """The columns of `free` that together explain nearly all of this one, or none."""
    inverse = np.linalg.inv(correlation[np.ix_(free, free)] + 1e-13 * np.eye(len(free)))
    weights = inverse @ correlation[free, place]
    unexplained = max(1 - weights @ correlation[free, place], _EXACT)
    unexplained *= count / (count - len(free) - 1)
    if unexplained > _MOST_UNEXPLAINED:
        return []
    # Leaving a needed column out raises the variance that is left by far more than chance would.
    gains = weights**2 / np.abs(np.diag(inverse))
    return [free[at] for at in np.flatnonzero(gains > unexplained * max(0.5, 16 / count))]


def _judged(z: np.ndarray, errors: np.ndarray, target: int, sources: list[int]) -> bool | None:
    """True if the relation is exact, False if it holds up to rounding, and None if it does not."""
    weights = np.linalg.lstsq(z[:, sources], z[:, target])[0]
    residuals = z[:, target] - z[:, sources] @ weights
    variance = residuals.var()
    if variance < _EXACT:
        return True
    parts = np.column_stack([errors[:, target], errors[:, sources] * np.abs(weights)])
    # A class or a small count is exact as it stands: its steps are no rounding.
    parts[:, np.r_[errors[:, target].mean(), errors[:, sources].mean(0)] > 0.15] = 0
    # Rounding errors are uniform, so their variance is a third of their bound's square.
    is_small = variance < min(_MOST_UNEXPLAINED, 1.5 * (parts**2).sum(1).mean() / 3)
    is_bounded = (np.abs(residuals) <= 1.5 * parts.sum(1) + variance**0.5).mean() > 0.99
    return False if is_small and is_bounded else None


def _in_pairs(x: np.ndarray, steps: np.ndarray) -> list[_Relation]:
    """Works on the rows that a pair shares, so a wide table or missing cells hide nothing."""
    ranks, known = rank_scores(x), (~np.isnan(x)).astype(float)
    squares = (ranks**2).T @ known
    close = np.triu((ranks.T @ ranks) ** 2 > 0.97 * squares * squares.T, 1)
    close &= known.T @ known > _SPARE_ROWS + 1
    strength = np.where(close, np.abs(ranks.T @ ranks), 0)
    relations = []
    for target in np.flatnonzero(close.any(0)).tolist():
        pair = [int(strength[:, target].argmax()), target]
        rows = np.flatnonzero(known[:, pair].all(1))
        both = x[:, pair][rows]
        found = None
        if len(np.unique(both, axis=0)) > _SPARE_ROWS + 1:
            found = _judged(*_standardised(both, steps[:, pair][rows]), 1, [0])
        if found is not None or _is_monotone(*both.T):
            relations.append(_Relation(target, pair[:1], bool(found)))
    return relations


def _is_monotone(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether no two rows are ordered one way by the first, and the other way by the second."""
    if min(len(np.unique(present(own))) for own in (first, second)) < _LEAST_MONOTONE_LEVELS:
        return False
    # Two running totals rise together without any formula.
    if (np.diff(first) >= 0).all() or (np.diff(first) <= 0).all():
        return False
    return any((np.diff(own[np.lexsort((own, first))]) >= 0).all() for own in (second, -second))
