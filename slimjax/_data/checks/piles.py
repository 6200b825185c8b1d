"""Find columns that are not continuous: ratings, and piles of cells at one value."""

import math

import numpy as np
import pandas as pd

from slimjax._data.checks.finding import Finding, number, several
from slimjax._data.checks.scores import present
from slimjax._input.messages import listed

_FEW_VALUES, _MOST_POINTS, _ROWS_A_POINT = 7, 11, 3
_LEAST_CELLS, _LEAST_SHARE = 5, 0.05
_TIMES_ITS_NEIGHBOURS, _DEVIATIONS = 4, 6
_LEAST_GAP, _MOST_SHARE_APART = 3, 0.25


def has_few_values(values: np.ndarray) -> bool:
    """Whether the column has seven values at most, or is a scale such as 0 to 10 or 10 to 100."""
    levels = np.unique(values)
    if len(levels) <= min(_FEW_VALUES, max(2, len(values) // 2)):
        return True
    if len(levels) > min(_MOST_POINTS, len(values) / _ROWS_A_POINT):
        return False
    points = (levels - levels[0]) / np.diff(levels).min()
    return bool(points[-1] < _MOST_POINTS - 0.5 and np.allclose(points, points.round()))


def rating_findings(names: pd.Index) -> list[Finding]:
    if names.empty:
        return []
    message = (
        f"Only a few distinct values in {listed(names)}, as in ratings or classes. They are "
        "modelled as continuous, so the steps can pass for a direction or a factor. Trust links "
        "there more than arrows, or give their kinds, as in "
        f"kinds={{{str(names[0])!r}: 'ordinal'}}."
    )
    return [Finding("ratings", message)]


def end_piles(values: np.ndarray) -> np.ndarray:
    """The floor and the ceiling, or NaN: an end with a pile, up to which the other values run."""
    levels, counts = np.unique(values, return_counts=True)
    ends = np.full(2, np.nan)
    if len(levels) > _FEW_VALUES:
        piled = [at for at in (0, len(levels) - 1) if _is_pile(levels, counts, at)]
        for at in piled:
            if not _is_apart(levels[at], values[~np.isin(values, levels[piled])]):
                ends[int(at > 0)] = levels[at]
    return ends


def pile_findings(x: np.ndarray, names: pd.Index, strata: np.ndarray) -> list[Finding]:
    """One finding each for piles apart from the other values, other piles, and far clusters.

    A cluster is no fault if it makes up most of its groups or subjects, by their `strata`.
    """
    apart, within, clusters = {}, {}, []
    for name, column in zip(map(str, names), x.T, strict=True):
        values = present(column)
        if (value := _pile(values)) is None:
            if not len(far := _far_cluster(values)):
                continue
            is_far, own = np.isin(values, far), strata[~np.isnan(column)]
            if (np.bincount(own, is_far)[own] > np.bincount(own)[own] / 2)[is_far].mean() > 0.5:
                continue
            if far[0] < far[-1]:
                clusters.append(f"{len(far)} of {name!r} run from {far[0]:.4g} to {far[-1]:.4g}")
                continue
            value = float(far[0])
        rest = values[values != value]
        low, high = rest.min(), rest.max()
        share = 1 - len(rest) / len(values)
        text = f"{share:.{int(share < 0.01)}%} of {name!r} is {number(value)}"
        option = f"missing={{{name!r}: {number(value)}}}"
        if _is_apart(value, rest):
            apart[f"{text}, while the rest run from {low:.4g} to {high:.4g}"] = option
        else:
            end = ", its floor" if value < low else ", its ceiling" if value > high else ""
            within[text + end] = option
    findings = []
    if apart:
        message = (
            f"A pile at one value, apart from the others: {several(list(apart))}. If it stands for "
            f"a missing cell, say so, as in {next(iter(apart.values()))}. If it is real, distrust "
            "the directions at that column."
        )
        findings.append(Finding("pile", message))
    if within:
        message = (
            f"A pile at one value: {several(list(within))}. It is not modelled, and an edge can be "
            "reversed to explain it. Give limits= for a floor or a ceiling; otherwise distrust the "
            "directions at that column. Only if the value stands for a missing cell, say so, as in "
            f"{next(iter(within.values()))}."
        )
        findings.append(Finding("pile", message))
    if clusters:
        message = (
            f"Some cells lie far from the rest of their column: {several(clusters)}. They can "
            "decide an edge. If they are in other units, convert them; if they come from another "
            "condition, give groups=."
        )
        findings.append(Finding("pile", message))
    return findings


def _is_apart(value: float, rest: np.ndarray) -> bool:
    gap = max(rest.min() - value, value - rest.max())
    return bool(gap > np.ptp(np.quantile(rest, [0.25, 0.75])) / 2)


def _far_cluster(values: np.ndarray) -> np.ndarray:
    """The sorted cells beyond a gap that is several times the range of all the others."""
    if len(values) < _LEAST_CELLS:
        return values[:0]
    ordered = np.sort(values)
    at = int(np.diff(ordered).argmax()) + 1
    far, rest = sorted((ordered[:at], ordered[at:]), key=len)
    is_cluster = _LEAST_CELLS <= len(far) <= _MOST_SHARE_APART * len(values)
    is_far = ordered[at] - ordered[at - 1] > _LEAST_GAP * (rest[-1] - rest[0]) > 0
    return far if is_cluster and is_far else far[:0]


def _pile(values: np.ndarray) -> float | None:
    """The commonest value, if it is far commoner than rounding would make it."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 3:
        return None
    at = int(counts.argmax())
    return float(levels[at]) if _is_pile(levels, counts, at) else None


def _is_pile(levels: np.ndarray, counts: np.ndarray, at: int) -> bool:
    if counts[at] < max(_LEAST_CELLS, _LEAST_SHARE * counts.sum()):
        return False
    neighbours = np.r_[counts[max(0, at - 2) : at], counts[at + 1 : at + 3]].max()
    # A value that is far from the next has no neighbours: rounding did not make its count.
    steps = np.diff(levels)
    if at in (0, len(steps)) and steps[min(at, len(steps) - 1)] > 10 * np.median(steps):
        neighbours = min(neighbours, np.median(counts))
    least = max(
        _TIMES_ITS_NEIGHBOURS * neighbours, neighbours + _DEVIATIONS * math.sqrt(neighbours)
    )
    return bool(counts[at] >= least)
