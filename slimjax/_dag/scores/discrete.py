"""Fit a discrete node's equation for many parent sets at once, and score each by Laplace's method.

Its parents all have a coarse curve, or none has, as a scoring step from the straight fit decides.
"""

from typing import NamedTuple

import numpy as np

from slimjax._core.families.columns import CATEGORICAL, COUNT, FAMILIES, Columns
from slimjax._core.families.laplace import Mode, Regression
from slimjax._dag.scores.equations import Scoring, design_of

CURVE_WIDTH = 3
_MOST_STEPS = 9


class DiscreteEquations(NamedTuple):
    """A fit for each set. The columns of `regression` are as in `design_of`, for this `width`."""

    score: np.ndarray
    regression: Regression
    mode: Mode
    is_curved: np.ndarray
    width: int

    def residual(self, generator: np.random.Generator) -> np.ndarray:
        """Sets x rows: a uniform draw from each cell's step of its distribution function."""
        regression, values = self.regression, self.mode.values
        own = regression.codes, *regression.arguments(values)
        step = np.exp(regression.family.log_prob(*own))
        return regression.family.below(*own) + step * generator.random(step.shape)


def fit_discrete(
    codes: np.ndarray, column: Columns, mean: np.ndarray, levels: np.ndarray, scoring: Scoring
) -> DiscreteEquations:
    """`mean` is sets x parents x features x rows, and `levels` is sets x indicators x rows."""
    count, num_parents, width, num_rows = mean.shape
    size = 2 if column.family == COUNT else int(column.num_levels)
    weights = np.full(num_rows, scoring.power, np.float32)

    def regression_on(design: np.ndarray) -> Regression:
        precision = np.ones(design.shape[1])
        return Regression(FAMILIES[column.family], codes, weights, design, precision, size)

    straight = regression_on(design_of(mean[:, :, :1], levels))
    mode = straight.mode(straight.start(column.unused[:size]), _MOST_STEPS)
    if width == 1 or not num_parents or column.family == CATEGORICAL:
        return DiscreteEquations(_score(straight, mode), straight, mode, np.zeros(count, bool), 1)

    width = 1 + CURVE_WIDTH
    curved = regression_on(design_of(mean[:, :, :width], levels))
    is_curve = np.pad(np.arange(num_parents * width) % width > 0, (1, levels.shape[1] + size))
    values = np.zeros((count, len(is_curve)))
    values[:, ~is_curve] = mode.values
    step, log_straight = curved.mode(values, 1), num_parents * np.log1p(-scoring.curves)
    log_odds = np.log(-np.expm1(log_straight)) - log_straight
    gain = step.gain - (_log_volume(step) - _log_volume(mode)) / 2 + log_odds
    is_curved, score = gain > 0, _score(straight, mode) + log_straight + np.logaddexp(0, gain)

    # A straight set keeps its own fit, and its curves' coefficients have no part in it.
    information = np.where(is_curve | is_curve[:, None], np.eye(len(is_curve)), step.information)
    if is_curved.any():
        chosen = curved._replace(design=curved.design[is_curved])
        own = chosen.mode(step.values[is_curved], _MOST_STEPS)
        values[is_curved], information[is_curved] = own.values, own.information
        score[is_curved] = _score(chosen, own) + log_straight + log_odds
        score[is_curved] += np.logaddexp(0, -gain[is_curved])
    return DiscreteEquations(score, curved, Mode(values, information, gain), is_curved, width)


def _score(regression: Regression, mode: Mode) -> np.ndarray:
    log_prior = -(regression.prior_precision(mode.values) * mode.values**2).sum(1) / 2
    return regression.log_likelihood(mode.values) + log_prior - _log_volume(mode) / 2


def _log_volume(mode: Mode) -> np.ndarray:
    return np.linalg.slogdet(mode.information)[1]
