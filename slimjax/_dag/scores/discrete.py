"""Fit a discrete node's equation for many parent sets at once, and score each by Laplace's method.

Its parents all have a coarse curve, or none has, as a scoring step from the straight fit decides.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slimjax._core.families.columns import CATEGORICAL, COUNT, FAMILIES, Columns
from slimjax._core.families.laplace import Mode, Regression
from slimjax._dag.scores.equations import Scoring, design_of
from slimjax._dag.scores.groups import NodeGroups
from slimjax._dag.scores.offsets import (
    GROUP_VARIANCE,
    SUBJECT_VARIANCE,
    Between,
    Offsets,
    between_groups,
)
from slimjax._dag.scores.partition import Partition

CURVE_WIDTH = 3
_MOST_STEPS, _OFFSET_ROUNDS = 9, 2


class DiscreteEquations(NamedTuple):
    """A fit for each set. The columns of `regression` are as in `design_of`, for this `width`."""

    score: np.ndarray
    regression: Regression
    mode: Mode
    is_curved: np.ndarray
    width: int
    between: Sequence[Between] = ()

    def residual(self, generator: np.random.Generator) -> np.ndarray:
        """Sets x rows: a uniform draw from each cell's step of its distribution function."""
        regression, values = self.regression, self.mode.values
        own = regression.codes, *regression.arguments(values)
        step = np.exp(regression.family.log_prob(*own))
        return regression.family.below(*own) + step * generator.random(step.shape)


def fit_discrete(
    codes: np.ndarray,
    column: Columns,
    mean: np.ndarray,
    levels: np.ndarray,
    scoring: Scoring,
    groups: NodeGroups | None = None,
    subjects: Partition | None = None,
) -> DiscreteEquations:
    """`mean` is sets x parents x features x rows, and `levels` sets x further regressors x rows."""
    may_curve = mean.shape[1] and mean.shape[2] > 1 and column.family != CATEGORICAL
    mean = mean[:, :, : 1 + CURVE_WIDTH if may_curve else 1]
    if groups is not None:
        means = groups.partition.means(design_of(mean, levels))
        mean, levels = map(groups.partition.centred, (mean, levels))
    regression = regression_of(codes, column, design_of(mean[:, :, :1], levels), scoring.power)
    unused = column.unused[: regression.width]
    if subjects is not None:
        own = Offsets.alone(regression, unused, subjects, SUBJECT_VARIANCE)
        regression = own.added_to(regression)
    start = regression.start(unused)
    if groups is None:
        return _best_form(regression, regression.mode(start, _MOST_STEPS), mean, levels, scoring)

    offsets = Offsets.alone(regression, unused, groups.partition, GROUP_VARIANCE)
    for _ in range(_OFFSET_ROUNDS):
        start = offsets.added_to(regression).mode(start, _MOST_STEPS).values
        offsets = offsets.improved(regression, start)
    straight = offsets.added_to(regression)
    fits = _best_form(straight, straight.mode(start, _MOST_STEPS), mean, levels, scoring)
    means[:, _is_curve(mean, levels)] *= fits.is_curved[:, None, None]
    without = fits.regression._replace(offset=regression.offset)
    between, score = between_groups(offsets, without, fits.mode, means, groups)
    return fits._replace(score=fits.score + score, between=between)


def regression_of(
    codes: np.ndarray, column: Columns, design: np.ndarray, power: float
) -> Regression:
    size = 2 if column.family == COUNT else int(column.num_levels)
    weights, precision = np.full(len(codes), power, np.float32), np.ones(design.shape[1])
    return Regression(FAMILIES[column.family], codes, weights, design, precision, size)


def _is_curve(mean: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each column of their design."""
    _, num_parents, width, _ = mean.shape
    return np.pad(np.arange(num_parents * width) % width > 0, (1, levels.shape[1]))


def _best_form(
    straight: Regression, mode: Mode, mean: np.ndarray, levels: np.ndarray, scoring: Scoring
) -> DiscreteEquations:
    """Each set's straight fit, or its curved one."""
    count, num_parents, width, _ = mean.shape
    if width == 1:
        return DiscreteEquations(_score(straight, mode), straight, mode, np.zeros(count, bool), 1)
    design = design_of(mean, levels)
    curved = straight._replace(design=design, precision=np.ones(design.shape[1]))
    is_curve = np.pad(_is_curve(mean, levels), (0, straight.width))
    values = np.zeros((count, len(is_curve)))
    values[:, ~is_curve] = mode.values
    step, log_straight = curved.mode(values, 1), num_parents * np.log1p(-scoring.curves)
    log_odds = np.log(-np.expm1(log_straight)) - log_straight
    gain = step.gain - (_log_volume(step) - _log_volume(mode)) / 2 + log_odds
    is_curved, score = gain > 0, _score(straight, mode) + log_straight + np.logaddexp(0, gain)

    # A straight set keeps its own fit, and its curves' coefficients have no part in it.
    information = np.where(is_curve | is_curve[:, None], np.eye(len(is_curve)), step.information)
    if is_curved.any():
        offset = np.broadcast_to(curved.offset, design[:, :1].shape)[is_curved]
        chosen = curved._replace(design=design[is_curved], offset=offset)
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
