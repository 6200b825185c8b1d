"""A node's expected value given its parents, on the standardised scale of the user's column.

A categorical variable has no one value, so each of its levels stands for it. As a source a level is
a setting, and as a target it is a probability. `size_of` makes one number of those.
The sources are the variables, and then a copy of them for each lag.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from slimjax._core.families.columns import FAMILIES, Columns
from slimjax._core.sites import Draws
from slimjax._core.sources import Sources
from slimjax._dag.discrete import Discrete
from slimjax._dag.node import Nodes
from slimjax._dag.results.effects import total_effects
from slimjax._dag.results.simulator import features_of, noise_mass
from slimjax._dag.scores.cells import filled
from slimjax._dag.terms.groups import GroupScales, Shifts
from slimjax._dag.terms.layout import Span
from slimjax._dag.terms.registry import terms_of
from slimjax._dag.terms.subjects import SubjectLevels
from slimjax._dag.transform import Transforms

# The noise is averaged over this many bins of it, each at its own mean.
_BIN_EDGES = ndtr(np.linspace(-2.25, 2.25, 8))
_GROUPS, _LEVELS = 24, 100
_STEP = 0.01

_Replaced = tuple[np.ndarray, np.ndarray]
"""Columns of a design, and their values as columns x settings."""


class Basis(NamedTuple):
    """The regressors, and their slopes by x for each kind of term that has sources."""

    design: np.ndarray
    scale_design: np.ndarray | None
    slopes: list[np.ndarray]


class _Draw(NamedTuple):
    nodes: Nodes
    transforms: Transforms | None
    discrete: Discrete | None
    basis: Basis


class Expectations:
    """Averages over the fitted rows, or over about `most_rows` weighted ones that stand for them.

    Hidden causes are held at zero. A slope by a binary source is that between its two values.
    """

    def __init__(
        self,
        x: np.ndarray,
        draw: Draws,
        sources: Sources,
        most_rows: int,
        given: Draws | None = None,
    ) -> None:
        """`x` is rows x variables, and `given` their context. `draw` is any of the fit's."""
        self._terms, self._sources = terms_of(draw), sources
        x = filled(x.T, np.random.default_rng(0))
        rows, self.weights = _weighted_rows(x, Transforms.of(draw), most_rows)
        self.x = x[:, rows].astype(np.float32)
        self._given = {name: own[rows] for name, own in (given or {}).items()}
        self._spans = [s for s in self._terms.spans if s.kind.are_edges or s.kind.are_lagged]
        self._last: tuple[bytes | None, Any] = (None, None)
        self._columns = Columns.of(draw) or Columns.continuous(len(x))
        self._is_categorical = self._columns.is_categorical

    def mean_slopes(self, draw: Draws) -> np.ndarray:
        """Source x target: the slope of the target's expected value, averaged over the rows."""
        own = self._read(draw)
        found = np.zeros(((1 + self._terms.lags) * len(self.x), len(self.x)), np.float32)
        for span, coefficients, slopes, factor in self._parts(own):
            weighted = np.tensordot(factor * self.weights, slopes, (1, 2))
            found[self._sources_of(span)] += (coefficients * weighted).sum(2).T
        for source, target, block in self._blocks(own):
            found[source, target] = size_of(block @ self.weights)
        return found

    def total_effects(self, draw: Draws) -> np.ndarray:
        """The same over instant paths: each row's slopes are multiplied, then averaged."""
        own, counts = self._read(draw), np.where(self._is_categorical, self._columns.num_levels, 1)
        places = np.split(np.arange(counts.sum()), counts.cumsum()[:-1])
        first = counts.cumsum() - counts
        slopes = np.zeros((len(self.weights), counts.sum(), counts.sum()), np.float32)
        slopes[:, first[:, None], first] = sum(
            (coefficients.swapaxes(0, 1) @ regressors * factor).transpose(2, 0, 1)
            for span, coefficients, regressors, factor in self._parts(own)
            if span.kind.are_edges
        )
        for source, target, block in self._blocks(own):
            if source < len(places):
                slopes[:, places[source][:, None], places[target]] = np.moveaxis(block, 2, 0)
        totals = np.tensordot(self.weights, total_effects(slopes[None])[0], 1)
        found = totals[first[:, None], first]
        for source, target in np.argwhere(self._is_categorical[:, None] | self._is_categorical):
            found[source, target] = size_of(totals[places[source][:, None], places[target]])
        return found

    def function(self, draw: Draws, source: int, target: int, values: np.ndarray) -> np.ndarray:
        """The target's mean if the source had each value in every row, less its mean over them.

        It is outputs x values, with an output for each level of a categorical target.
        """
        own = self._read(draw)
        # The mean over the rows needs only some of their values, evenly spaced by rank.
        by_rank = np.argsort(x := self.x[source % len(self.x)])
        levels = (np.arange(_LEVELS) + 0.5) / _LEVELS
        typical = x[by_rank[np.searchsorted(self.weights[by_rank].cumsum(), levels)]]
        means = self._when_set(own, source, target, np.append(values, typical), _GROUPS)
        return (means[: len(values)] - means[len(values) :].mean(0))[..., 0].T

    def shifts(self, draw: Draws, wanted: np.ndarray) -> np.ndarray:
        """The change in each target's mean, if every row were in a group and not in the first.

        It is groups after the first x targets, like `wanted`, and NaN where that is false.
        """
        own, found = self._read(draw), np.full(wanted.shape, np.nan)
        columns = [np.r_[self._terms.span_of(kind).columns] for kind in (Shifts, GroupScales)]
        for target in np.flatnonzero(wanted.any(0)).tolist():
            groups = np.flatnonzero(np.append(True, wanted[:, target]))
            marks = np.arange(len(columns[0]))[:, None] == groups
            replaced = [(part, marks) for part in columns]
            means = self._when_replaced(own, target, replaced[0], replaced[1], _GROUPS)[..., 0]
            changes = means[1:] - means[0]
            is_size = self._is_categorical[target]
            found[groups[1:] - 1, target] = abs(changes).sum(1) / 2 if is_size else changes[:, 0]
        return found

    def _when_set(
        self, own: _Draw, source: int, target: int, values: np.ndarray, num_groups: int = 0
    ) -> np.ndarray:
        """Values x outputs x rows: the target's mean if the source had each value."""
        if own.transforms is not None:
            values = own.transforms.columns([source % len(self.x)]).forward(values[None])[0]
        parts = []
        for feeds_scale in (False, True):
            columns, regressors = [np.zeros(0, int)], [np.zeros((0, len(values)))]
            for span in self._spans:
                place = source - self._sources_of(span).start
                if span.kind.feeds_scale == feeds_scale and 0 <= place < span.kind.count:
                    columns.append(np.r_[span.columns].reshape(span.kind.count, -1)[place])
                    regressors.append(features_of(span.kind)(values))
            parts.append((np.concatenate(columns), np.concatenate(regressors)))
        return self._when_replaced(own, target, parts[0], parts[1], num_groups)

    def _when_replaced(
        self, own: _Draw, target: int, mean: _Replaced, scale: _Replaced, num_groups: int
    ) -> np.ndarray:
        """Settings x outputs x rows: the target's mean with some of its regressors replaced.

        With `num_groups`, rows that are alike are merged, and the result is averaged over them.
        """
        nodes, basis, (columns, regressors) = own.nodes, own.basis, mean
        coefficients = np.asarray(nodes.coefficients)[[target]]
        if own.discrete is not None and self._is_categorical[target]:
            coefficients = own.discrete.odds[target]
            coefficients = np.pad(
                coefficients, ((0, 0), (0, len(basis.design) - len(coefficients.T)))
            )
        # Effects add up, so the source's part can be taken out of each row and put in again.
        added = (coefficients[:, columns] @ regressors).T[..., None]
        rest = coefficients @ basis.design - coefficients[:, columns] @ basis.design[columns]
        log_scale, log_rest = np.full((len(added), 1), nodes.log_scale[target]), 0 * rest[0]
        if basis.scale_design is not None:
            scales, (columns, regressors) = nodes.scale_coefficients[target], scale
            log_scale += (scales[columns] @ regressors)[:, None]
            log_rest = scales @ basis.scale_design - scales[columns] @ basis.scale_design[columns]
        if not num_groups:
            return self._mean(own, target, added + rest, log_scale + log_rest)
        order = np.argsort(rest[rest.var(1).argmax()])
        starts = np.unique(np.arange(num_groups) * len(order) // num_groups)
        weights = np.add.reduceat(self.weights[order], starts)
        rest, log_rest = (
            np.add.reduceat((part * self.weights)[..., order], starts, -1) / weights
            for part in (rest, log_rest)
        )
        return self._mean(own, target, added + rest, log_scale + log_rest) @ weights[:, None]

    def _mean(self, own: _Draw, target: int, predictor: np.ndarray, log_scale: Any) -> np.ndarray:
        """... x outputs x rows, like the `predictor`. `log_scale` has no axis of outputs."""
        if own.discrete is not None and (family := FAMILIES.get(self._columns.family[target])):
            parameters = own.discrete.parameters[target]
            return family.mean(predictor, parameters, self._columns.levels[target])
        noise, shares = (part[own.nodes.shape[target]] for part in self._bins)
        cells = predictor[..., None] + np.exp(log_scale)[..., None, :, None] * noise
        if own.transforms is not None:
            inverse = own.transforms.columns([target]).inverse
            cells = inverse(cells.reshape(1, -1)).reshape(cells.shape)
        return cells @ shares

    def _blocks(self, own: _Draw) -> Iterator[tuple[int, int, np.ndarray]]:
        """The edges that `_parts` cannot give, each with its settings x outputs x rows."""
        if own.discrete is None:
            return
        terms, basis, columns = self._terms, own.basis, self._columns
        has_levels, included = columns.is_binary | self._is_categorical, own.nodes.included
        edges = terms.by_variable(included).T
        if terms.lags:
            edges = np.vstack([edges, terms.by_lag(included).reshape(terms.size, -1).T])
        edges = edges & np.tile(has_levels[:, None] | self._is_categorical, (1 + terms.lags, 1))
        for source, target in np.argwhere(edges).tolist():
            if has_levels[variable := source % terms.size]:
                levels = columns.levels[variable, : columns.num_levels[variable]]
                block = self._when_set(own, source, target, levels)
                if not self._is_categorical[variable]:
                    block = np.diff(block, axis=0) / np.diff(levels)
            else:
                # The straight kinds come first: the instant one, and then any lagged one.
                straight, odds = int(source >= terms.size), own.discrete.odds[target]
                place = source - straight * terms.size
                logits = odds @ basis.design[: odds.shape[1]]
                step = _STEP * odds[:, [self._spans[straight].columns.start + place]]
                low, high = self._mean(own, target, np.stack([logits - step, logits + step]), 0.0)
                block = ((high - low) / (2 * _STEP) * basis.slopes[straight][place, 0])[None]
            yield source, target, block

    def _sources_of(self, span: Span) -> slice:
        start = self._terms.size * span.kind.are_lagged
        return slice(start, start + span.kind.count)

    def _parts(self, own: _Draw) -> Iterator[tuple[Span, Any, Any, Any]]:
        """For each kind: its coefficients, its regressors' slopes, and what a unit of it adds."""
        nodes, transforms, discrete, basis = own
        noise, shares = (part[nodes.shape][:, None] for part in self._bins)
        scale, predictor = (
            nodes.noise_scale(basis.scale_design),
            nodes.linear_predictor(basis.design),
        )
        steepness = np.ones((*noise.shape[::2], 1), np.float32)
        if transforms is not None:
            cells = predictor[:, None] + scale[:, None] * noise.mT
            steepness = transforms.inverse_slope(cells.reshape(len(cells), -1)).reshape(cells.shape)
        factor = (shares @ steepness)[:, 0]
        if discrete is not None:
            factor = factor * np.ones_like(predictor) * ~self._is_categorical[:, None]
            for target in np.flatnonzero(
                self._columns.is_discrete & ~self._is_categorical
            ).tolist():
                nearby = predictor[target] + np.array([-_STEP, _STEP])[:, None, None]
                factor[target] = np.diff(self._mean(own, target, nearby, 0.0), axis=0) / (2 * _STEP)
        through_scale = scale * (shares * noise @ steepness)[:, 0]
        for span, slopes in zip(self._spans, basis.slopes, strict=True):
            feeds_scale = span.kind.feeds_scale
            every = nodes.scale_coefficients if feeds_scale else nodes.coefficients
            coefficients = every[:, span.columns].reshape(len(every), span.kind.count, -1)
            yield span, coefficients, slopes, through_scale if feeds_scale else factor

    def _read(self, draw: Draws) -> _Draw:
        transforms, terms = Transforms.of(draw), self._terms
        basis = self._basis(draw, transforms)
        if terms.has(SubjectLevels):
            (kind, _, columns), design = terms.span_of(SubjectLevels), basis.design.copy()
            design[columns] = kind.read(draw | self._given).regressors(self.x)[0]
            basis = basis._replace(design=design)
        return _Draw(terms.nodes(draw), transforms, Discrete.of(draw), basis)

    def _basis(self, draw: Draws, transforms: Transforms | None) -> Basis:
        """It is kept for the next draw, whose transforms are often the same."""
        name, last = b"" if transforms is None else transforms.bend.tobytes(), self._last
        if last[0] == name:
            return last[1]
        terms, z = self._terms.read(draw | self._given), self.x
        stretch = np.ones(((1 + terms.lags) * len(z), 1, 1), np.float32)
        if transforms is not None:
            past = self._given.get("past", z.T[:, None][:, :0])
            log_slopes = transforms.log_slope(np.concatenate([z[None], past.transpose(1, 2, 0)]))
            stretch = np.exp(log_slopes, dtype=np.float32).reshape(len(stretch), 1, -1)
            z = transforms.forward(z).astype(np.float32)
        slopes = [
            span.kind.slopes(z).astype(np.float32) * stretch[self._sources_of(span)]
            for span in terms.spans
            if span.kind.are_edges or span.kind.are_lagged
        ]
        basis = Basis(terms.design(z).astype(np.float32), terms.scale_design(z), slopes)
        self._last = name, basis
        return basis

    @cached_property
    def _bins(self) -> tuple[np.ndarray, np.ndarray]:
        """Shapes x bins: the mean of the noise in each, and its probability."""
        points, mass = noise_mass(self._sources)
        place = np.searchsorted(_BIN_EDGES, mass.cumsum(1) - mass / 2)
        member = mass[..., None] * (place[..., None] == np.arange(len(_BIN_EDGES) + 1))
        shares = member.sum(1)
        return (points @ member / shares).astype(np.float32), shares.astype(np.float32)


def size_of(block: np.ndarray) -> float:
    """One number for the effects of a source's settings on a target's outputs.

    Between levels of the source it is the largest difference. Over levels of the target it is the
    share of rows that change level.
    """
    changes = block if len(block) == 1 else block[:, None] - block
    return (changes[..., 0] if block.shape[1] == 1 else abs(changes).sum(-1) / 2).max()


def _weighted_rows(
    x: np.ndarray, transforms: Transforms | None, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Row numbers and weights. Rows where a transform is steep or flat are the likeliest chosen."""
    num_rows = x.shape[1]
    if num_rows <= most:
        return np.arange(num_rows), np.full(num_rows, 1 / num_rows, np.float32)
    size = np.ones(num_rows)
    if transforms is not None:
        slopes = np.exp(np.vstack([own := transforms.log_slope(x), -own]))
        size = np.sqrt(((slopes / slopes.mean(1, keepdims=True)) ** 2).mean(0))
    # A systematic sample along the main direction of the data is far closer than a random one.
    z = x if transforms is None else transforms.forward(x)
    along = np.argsort(np.linalg.eigh(z @ z.T)[1][:, -1] @ z, kind="stable")
    sums = size[along].cumsum()
    picks = along[np.searchsorted(sums, (np.arange(most) + 0.5) * sums[-1] / most)]
    rows, counts = np.unique(picks, return_counts=True)
    weights = counts / size[rows]
    return rows, (weights / weights.sum()).astype(np.float32)
