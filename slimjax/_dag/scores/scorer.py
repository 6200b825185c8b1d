"""Scores of any node's parent sets, for one table under one choice of transforms."""

from dataclasses import dataclass, replace

import numpy as np

from slimjax._dag.scores.cells import Cells, is_tied
from slimjax._dag.scores.equations import Equations, Scoring, fit_equations, mean_width
from slimjax._dag.scores.regressors import Regressors
from slimjax._dag.transform import Transforms

# A batch's design then stays in the processor's cache.
_FLOATS_AT_ONCE = 2**20
_NO_POWER = 1e-9


@dataclass(frozen=True, eq=False)
class Scorer:
    """`z` and `jitter` are variables x rows: the transformed cells, and what spreads their ties."""

    z: np.ndarray
    jitter: np.ndarray
    counted: np.ndarray
    is_tied: np.ndarray
    regressors: Regressors
    scoring: Scoring

    @classmethod
    def of(cls, cells: Cells, transforms: Transforms, scoring: Scoring) -> "Scorer":
        z, untied = transforms.forward(cells.x), transforms.forward(cells.untied)
        z, jitter = (part.astype(np.float32) for part in (z, untied - z))
        return cls(z, jitter, cells.counted, is_tied(cells.x), Regressors.of(z), scoring)

    def with_column(self, column: int, cells: Cells, transforms: Transforms) -> "Scorer":
        """The same, once one column's transform has changed."""
        own = Cells(*(part[[column]] for part in cells))
        new = Scorer.of(own, transforms.columns([column]), self.scoring)
        z, jitter, *regressors = (part.copy() for part in (self.z, self.jitter, *self.regressors))
        for whole, part in zip(
            (z, jitter, *regressors), (new.z, new.jitter, *new.regressors), strict=True
        ):
            whole[column] = part[0]
        return replace(self, z=z, jitter=jitter, regressors=Regressors(*regressors))

    def fit(self, target: int, parents: np.ndarray) -> Equations:
        """Fit `target` on its counted rows. `parents` is sets x parents."""
        counted = self.counted[target]
        # A variable that was always set has no likelihood, and keeps its prior.
        scoring = self.scoring if counted.any() else replace(self.scoring, power=_NO_POWER)
        rows = counted if 0 < counted.sum() < len(counted) else slice(None)
        width = mean_width(parents.shape[1], self.scoring)
        mean, scale = self.regressors.mean[parents, :width], self.regressors.scale[parents]
        y, jitter = self.z[target, rows], self.jitter[target, rows]
        return fit_equations(
            y, jitter, mean[..., rows], scale[..., rows], scoring, bool(self.is_tied[target])
        )

    def batches(self, parents: np.ndarray) -> list[slice]:
        """Divide sets x parents into a few sets at a time."""
        count, num_parents = parents.shape
        floats = (1 + num_parents * mean_width(num_parents, self.scoring)) * self.z.shape[1]
        step = max(1, _FLOATS_AT_ONCE // floats)
        return [slice(at, at + step) for at in range(0, count, step)]

    def scores(self, target: int, parents: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [self.fit(target, parents[own]).score for own in self.batches(parents)]
        )

    def total(self, edges: np.ndarray) -> float:
        """The score of one graph, source x target, without the prior of its edges."""
        return float(sum(fit.score[0] for fit in self._fits(edges)))

    def residuals(self, edges: np.ndarray) -> np.ndarray:
        """Rows x variables: those of one graph, and NaN where a cell is not counted."""
        residuals = np.full(self.z.shape, np.nan)
        for own, counted, fit in zip(residuals, self.counted, self._fits(edges), strict=True):
            own[counted] = fit.residual[0, : counted.sum()]
        return residuals.T

    def _fits(self, edges: np.ndarray) -> list[Equations]:
        return [self.fit(target, np.flatnonzero(own)[None]) for target, own in enumerate(edges.T)]
