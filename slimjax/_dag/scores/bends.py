"""Choose which columns to transform, and how far: first by themselves, then given a graph."""

from functools import partial

import numpy as np

from slimjax._dag.scores.cells import FEW_VALUES, Cells
from slimjax._dag.scores.scorer import Scorer, SourceCells
from slimjax._dag.transform import KNOT_PERCENTILES, Transforms

_LEAST_GAIN, _LEAST_GAIN_A_ROW = 4.0, 0.02
_FINE_POINTS, _COARSE_POINTS = 41, 5
_MOST_BEND = 30.0


def least_gain(effective_rows: float) -> float:
    """The nats that a transform or a kind of term must add. Scores err more with more rows."""
    return max(_LEAST_GAIN, _LEAST_GAIN_A_ROW * min(effective_rows, 1000))


def learned_knots(x: np.ndarray) -> np.ndarray:
    """4 x variables, from variables x rows with gaps. NaN if a column has too few values."""
    knots = np.full((4, len(x)), np.nan)
    for number, column in enumerate(x):
        known = column[~np.isnan(column)]
        if len(values := np.unique(known)) >= FEW_VALUES:
            own = np.percentile(known, KNOT_PERCENTILES)
            if not (np.diff(own) > 0).all():
                own = np.percentile(values, KNOT_PERCENTILES)
            knots[:, number] = own
    return knots


def bend_limits(column: np.ndarray, knots: np.ndarray) -> tuple[float, float]:
    """At these the logarithm's origin is one step past the end, so a pile there gains no more."""
    values, length = np.unique(column), knots[3] - knots[0]
    if len(values) < 2:
        return 0.0, 0.0
    down, up = np.minimum(np.log1p(length / np.diff(values)[[-1, 0]]), _MOST_BEND)
    return -down, up


def marginal_bends(cells: Cells, knots: np.ndarray, power: float) -> np.ndarray:
    """The bend that makes each column the most normal, or zero if that gains too little."""
    bends = np.zeros(cells.size)
    for number in np.flatnonzero(~np.isnan(knots[0])):
        own = cells.untied[number, cells.counted[number]][None]
        if own.size < FEW_VALUES:
            continue
        grid = np.append(
            0, np.linspace(*bend_limits(cells.x[number], knots[:, number]), _FINE_POINTS)
        )
        tried = Transforms(knots[:, [number]], grid[:, None])
        fit = tried.log_slope(own).sum((1, 2)) - own.size * np.log(tried.forward(own).std((1, 2)))
        bends[number] = grid[(power * fit - least_gain(power * own.size) * (grid != 0)).argmax()]
    return bends


def refit_bend(
    column: int, bend: float, knots: np.ndarray, scorer: Scorer, edges: np.ndarray
) -> float:
    """The bend of one column that best suits its own equation and its children's."""
    score, cells = partial(_bend_scores, column, knots, scorer, edges), scorer.cells
    low, high = bend_limits(cells.x[column], knots[:, column])
    grid = np.unique(
        [0, bend, *np.linspace(low, 0, 3)[:2] * 0.8, *np.linspace(0, high, 4)[1:] * 0.8]
    )
    scores, cost = score(grid), least_gain(scorer.scoring.power * cells.x.shape[1])
    for _ in range(2):
        best = scores.argmax()
        left, right = np.concatenate([[low], grid, [high]])[[best, best + 2]]
        finer = np.linspace(left, right, _COARSE_POINTS + 1)[1:-1]
        grid, first = np.unique(np.append(grid, finer), return_index=True)
        scores = np.append(scores, score(finer))[first]
        if scores.max() < scores[grid == 0][0] + cost / 4:
            break
    return float(grid[(scores - cost * (grid != 0)).argmax()])


def log_jacobian(cells: Cells, transforms: Transforms) -> np.ndarray:
    return (transforms.log_slope(cells.untied[: cells.size]) * cells.counted).sum(
        -1
    ) * cells.evidence


def _bend_scores(
    column: int, knots: np.ndarray, scorer: Scorer, edges: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    cells = scorer.cells
    # With no bend a column keeps its scale too, on which the priors of its curves depend.
    transforms = Transforms(np.where(grid == 0, np.nan, knots[:, [column]]), grid)
    log_slopes = transforms.log_slope(cells.untied[column, cells.counted[column]][None])
    copies, acts = np.flatnonzero(cells.variable == column), edges.sum(1) > 0
    changed = {
        int(source): SourceCells.of(cells, np.full(len(grid), source), transforms, acts[source])
        for source in copies[acts[copies] | (copies == column)]
    }
    scores = scorer.scoring.power * cells.evidence[column] * log_slopes.sum(1)
    for target in np.union1d(column, np.flatnonzero(edges[copies].any(0))):
        if cells.counted[target].any():
            parents = np.tile(np.flatnonzero(edges[:, target]), (len(grid), 1))
            scores += scorer.set_scores(target, parents, changed)
    return scores
