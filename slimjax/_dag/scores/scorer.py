"""Scores of any node's parent sets, for one table under one choice of transforms."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from slimjax._core.families.columns import Columns
from slimjax._dag.scores.cells import Cells, is_tied
from slimjax._dag.scores.discrete import DiscreteEquations, fit_discrete
from slimjax._dag.scores.equations import Equations, Scoring, fit_equations, mean_width
from slimjax._dag.scores.regressors import Indicators, Regressors
from slimjax._dag.transform import Transforms

# A batch's design then stays in the processor's cache.
_FLOATS_AT_ONCE = 2**20
_NO_POWER = 1e-9
# Several parents with more odds than this between them are dear to fit, and seldom pay their way.
_MOST_ODDS, _UNTRIED = 250, -1e8


class Changed(NamedTuple):
    """One column under another transform in each set: sets x rows, and its regressors by set."""

    column: int
    z: np.ndarray
    jitter: np.ndarray
    regressors: Any


@dataclass(frozen=True, eq=False)
class Scorer:
    """`z` and `jitter` are variables x rows: the transformed cells, and what spreads their ties."""

    z: np.ndarray
    jitter: np.ndarray
    counted: np.ndarray
    is_tied: np.ndarray
    regressors: Regressors
    indicators: Indicators
    columns: Columns
    scoring: Scoring

    @classmethod
    def of(
        cls, cells: Cells, transforms: Transforms, scoring: Scoring, columns: Columns | None = None
    ) -> "Scorer":
        z, untied = transforms.forward(cells.x), transforms.forward(cells.untied)
        z, jitter = (part.astype(np.float32) for part in (z, untied - z))
        columns = columns or Columns.continuous(len(z))
        regressors = Regressors.of(z).without(columns.is_binary, columns.is_categorical)
        indicators = Indicators.of(z, columns.num_levels * columns.is_categorical)
        return cls(
            z, jitter, cells.counted, is_tied(cells.x), regressors, indicators, columns, scoring
        )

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

    def fit(
        self, target: int, parents: np.ndarray, changed: Changed | None = None
    ) -> Equations | DiscreteEquations:
        """Fit `target` on its counted rows. `parents` is sets x parents."""
        counted = self.counted[target]
        # A variable that was always set has no likelihood, and keeps its prior.
        scoring = self.scoring if counted.any() else replace(self.scoring, power=_NO_POWER)
        rows = counted if 0 < counted.sum() < len(counted) else slice(None)
        width = mean_width(parents.shape[1], self.scoring)
        mean, scale = self.regressors.mean[parents, :width], self.regressors.scale[parents]
        y, jitter = self.z[target], self.jitter[target]
        if changed is not None and changed.column == target:
            y, jitter = changed.z, changed.jitter
        elif changed is not None:
            own = parents == changed.column
            mean[own], scale[own] = changed.regressors.mean[:, :width], changed.regressors.scale
        levels = self.indicators.rows[self.indicators.of_sets(parents)]
        y, jitter, mean, scale, levels = (
            own[..., rows] for own in (y, jitter, mean, scale, levels)
        )
        if (column := self.columns.take(target)).is_discrete:
            return fit_discrete(column.codes(y).astype(np.float32), column, mean, levels, scoring)
        return fit_equations(y, jitter, mean, scale, levels, scoring, bool(self.is_tied[target]))

    def batches(self, target: int, parents: np.ndarray) -> list[slice]:
        """Divide sets x parents into a few sets at a time."""
        count, num_parents = parents.shape
        floats = (1 + num_parents * mean_width(num_parents, self.scoring)) * self.z.shape[1]
        if len(self.indicators.rows) > 1:
            outputs = self.columns.num_levels[target] if self.columns.is_categorical[target] else 1
            floats += outputs * (1 + self.indicators.of_sets(parents).shape[1]) * self.z.shape[1]
        step = max(1, _FLOATS_AT_ONCE // floats)
        return [slice(at, at + step) for at in range(0, count, step)]

    def scores(self, target: int, parents: np.ndarray) -> np.ndarray:
        scores, columns = np.full(len(parents), _UNTRIED), self.columns
        tried = np.arange(len(parents))
        if columns.is_categorical[target] and parents.shape[1] > 1:
            sizes = np.where(columns.is_categorical, columns.num_levels, 1)[parents].sum(1)
            tried = tried[sizes * columns.num_levels[target] <= _MOST_ODDS]
        for batch in self.batches(target, parents[tried]):
            scores[tried[batch]] = self.fit(target, parents[tried[batch]]).score
        return scores

    def total(self, edges: np.ndarray) -> float:
        """The score of one graph, source x target, without the prior of its edges."""
        return float(sum(fit.score[0] for fit in self._fits(edges)))

    def residuals(self, edges: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Rows x variables: those of one graph, and NaN where a cell is not counted."""
        residuals = np.full(self.z.shape, np.nan)
        for own, counted, fit in zip(residuals, self.counted, self._fits(edges), strict=True):
            is_discrete = isinstance(fit, DiscreteEquations)
            values: Any = fit.residual(generator) if is_discrete else fit.residual
            own[counted] = values[0, : counted.sum()]
        return residuals.T

    def _fits(self, edges: np.ndarray) -> list[Any]:
        return [self.fit(target, np.flatnonzero(own)[None]) for target, own in enumerate(edges.T)]
