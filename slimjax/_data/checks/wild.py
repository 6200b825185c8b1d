"""Find single cells that are far beyond their column's own tail, and that their row contradicts.

In a tail that falls as a power, k log(x_k / x_(k+1)) of the k-th largest distance from the centre
is exponential, with the tail's index as its mean (Renyi's representation; Hill's estimator). A
break that is many times that mean is not the tail's doing, however heavy the tail is. A real
extreme also shows in the columns that go with it, and a slip of the pen does not.
"""

import math

import numpy as np
import pandas as pd

from slimjax._data.checks.finding import Finding, number, several
from slimjax._data.checks.scores import present, rank_scores, robust_scores

# Even if all its tails fall as powers, about exp(-_SURPRISE) of tables have such a break.
_SURPRISE = 4.5
_LEAST_RATIO, _LEAST_LOG_RATIO = 3.0, 2.0
_LEAST_RATIO_TOO_LARGE, _LEAST_RATIO_TOO_SMALL = 4.0, 1.5
_LEAST_SCORE, _LEAST_CELLS = 5.0, 8
_MOST_CELLS, _ROWS_A_CELL = 10, 50
# The tail's index is at least what it would be with ten more cells of a Laplace tail. A column
# that is too short to show its tail is given a heavier one.
_USUAL_INDEX, _SHORT_INDEX, _USUAL_WEIGHT, _LEAST_OWN_TAIL = 0.3, 0.6, 10, 6
_MOST_COLUMNS_IN_CONTEXT, _MOST_PARTNERS, _LEAST_ROWS_IN_CONTEXT = 200, 5, 30
_PARTNER_SCORE, _LEAST_RESPONSE = 2.5, 0.3


def wild_cells(x: np.ndarray, is_set: np.ndarray) -> np.ndarray:
    """True for each cell that is probably an error. One that `is_set` from outside never is."""
    num_rows, size = x.shape
    scores, surprise = robust_scores(x), _SURPRISE + math.log(size)
    far = (np.abs(scores) > _LEAST_SCORE) & ~is_set
    suspects = np.flatnonzero(far.any(0) & ((~np.isnan(x)).sum(0) >= _LEAST_CELLS)).tolist()
    beyond = np.zeros(x.shape, bool)
    for place in suspects:
        column = x[:, place]
        beyond[:, place] = _past_a_break(scores[:, place], surprise) | _slipped(column)
        beyond[:, place] &= far[:, place] & ~_usual_in_logarithms(column, beyond[:, place])
    in_context = size <= _MOST_COLUMNS_IN_CONTEXT and num_rows >= _LEAST_ROWS_IN_CONTEXT
    if not (beyond.any() or (in_context and suspects)):
        return beyond
    ranks, wild = rank_scores(x), np.zeros(x.shape, bool)
    for place in suspects if in_context else np.flatnonzero(beyond.any(0)).tolist():
        partners, correlations = _partners(ranks, place)
        doubted = beyond[:, place].copy()
        if in_context and len(partners):
            residuals = _residuals(scores, place, partners)
            odd = far[:, place] & _past_a_break(residuals, surprise)
            odd &= np.abs(scores[:, place]) > np.nanmax(np.abs(scores[~odd, place]))
            doubted |= odd & ~_usual_in_logarithms(x[:, place], odd)
        for row in np.flatnonzero(doubted):
            expected = correlations * scores[row, place]
            response = scores[row, partners] * np.sign(expected)
            follows = response > np.maximum(_PARTNER_SCORE, _LEAST_RESPONSE * np.abs(expected))
            wild[row, place] = not follows.any()
    # Cells of a row that is in other units would vouch for one another.
    return wild | (beyond & wild.any(1, keepdims=True))


def wild_findings(frame: pd.DataFrame, marks: np.ndarray, set_aside: bool) -> list[Finding]:
    if not marks.any():
        return []
    x, unit, shown = frame.to_numpy(), "line" if frame.index.name == "line" else "row", []
    for row, place in np.argwhere(marks):
        rest = present(x[~marks[:, place], place])
        shown.append(
            f"{number(x[row, place])} in {str(frame.columns[place])!r}, {unit} {frame.index[row]} "
            f"(the rest run from {rest.min():.4g} to {rest.max():.4g})"
        )
    remedy = (
        "The fit takes such a cell for missing, as it alone could decide an edge. Correct it, or "
        "give screen=False or --no-screen if it is real."
        if set_aside
        else "One such cell can decide an edge. Correct it, or leave it empty."
    )
    title = "A wild cell" if len(shown) == 1 else "Wild cells"
    return [Finding("wild", f"{title}, far from all others: {several(shown)}. {remedy}")]


