"""Each variable's regressors, in the few dimensions that its own values need."""

from typing import NamedTuple

import numpy as np

from slimjax._dag.terms.basis import AMPLITUDES, LENGTH_SCALES, feature_variances, features
from slimjax._dag.terms.levels import LEVEL_VARIANCE
from slimjax._dag.terms.scale_basis import SCALE_VARIANCES, scale_features

MAX_CURVE_WIDTH = 14
CURVE_KINDS = np.flatnonzero(LENGTH_SCALES == 1)
"""The kinds of curve that the scores try. They differ in amplitude alone."""
UNIT_KIND = CURVE_KINDS[AMPLITUDES[CURVE_KINDS] == 1][0]


class Regressors(NamedTuple):
    """Variables x features x rows, centred, and scaled so that each coefficient's prior is N(0, 1).

    `mean` is the variable itself, then the principal components of a curve of it, less its trend.
    `scale` acts on the noise. Each `_map` is variables x features x (1 + the model's features): it
    writes a regressor as a constant plus the model's own.
    """

    mean: np.ndarray
    scale: np.ndarray
    mean_map: np.ndarray
    scale_map: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray) -> "Regressors":
        """From variables x rows, on the scale that the equations describe."""
        parts = zip(*map(_of_variable, z), strict=True)
        return cls(*(np.stack(part).astype(np.float32) for part in parts))

    def without(self, curves: np.ndarray, anything: np.ndarray) -> "Regressors":
        """With zeros for the variables that can have no curve, or no such regressor at all."""
        has_mean = ~(anything[:, None] | (curves[:, None] & (np.arange(self.mean.shape[1]) > 0)))
        masks = has_mean[..., None], ~anything[:, None, None]
        return Regressors(*(part * mask for part, mask in zip(self, masks * 2, strict=True)))


class Indicators(NamedTuple):
    """A regressor for each level of each categorical variable, centred and scaled likewise.

    `source`, `level` and `share` say which it is and how common. The last is zero, for padding.
    """

    rows: np.ndarray
    source: np.ndarray
    level: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, num_levels: np.ndarray) -> "Indicators":
        """`num_levels` is zero for a variable that is not categorical."""
        source = np.repeat(np.arange(len(z)), num_levels)
        level = np.arange(len(source)) - np.repeat(num_levels.cumsum() - num_levels, num_levels)
        is_level = np.vstack([z[source].round() == level[:, None], np.zeros(z.shape[1])])
        share = is_level.mean(1)
        rows = LEVEL_VARIANCE**0.5 * (is_level - share[:, None])
        return cls(rows.astype(np.float32), np.append(source, -1), np.append(level, 0), share)

    def of_sets(self, parents: np.ndarray) -> np.ndarray:
        """Sets x slots: the numbers of those that belong to each of sets x parents."""
        belongs = (parents[..., None] == self.source).any(1)
        numbers = np.argsort(~belongs, axis=1, kind="stable")[:, : belongs.sum(1).max(initial=0)]
        return np.where(np.take_along_axis(belongs, numbers, 1), numbers, -1)


def _of_variable(z: np.ndarray) -> tuple[np.ndarray, ...]:
    ones = np.ones((1, len(z)))
    design, spread = np.vstack([ones, features(z)]), np.vstack([ones, scale_features(z)])
    deviations = np.sqrt(feature_variances()[UNIT_KIND, 1:])
    trends = np.linalg.lstsq(design[:2].T, design[2:].T)[0].T
    curves = deviations[:, None] * np.hstack([-trends, np.eye(len(trends))])
    detrended = curves @ design
    components = np.linalg.eigh(detrended @ detrended.T)[1][:, ::-1][:, :MAX_CURVE_WIDTH]
    straight = np.pad([-z.mean(), 1], (0, len(trends)))
    mean_map = np.vstack([straight, components.T @ curves])
    centring = np.hstack([-spread[1:].mean(1, keepdims=True), np.eye(len(SCALE_VARIANCES))])
    scale_map = np.sqrt(SCALE_VARIANCES)[:, None] * centring
    return mean_map @ design, scale_map @ spread, mean_map, scale_map
