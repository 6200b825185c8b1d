"""Scores of any node's parent sets, for one table under one choice of transforms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from slimjax._dag.scores.cells import Cells
from slimjax._dag.scores.equations import Equations, Scoring, fit_equations, mean_width
from slimjax._dag.scores.regressors import Regressors
from slimjax._dag.transform import Transforms

# A batch's design then stays in the processor's cache.
_FLOATS_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Scorer:
    """`z` and `jitter` are variables x rows: the transformed cells, and what spreads their ties."""

    z: np.ndarray
    jitter: np.ndarray
    counted: np.ndarray
    regressors: Regressors
    scoring: Scoring

    @classmethod
    def of(cls, cells: Cells, transforms: Transforms, scoring: Scoring) -> "Scorer":
        z, untied = transforms.forward(cells.x), transforms.forward(cells.untied)
        single = (part.astype(np.float32) for part in (z, untied - z))
        return cls(*single, cells.counted, Regressors.of(z), scoring)

    def with_column(self, column: int, cells: Cells, transforms: Transforms) -> "Scorer":
        """The same, once one column's transform has changed."""
        own = Cells(*(part[[column]] for part in cells))
        new = Scorer.of(own, transforms.columns([column]), self.scoring)
        z, jitter, *regressors = (part.copy() for part in (self.z, self.jitter, *self.regressors))
        for whole, part in zip((z, jitter, *regressors), (new.z, new.jitter, *new.regressors), strict=True):
            whole[column] = part[0]
        return Scorer(z, jitter, self.counted, Regressors(*regressors), self.scoring)

    def fit(self, target: int, parents: np.ndarray) -> Equations:
        """Fit `target` on its counted rows. `parents` is sets x parents."""
        counted = self.counted[target]
        rows = slice(None) if counted.all() else counted
        width = mean_width(parents.shape[1], self.scoring)
        mean, scale = self.regressors.mean[parents, :width], self.regressors.scale[parents]
        y, jitter = self.z[target, rows], self.jitter[target, rows]
        return fit_equations(y, jitter, mean[..., rows], scale[..., rows], self.scoring)

    def batches(self, target: int, parents: np.ndarray) -> Iterator[Equations]:
        """`fit`, for a few of the sets at a time."""
        floats = (1 + parents.shape[1] * mean_width(parents.shape[1], self.scoring)) * self.z.shape[1]
        step = max(1, _FLOATS_AT_ONCE // floats)
        return (self.fit(target, parents[at : at + step]) for at in range(0, len(parents), step))

    def scores(self, target: int, parents: np.ndarray) -> np.ndarray:
        return np.concatenate([fit.score for fit in self.batches(target, parents)])
