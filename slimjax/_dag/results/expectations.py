"""A node's expected value given its parents, on the standardised scale of the user's column."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from slimjax._core.sites import Draws
from slimjax._core.sources import Sources
from slimjax._dag.scores.cells import filled
from slimjax._dag.terms.registry import terms_of
from slimjax._dag.transform import Transforms
from slimjax._numerics.binning import grid

# The noise is averaged over this many bins of it, each at its own mean.
_BIN_EDGES = ndtr(np.linspace(-2.25, 2.25, 8))
_GROUPS, _LEVELS = 24, 100


class Basis(NamedTuple):
    """Rows on the scale of the equations, and the regressors there with their slopes by x."""

    z: np.ndarray
    design: np.ndarray
    scale_design: np.ndarray | None
    slopes: np.ndarray
    scale_slopes: np.ndarray | None


class Expectations:
    """Averages over the fitted rows, or over about `most_rows` weighted ones that stand for them.

    Hidden causes are held at zero.
    """

    def __init__(self, x: np.ndarray, draw: Draws, sources: Sources, most_rows: int) -> None:
        """`x` is rows x variables. `draw` is any of the fit's."""
        self._terms, self._sources = terms_of(draw), sources
        x = filled(x.T, np.random.default_rng(0))
        rows, self.weights = _weighted_rows(x, Transforms.of(draw), most_rows)
        self.x = x[:, rows].astype(np.float32)
        self._last: tuple[bytes | None, Any] = (None, None)

    def mean_slopes(self, draw: Draws) -> np.ndarray:
        """Source x target: the slope of the target's expected value, averaged over the rows."""
        return sum(
            (coefficients * np.tensordot(factor * self.weights, slopes, (1, 2))).sum(2).T
            for coefficients, slopes, factor in self._parts(draw)
        )  # type: ignore[return-value]

    def slopes(self, draw: Draws) -> np.ndarray:
        """The same for each row, as rows x source x target."""
        return sum(
            (coefficients.swapaxes(0, 1) @ slopes * factor).transpose(2, 0, 1)
            for coefficients, slopes, factor in self._parts(draw)
        )  # type: ignore[return-value]

    def function(self, draw: Draws, source: int, target: int, values: np.ndarray) -> np.ndarray:
        """The target's mean if the source had each value in every row, less its mean over them."""
        terms, basis, transforms = self._terms, self._basis(draw), Transforms.of(draw)
        node, points = terms.nodes(draw).of([target]), np.append(values, self.x[source])
        if transforms is not None:
            points = transforms.columns([source]).forward(points[None])[0]
        mean = node.coefficients[0, terms.edge_columns[source]] @ terms.edge_features(points)
        scale = np.ones_like(mean)
        if terms.scale_spans:
            own = node.scale_coefficients[0, terms.scale_edge_columns[source]]
            scale = np.exp(own @ terms.scale_edge_features(points))
        mean_rest = node.linear_predictor(basis.design)[0] - mean[len(values) :]
        scale_rest = node.noise_scale(basis.scale_design)[0] / scale[len(values) :]
        noise, shares = (part[node.shape[0]] for part in self._bins)
        # Given these two, the rows are averaged in a few groups.
        order = np.argsort(mean_rest)
        starts = np.unique(np.arange(_GROUPS) * len(order) // _GROUPS)
        weights = np.add.reduceat(self.weights[order], starts)
        mean_rest, scale_rest = (
            np.add.reduceat((part * self.weights)[order], starts) / weights
            for part in (mean_rest, scale_rest)
        )
        # The mean over the rows needs only some of their values, evenly spaced by rank.
        by_rank = np.argsort(points[len(values) :])
        levels = (np.arange(_LEVELS) + 0.5) / _LEVELS
        typical = by_rank[np.searchsorted(self.weights[by_rank].cumsum(), levels)]
        wanted = np.append(np.arange(len(values)), len(values) + typical)
        mean, scale = mean[wanted], scale[wanted]
        cells = (mean[:, None] + mean_rest)[..., None]
        cells = cells + (scale[:, None] * scale_rest)[..., None] * noise
        if transforms is not None:
            cells = transforms.columns([target]).inverse(cells.reshape(1, -1)).reshape(cells.shape)
        means = cells @ shares @ weights
        return means[: len(values)] - means[len(values) :].mean()

    def _parts(self, draw: Draws) -> list[tuple[Any, Any, Any]]:
        """For the mean and log scale: coefficients, regressors' slopes, and what a unit adds."""
        terms, basis, transforms = self._terms, self._basis(draw), Transforms.of(draw)
        nodes = terms.nodes(draw)
        noise, shares = (part[nodes.shape][:, None] for part in self._bins)
        scale = nodes.noise_scale(basis.scale_design)
        steepness = np.ones((*noise.shape[::2], 1), np.float32)
        if transforms is not None:
            cells = nodes.linear_predictor(basis.design)[:, None] + scale[:, None] * noise.mT
            steepness = transforms.inverse_slope(cells.reshape(len(cells), -1)).reshape(cells.shape)
        parts = [
            (nodes.coefficients[:, terms.edge_columns], basis.slopes, (shares @ steepness)[:, 0])
        ]
        if basis.scale_slopes is not None:
            coefficients = nodes.scale_coefficients[:, terms.scale_edge_columns]
            parts.append(
                (coefficients, basis.scale_slopes, scale * (shares * noise @ steepness)[:, 0])
            )
        return parts

    def _basis(self, draw: Draws) -> Basis:
        """It is kept for the next draw, whose transforms are often the same."""
        terms, transforms = self._terms, Transforms.of(draw)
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
