"""How groups and subjects enter the fit of a discrete node: as offsets of its linear predictor.

Each group first gets a nearly free offset, so that the slopes are those within groups. The offsets
and their precisions then make the regression between groups, as a continuous node's means do.
"""

from typing import NamedTuple

import numpy as np

from slimjax._core.families.laplace import Mode, Regression
from slimjax._dag.scores.group_effects import GroupMeans
from slimjax._dag.scores.groups import NodeGroups, Shifts
from slimjax._dag.scores.partition import Partition
from slimjax._numerics.linalg import matvec

GROUP_VARIANCE, SUBJECT_VARIANCE = 4.0, 1.0
_STEP, _LONGEST_STEP = 0.25, 1.5
_FIRST_STEPS = 5
_TINY = 1e-6


class Offsets(NamedTuple):
    """`values` is ... x outputs x parts, under a normal prior of this `variance`."""

    partition: Partition
    values: np.ndarray
    variance: float

    @classmethod
    def alone(
        cls, regression: Regression, unused: np.ndarray, partition: Partition, variance: float
    ) -> "Offsets":
        """Those that suit the cells if no parent acts."""
        bare = regression._replace(design=regression.design[:1, :1])
        shape = (1, bare.family.num_outputs(bare.width), partition.count)
        offsets, start = cls(partition, np.zeros(shape), variance), bare.start(unused)
        for _ in range(_FIRST_STEPS):
            offsets = offsets.improved(bare, start)
        return offsets

    def added_to(self, regression: Regression) -> Regression:
        return regression._replace(offset=regression.offset + self.partition.spread(self.values))

    def improved(self, regression: Regression, values: np.ndarray) -> "Offsets":
        """Take a Newton step. `regression` lacks these offsets, and has the `values`."""
        slope, curvature, _ = self._derivatives(regression, values)
        # The outputs of a category step at once, and pull against each other.
        damping = min(self.values.shape[-2], 2)
        step = (slope - self.values / self.variance) / (damping * curvature + 1 / self.variance)
        return self._replace(values=self.values + step.clip(-_LONGEST_STEP, _LONGEST_STEP))

    def estimates(self, regression: Regression, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """The peak and precision of a normal likelihood for each, and its gain at that peak.

        A part whose cells are all alike is flat at its offset, so its fall to zero counts too.
        """
        slope, curvature, here = self._derivatives(regression, values)
        at_zero = self.partition.sums(_log_cells(regression, *regression.arguments(values)))
        secant = 2 * (here - at_zero[:, None]) / ((self.values**2).sum(1, keepdims=True) + 1)
        precision = np.maximum(curvature, secant) + _TINY
        step = (slope / precision).clip(-_LONGEST_STEP, _LONGEST_STEP)
        count = self.values.shape[-2]
        precision *= max(count - 1, 1) / count
        return self.values + step, precision, (precision * step**2).sum((1, 2)) / 2

    def _derivatives(self, regression: Regression, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each part's slope and curvature by each output, from differences; and its likelihood."""
        predictor, parameters = self.added_to(regression).arguments(values)
        here = self.partition.sums(_log_cells(regression, predictor, parameters))[:, None]
        steps = _STEP * np.eye(predictor.shape[1], dtype=np.float32)[..., None]
        up, down = (
            np.stack(
                [
                    self.partition.sums(_log_cells(regression, predictor + step, parameters))
                    for step in sign * steps
                ],
                1,
            )
            for sign in (1, -1)
        )
        return (up - down) / (2 * _STEP), (2 * here - up - down).clip(0) / _STEP**2, here


class Between(NamedTuple):
    """One output's coefficients given the groups. The first is what they add to the intercept."""

    shifts: Shifts
    mode: np.ndarray
    precision: np.ndarray


def between_groups(
    offsets: Offsets, regression: Regression, mode: Mode, means: np.ndarray, groups: NodeGroups
) -> tuple[list[Between], np.ndarray]:
    """A fit for each output, and their part of the score. `means` is sets x columns x groups."""
    estimates, precisions, score = offsets.estimates(regression, mode.values)
    count, size, _ = means.shape
    fits, prior = [], groups.shift_prior(np.ones(count))
    for output in range(estimates.shape[1]):
        own = slice(output * size, (output + 1) * size)
        within, centre = mode.information[:, own, own].copy(), mode.values[:, own].copy()
        within[:, 0] = within[:, :, 0] = np.eye(1, size)
        centre[:, 0] = 0
        shifts = Shifts(GroupMeans(means, estimates[:, output], precisions[:, output]), prior)
        precision, linear = shifts.added_to(within, matvec(within, centre))
        best = np.linalg.solve(precision, linear[..., None])[..., 0]
        score += prior.posterior(shifts.means.residual(best), shifts.means.precision).log_evidence
        score -= ((best - centre) * matvec(within, best - centre)).sum(1) / 2
        score -= (np.linalg.slogdet(precision)[1] - np.linalg.slogdet(within)[1]) / 2
        fits.append(Between(shifts, best, precision))
    return fits, score


def _log_cells(regression: Regression, predictor: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    return regression.weights * regression.family.log_prob(regression.codes, predictor, parameters)
