"""Scores of any node's parent sets, for one table under one choice of transforms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from slimjax._core.families.columns import Columns
from slimjax._dag.scores.cells import Cells, is_tied
from slimjax._dag.scores.discrete import DiscreteEquations, fit_discrete
from slimjax._dag.scores.equations import Equations, Scoring, fit_equations, mean_width
from slimjax._dag.scores.panel import Panel
from slimjax._dag.scores.regressors import Indicators, Regressors
from slimjax._dag.transform import Transforms

# A batch's design then stays in the processor's cache.
_FLOATS_AT_ONCE = 2**20
_NO_POWER = 1e-9
# Several parents with more odds than this between them are dear to fit, and seldom pay their way.
_MOST_ODDS, _UNTRIED = 250, -1e8
# The prior probability that the groups which may cut a node off from its parents do so.
_CUT = 0.25


class SourceCells(NamedTuple):
    """Sources x rows: the transformed cells `z`, what spreads their ties, and their regressors.

    In a panel, `centred` is `z` less each subject's level.
    """

    z: np.ndarray
    centred: np.ndarray
    jitter: np.ndarray
    regressors: Regressors

    @classmethod
    def of(
        cls, cells: Cells, sources: np.ndarray, transforms: Transforms, acts: bool = True
    ) -> "SourceCells":
        """Each of the `sources` has a column of `transforms`.

        Regressors are dear, so if none `acts` on anything, only the first has them.
        """
        z, untied = (transforms.forward(part[sources]) for part in (cells.x, cells.untied))
        z, jitter = (part.astype(np.float32) for part in (z, untied - z))
        regressors = Regressors.of(z if acts else z[:1])
        if (panel := cells.panel) is None:
            return cls(z, z, jitter, regressors)
        variables = cells.variable[sources]
        centred = z - panel.levels(transforms.forward(cells.x[variables]), variables)
        return cls(z, centred, jitter, regressors)


Changed = Mapping[int, SourceCells]
"""By source, its values under another transform in each set."""


@dataclass(frozen=True, eq=False)
class Scorer:
    """`columns` are those of the variables. A parent is the number of a source."""

    cells: Cells
    sources: SourceCells
    is_tied: np.ndarray
    indicators: Indicators
    covariates: np.ndarray
    columns: Columns
    scoring: Scoring

    @classmethod
    def of(
        cls, cells: Cells, transforms: Transforms, scoring: Scoring, columns: Columns | None = None
    ) -> "Scorer":
        columns = columns or Columns.continuous(cells.size)
        own = columns.take(cells.variable)
        sources = SourceCells.of(cells, np.arange(len(cells.x)), transforms.columns(cells.variable))
        sources = sources._replace(
            regressors=sources.regressors.without(own.is_binary, own.is_categorical)
        )
        indicators = Indicators.of(sources.z, own.num_levels * own.is_categorical)
        covariates = cells.x[:0] if cells.covariates is None else cells.covariates
        ties = is_tied(cells.x[: cells.size])
        return cls(cells, sources, ties, indicators, covariates.astype("f4"), columns, scoring)

    @property
    def regressors(self) -> Regressors:
        return self.sources.regressors

    def panel_of(self, target: int) -> Panel | None:
        """The panel, if this node is fitted within its subjects."""
        panel = self.cells.panel
        return panel if panel is not None and panel.applies[target] else None

    def with_column(self, column: int, transforms: Transforms) -> "Scorer":
        """The same, once one column's transform has changed."""
        copies = np.flatnonzero(self.cells.variable == column)
        new = SourceCells.of(self.cells, copies, transforms.columns([column] * len(copies)))
        parts = [part.copy() for part in (*self.sources[:-1], *self.regressors)]
        for whole, part in zip(parts, (*new[:-1], *new.regressors), strict=True):
            whole[copies] = part
        return replace(
            self, sources=SourceCells(parts[0], parts[1], parts[2], Regressors(*parts[3:]))
        )

    def fit(
        self, target: int, parents: np.ndarray, changed: Changed | None = None
    ) -> Equations | DiscreteEquations:
        """Fit `target` on its counted rows. `parents` is sets x parents.

        Where a set fits better if some groups cut the target off from it, that is its fit.
        """
        joined = self._fit(target, parents, changed, None)
        if not self._may_cut(target, parents):
            return joined
        is_cut = self._cut_scores(target, parents, changed) > joined.score + np.log1p(-_CUT)
        return self._fit(target, parents, changed, is_cut) if is_cut.any() else joined

    def set_scores(
        self, target: int, parents: np.ndarray, changed: Changed | None = None
    ) -> np.ndarray:
        """The score of each set, summed over whether it is cut."""
        scores = self._fit(target, parents, changed, None).score
        if not self._may_cut(target, parents):
            return scores
        return np.logaddexp(scores + np.log1p(-_CUT), self._cut_scores(target, parents, changed))

    def batches(self, target: int, parents: np.ndarray) -> list[slice]:
        """Divide sets x parents into a few sets at a time."""
        (count, num_parents), num_rows = parents.shape, self.cells.x.shape[1]
        width = 1 + num_parents * mean_width(num_parents, self.scoring) + len(self.covariates)
        if len(self.indicators.rows) > 1:
            outputs = self.columns.num_levels[target] if self.columns.is_categorical[target] else 1
            width += outputs * (1 + self.indicators.of_sets(parents).shape[1])
        step = max(1, _FLOATS_AT_ONCE // (width * num_rows))
        return [slice(at, at + step) for at in range(0, count, step)]

    def scores(self, target: int, parents: np.ndarray) -> np.ndarray:
        """`set_scores` for any number of sets."""
        scores, columns = np.full(len(parents), _UNTRIED), self.columns
        tried = np.arange(len(parents))
        if columns.is_categorical[target] and parents.shape[1] > 1:
            sizes = np.where(columns.is_categorical, columns.num_levels, 1)[self.cells.variable]
            tried = tried[sizes[parents].sum(1) * columns.num_levels[target] <= _MOST_ODDS]
        for batch in self.batches(target, parents[tried]):
            scores[tried[batch]] = self.set_scores(target, parents[tried[batch]])
        return scores

    def total(self, edges: np.ndarray) -> float:
        """The score of one graph, source x target, without the prior of its edges."""
        return float(sum(self.set_scores(*node)[0] for node in _nodes(edges)))

    def residuals(self, edges: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Rows x variables: those of one graph, and NaN where a cell is not counted."""
        residuals = np.full(self.cells.counted.shape, np.nan)
        for own, counted, node in zip(residuals, self.cells.counted, _nodes(edges), strict=True):
            fit = self.fit(*node)
            values = fit.residual(generator) if isinstance(fit, DiscreteEquations) else fit.residual
            own[counted] = values[0, : counted.sum()]
        return residuals.T

    def _may_cut(self, target: int, parents: np.ndarray) -> bool:
        grouping = self.cells.grouping
        return grouping is not None and bool(parents.size and grouping.may_cut[:, target].any())

    def _cut_scores(self, target: int, parents: np.ndarray, changed: Changed | None) -> np.ndarray:
        return self._fit(target, parents, changed, np.ones(len(parents), bool)).score + np.log(_CUT)

    def _fit(
        self, target: int, parents: np.ndarray, changed: Changed | None, is_cut: np.ndarray | None
    ) -> Equations | DiscreteEquations:
        counted, grouping = self.cells.counted[target], self.cells.grouping
        # A variable that was always set has no likelihood, and keeps its prior.
        scoring = self.scoring if counted.any() else replace(self.scoring, power=_NO_POWER)
        if (panel := self.panel_of(target)) is not None:
            scoring = replace(scoring, power=scoring.power * panel.share_left)
        rows = counted if 0 < counted.sum() < len(counted) else slice(None)
        mean, scale, levels = self._regressors_of(parents, changed or {}, panel)
        if grouping is not None and is_cut is not None:
            is_joined = ~grouping.may_cut[grouping.partition.codes, target]
            for part in (mean, scale, levels[:, : levels.shape[1] - len(self.covariates)]):
                part[is_cut] *= is_joined
        own, place = (
            (changed[target], slice(None))
            if changed and target in changed
            else (self.sources, target)
        )
        y, jitter = (own.z if panel is None else own.centred)[place], own.jitter[place]
        y, jitter, mean, scale, levels = (
            part[..., rows] for part in (y, jitter, mean, scale, levels)
        )
        groups = grouping and grouping.of_node(target, parents, rows, scoring.prior)
        if (column := self.columns.take(target)).is_discrete:
            codes = column.codes(self.sources.z[target, rows]).astype(np.float32)
            subjects = panel and panel.subjects.rows(rows)
            return fit_discrete(codes, column, mean, levels, scoring, groups, subjects)
        return fit_equations(
            y, jitter, mean, scale, levels, scoring, bool(self.is_tied[target]), groups
        )

    def _regressors_of(
        self, parents: np.ndarray, changed: Changed, panel: Panel | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of the mean and of the scale, by parent; and then the levels and covariates."""
        width = mean_width(parents.shape[1], self.scoring)
        mean, scale = self.regressors.mean[parents, :width], self.regressors.scale[parents]
        for source, new in changed.items():
            if (own := parents == source).any():
                mean[own], scale[own] = new.regressors.mean[:, :width], new.regressors.scale
        levels = self.indicators.rows[self.indicators.of_sets(parents)]
        levels = np.hstack([levels, np.tile(self.covariates, (len(parents), 1, 1))])
        if panel is not None:
            mean, levels = map(panel.subjects.centred, (mean, levels))
            centred = self.sources.centred[parents]
            for source, new in changed.items():
                if (own := parents == source).any():
                    centred[own] = new.centred
            is_number = ~self.columns.is_categorical[self.cells.variable[parents]]
            mean[:, :, 0] = centred * is_number[..., None]
        return mean, scale, levels


def _nodes(edges: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each target of a graph, with its parents as one set."""
    return [(target, np.flatnonzero(own)[None]) for target, own in enumerate(edges.T)]