def _past_a_break(scores: np.ndarray, surprise: float) -> np.ndarray:
    """The few cells, if any, that a wide gap parts from the tail of the others."""
    distances = np.abs(scores)
    levels, counts = np.unique(distances[distances > 0], return_counts=True)
    logs, taken = np.log(levels[::-1]), np.cumsum(counts[::-1])
    num_known = len(present(scores))
    most, depth = min(_MOST_CELLS, 2 + num_known // _ROWS_A_CELL), math.isqrt(num_known) + 1
    breaks = np.flatnonzero(-np.diff(logs[:-1]) >= math.log(_LEAST_RATIO))
    for at in breaks[taken[breaks] <= min(most, num_known // 5)][::-1]:
        tail = logs[at + 1 :][: depth + 1]
        weight = len(tail) - 1 + _USUAL_WEIGHT
        total = (tail - tail[-1]).sum()
        if depth < _LEAST_OWN_TAIL:
            index = (total + _USUAL_WEIGHT * _SHORT_INDEX) / weight
        else:
            index = (total + _USUAL_WEIGHT * _USUAL_INDEX) / weight
            if len(tail) > _LEAST_OWN_TAIL:
                index = max(index, total / (len(tail) - 1))
        if taken[at] * (logs[at] - logs[at + 1]) > index * weight * math.expm1(surprise / weight):
            return distances >= levels[::-1][at]
    return np.zeros(len(scores), bool)


def _slipped(column: np.ndarray) -> np.ndarray:
    """Cells that a move of the point or a sign would bring home, in a column of one magnitude.

    Such a cell can be only a few times as far out as the rest, if it is ten times too small.
    """
    none, values = np.zeros(len(column), bool), np.sort(present(column))
    trimmed = max(1, len(values) // 20)
    low, centre, high = values[[trimmed, len(values) // 2, -1 - trimmed]]
    if low == 0 or not 1 / 3 < high / low < 3:
        return none
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        factors = np.sign(column / centre) * 10 ** np.round(np.log10(np.abs(column / centre)))
        moved = column / factors
    margin = (high - low) / 2
    marks = (factors != 1) & (moved > low - margin) & (moved < high + margin)
    if not 0 < marks.sum() <= min(_MOST_CELLS, 1 + len(values) // _ROWS_A_CELL):
        return none
    distances = np.abs(column - centre)
    ratios = np.where(factors > 1, _LEAST_RATIO_TOO_LARGE, _LEAST_RATIO_TOO_SMALL)
    return marks & (distances > ratios * np.nanmax(distances[~marks]))


def _usual_in_logarithms(column: np.ndarray, doubted: np.ndarray) -> np.ndarray:
    """Large cells of a positive column that would not stand out if it were taken in logarithms."""
    rest = column[~doubted & (column > 0)]
    if not doubted.any() or (column[~doubted] < 0).any() or len(rest) < 2:
        return np.zeros(len(column), bool)
    centre, top = np.log(np.median(rest)), np.log(rest.max())
    logs = np.log(np.where(column > 0, column, np.nan))
    return (logs > centre) & (logs - centre < _LEAST_LOG_RATIO * (top - centre))


def _partners(ranks: np.ndarray, place: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns that go most clearly with this one, and their rank correlations with it."""
    correlations = ranks[:, place] @ ranks / len(ranks)
    correlations[place] = 0
    best = np.argsort(-np.abs(correlations))[:_MOST_PARTNERS]
    best = best[np.abs(correlations[best]) > min(0.7, 3 / math.sqrt(len(ranks)))]
    return best, correlations[best]


def _residuals(scores: np.ndarray, place: int, partners: np.ndarray) -> np.ndarray:
    """What the partners leave unexplained, by a regression on the rows that are ordinary."""
    target = scores[:, place]
    design = np.column_stack([np.ones(len(scores)), np.nan_to_num(scores[:, partners])])
    ordinary = (np.abs(target) <= _LEAST_SCORE) & (np.abs(design) <= _LEAST_SCORE).all(1)
    residuals = target - design @ np.linalg.lstsq(design[ordinary], target[ordinary])[0]
    # A residual of a row with a missing partner is larger for that reason alone.
    return np.where(np.isnan(scores[:, partners]).any(1), np.nan, residuals)
