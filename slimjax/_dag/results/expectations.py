"""A node's expected value given its parents, on the standardised scale of the user's column.

A categorical variable has no one value, so each of its levels stands for it. As a source a level is
a setting, and as a target it is a probability. `size_of` makes one number of those.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from slimjax._core.families.columns import FAMILIES, Columns
from slimjax._core.sites import Draws
from slimjax._core.sources import Sources
from slimjax._dag.discrete import Discrete
from slimjax._dag.node import Nodes
from slimjax._dag.results.effects import total_effects
from slimjax._dag.scores.cells import filled
from slimjax._dag.terms.registry import terms_of
from slimjax._dag.transform import Transforms
from slimjax._numerics.binning import grid

# The noise is averaged over this many bins of it, each at its own mean.
_BIN_EDGES = ndtr(np.linspace(-2.25, 2.25, 8))
_GROUPS, _LEVELS = 24, 100
_STEP = 0.01


class Basis(NamedTuple):
    """Rows on the scale of the equations, and the regressors there with their slopes by x."""

    z: np.ndarray
    design: np.ndarray
    scale_design: np.ndarray | None
    slopes: np.ndarray
    scale_slopes: np.ndarray | None


class _Draw(NamedTuple):
    nodes: Nodes
    transforms: Transforms | None
    discrete: Discrete | None
    basis: Basis


class Expectations:
    """Averages over the fitted rows, or over about `most_rows` weighted ones that stand for them.

    Hidden causes are held at zero. A slope by a binary source is that between its two values.
    """

    def __init__(self, x: np.ndarray, draw: Draws, sources: Sources, most_rows: int) -> None:
        """`x` is rows x variables. `draw` is any of the fit's."""
        self._terms, self._sources = terms_of(draw), sources
        x = filled(x.T, np.random.default_rng(0))
        rows, self.weights = _weighted_rows(x, Transforms.of(draw), most_rows)
        self.x = x[:, rows].astype(np.float32)
        self._last: tuple[bytes | None, Any] = (None, None)
        self._columns = Columns.of(draw) or Columns.continuous(len(x))
        self._is_categorical = self._columns.is_categorical

    def mean_slopes(self, draw: Draws) -> np.ndarray:
        """Source x target: the slope of the target's expected value, averaged over the rows."""
        own = self._read(draw)
        found: Any = sum(
            (coefficients * np.tensordot(factor * self.weights, slopes, (1, 2))).sum(2).T
            for coefficients, slopes, factor in self._parts(own)
        )
        for source, target, block in self._blocks(own):
            found[source, target] = size_of(block @ self.weights)
        return found

    def total_effects(self, draw: Draws) -> np.ndarray:
        """The same over all paths: each row's slopes are multiplied along them, then averaged."""
        own, counts = self._read(draw), np.where(self._is_categorical, self._columns.num_levels, 1)
        places = np.split(np.arange(counts.sum()), counts.cumsum()[:-1])
        first = counts.cumsum() - counts
        slopes = np.zeros((len(self.weights), counts.sum(), counts.sum()), np.float32)
        slopes[:, first[:, None], first] = sum(
            (coefficients.swapaxes(0, 1) @ regressors * factor).transpose(2, 0, 1)
            for coefficients, regressors, factor in self._parts(own)
        )
        for source, target, block in self._blocks(own):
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
        by_rank = np.argsort(self.x[source])
        levels = (np.arange(_LEVELS) + 0.5) / _LEVELS
        typical = self.x[source, by_rank[np.searchsorted(self.weights[by_rank].cumsum(), levels)]]
        means = self._when_set(own, source, target, np.append(values, typical), _GROUPS)
        return (means[: len(values)] - means[len(values) :].mean(0))[..., 0].T

    def _when_set(
        self, own: _Draw, source: int, target: int, values: np.ndarray, num_groups: int = 0
    ) -> np.ndarray:
        """Values x outputs x rows: the target's mean if the source had each value.

        With `num_groups`, rows that are alike are merged, and the result is averaged over them.
        """
        terms, nodes, basis = self._terms, own.nodes, own.basis
        if own.transforms is not None:
            values = own.transforms.columns([source]).forward(values[None])[0]
        coefficients, columns = np.asarray(nodes.coefficients)[[target]], terms.edge_columns[source]
        if own.discrete is not None and self._is_categorical[target]:
            coefficients = own.discrete.odds[target]
            coefficients = np.pad(
                coefficients, ((0, 0), (0, len(basis.design) - len(coefficients.T)))
            )
        # Effects add up, so the source's part can be taken out of each row and put in again.
        added = (coefficients[:, columns] @ terms.edge_features(values)).T[..., None]
        rest = coefficients @ basis.design - coefficients[:, columns] @ basis.design[columns]
        log_scale, log_rest = np.full((len(values), 1), nodes.log_scale[target]), 0 * rest[0]
        if basis.scale_design is not None:
            scales, columns = nodes.scale_coefficients[target], terms.scale_edge_columns[source]
            log_scale += (scales[columns] @ terms.scale_edge_features(values))[:, None]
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
        has_levels = columns.is_binary | self._is_categorical
        edges = terms.by_variable(own.nodes.included).T & (
            has_levels[:, None] | self._is_categorical
        )
        for source, target in np.argwhere(edges).tolist():
            if has_levels[source]:
                levels = columns.levels[source, : columns.num_levels[source]]
                block = self._when_set(own, source, target, levels)
                if not self._is_categorical[source]:
                    block = np.diff(block, axis=0) / np.diff(levels)
            else:
                odds = own.discrete.odds[target]
                logits = odds @ basis.design[: odds.shape[1]]
                step = _STEP * odds[:, terms.edge_columns[source, :1]]
                low, high = self._mean(own, target, np.stack([logits - step, logits + step]), 0.0)
                block = ((high - low) / (2 * _STEP) * basis.slopes[source, 0])[None]
            yield source, target, block

    def _parts(self, own: _Draw) -> list[tuple[Any, Any, Any]]:
        """For the mean and log scale: coefficients, regressors' slopes, and what a unit adds."""
        terms, (nodes, transforms, discrete, basis) = self._terms, own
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
        parts = [(nodes.coefficients[:, terms.edge_columns], basis.slopes, factor)]
        if basis.scale_slopes is not None:
            coefficients = nodes.scale_coefficients[:, terms.scale_edge_columns]
            parts.append(
                (coefficients, basis.scale_slopes, scale * (shares * noise @ steepness)[:, 0])
            )
        return parts

    def _read(self, draw: Draws) -> _Draw:
        transforms = Transforms.of(draw)
        return _Draw(
            self._terms.nodes(draw), transforms, Discrete.of(draw), self._basis(transforms)
        )

    def _basis(self, transforms: Transforms | None) -> Basis:
        """It is kept for the next draw, whose transforms are often the same."""
        terms = self._terms
        name, last = b"" if transforms is None else transforms.bend.tobytes(), self._last
        if last[0] == name:
            return last[1]
        z, stretch = self.x, np.float32(1)
        if transforms is not None:
            z = transforms.forward(self.x).astype(np.float32)
            stretch = np.exp(transforms.log_slope(self.x), dtype=np.float32)[:, None]
        mean, scale = (
            np.concatenate(parts, 1, dtype=np.float32) * stretch if parts else None
            for spans in (terms.mean_spans, terms.scale_spans)
            for parts in [[span.kind.slopes(z) for span in spans if span.kind.are_edges]]
        )
        assert mean is not None
        basis = Basis(z, terms.design(z).astype(np.float32), terms.scale_design(z), mean, scale)
        self._last = name, basis
        return basis

    @cached_property
    def _bins(self) -> tuple[np.ndarray, np.ndarray]:
        """Shapes x bins: the mean of the noise in each, and its probability."""
        points, shapes = grid(4001), np.arange(self._sources.num_shapes)[:, None]
        log_density = self._sources.log_density(points, shapes) + 0 * shapes  # type: ignore[arg-type]
        mass = softmax(log_density + np.log(np.gradient(points)), axis=1)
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
