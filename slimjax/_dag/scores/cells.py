"""A table as the scores see it: gaps filled, ties spread, and no more rows than they need."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from slimjax._dag.scores.underlying import filled_by_ranks, uncensored
from slimjax._dag.transform import Transforms
from slimjax._data.table import Table
from slimjax._fitting.columns import model_limits

MAX_ROWS = 3000
"""The scores of a longer table are those of a random sample of its rows."""
FEW_VALUES = 8
"""A column with fewer distinct values is far from continuous."""
_TIED_SHARE, _LEAST_TIED = 0.1, 5
# Rows are sampled in runs, so that the checks still see autocorrelation.
_RUN = 10
_FILLING_ROUNDS = 10


class Cells(NamedTuple):
    """Variables x rows. A cell is `counted` if it is neither missing nor set from outside.

    `x` has a draw in each gap. `untied` also has each value spread over its rounding interval,
    since a continuous density could otherwise gain without limit from equal values.
    """

    x: np.ndarray
    untied: np.ndarray
    counted: np.ndarray

    @classmethod
    def of(
        cls, table: Table, fixed: Transforms, generator: np.random.Generator, most: int = MAX_ROWS
    ) -> "Cells":
        """Of about `most` rows, standardised. A censored cell gets a draw too."""
        x, kinds = table.standardised, table.kinds
        rows = _some_rows(np.isnan(x), most, generator)
        x, is_set = x[rows].T, table.set_cells[rows].T
        if kinds.is_discrete.any() and np.isnan(x).any():
            whole = filled_by_ranks(x, kinds.is_categorical, generator)
        else:
            whole = filled(x, generator)
        if (limits := model_limits(table)) is not None:
            whole = uncensored(whole, limits, is_set, fixed, generator)
        untied = np.stack([_untied(column, generator) for column in whole])
        return cls(whole, untied, ~np.isnan(x) & ~is_set)


def is_tied(x: np.ndarray) -> np.ndarray:
    """For variables x rows: whether a good share of each variable's cells have one value."""
    counts = [np.unique(own[~np.isnan(own)], return_counts=True)[1] for own in x]
    return np.array(
        [own.max(initial=0) >= max(_TIED_SHARE * own.sum(), _LEAST_TIED) for own in counts]
    )


def uniform_scores(x: np.ndarray) -> np.ndarray:
    """Each value's rank along the last axis, as a share. Ties have their mean, and NaN stays."""
    known = np.maximum((~np.isnan(x)).sum(-1, keepdims=True), 1)
    return (stats.rankdata(x, axis=-1, nan_policy="omit") - 0.5) / known


def _some_rows(missing: np.ndarray, most: int, generator: np.random.Generator) -> np.ndarray:
    """Row numbers in order. A column that is seldom known keeps some of its known cells."""
    if len(missing) <= most:
        return np.arange(len(missing))
    runs = generator.permutation(len(missing) // _RUN + 1)
    shuffled = np.argsort(runs[np.arange(len(missing)) // _RUN], kind="stable")
    known = ~missing[shuffled]
    is_needed = (known & (known.cumsum(0) <= most // 100)).any(1)
    return np.sort(shuffled[is_needed | (np.arange(len(missing)) < most)])


def _untied(column: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    values, index, counts = np.unique(column, return_inverse=True, return_counts=True)
    steps = np.diff(values) if len(values) > 1 else np.ones(1)
    width = np.minimum(np.append(steps[0], steps), np.append(steps, steps[-1])) * (counts > 1)
    return column + width[index] * generator.uniform(-0.5, 0.5, len(column))


def filled(x: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Fill the gaps from a Gaussian copula that is fitted along the way, with values that occur."""
    missing = np.isnan(x)
    if not missing.any():
        return x
    normal = np.nan_to_num(special.ndtri(uniform_scores(x)))
    size, num_rows = x.shape
    for _ in range(_FILLING_ROUNDS):
        precision = np.linalg.inv((normal @ normal.T + np.eye(size)) / num_rows)
        for column in np.flatnonzero(missing.any(1)):
            gaps, own = missing[column], precision[column, column]
            noise = generator.standard_normal(gaps.sum()) * own**0.5
            normal[column, gaps] += (noise - precision[column] @ normal[:, gaps]) / own
    whole = x.copy()
    for column, gaps, scores in zip(whole, missing, normal, strict=True):
        known = np.zeros(1) if gaps.all() else column[~gaps]
        column[gaps] = np.quantile(known, special.ndtr(scores[gaps]), method="inverted_cdf")
    return whole
