"""Rows from many draws at once, as a function of uniform numbers.

Every cell is a quantile of its distribution given its parents. So two settings that are given the
same numbers differ only by their effects: these are common random numbers. Tests hold the rows to
`node.solve`, which takes one draw at a time.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, softmax

from slimjax._core.families.columns import COUNT, FAMILIES, Columns
from slimjax._core.sites import Draws
from slimjax._core.sources import Sources, hidden_sources
from slimjax._dag.results.effects import each_draw, edges_of
from slimjax._dag.terms.kind import Kind
from slimjax._dag.terms.lags import Lagged
from slimjax._dag.terms.layout import Span
from slimjax._dag.terms.registry import terms_of
from slimjax._dag.transform import Transforms
from slimjax._numerics.binning import grid

# In standard deviations. A draw of a series can be explosive, and must not overflow.
_FARTHEST = 1e6
_QUANTILES, _MOST_LOGIT = 1025, 12.0


class Rows(NamedTuple):
    """Standardised `cells`, as draws x variables x rows, and what led to them.

    `outputs` is draws x outputs x rows: each node's linear predictor, then each one's log scale,
    then the logits of each categorical node.
    """

    cells: np.ndarray
    outputs: np.ndarray


class _Terms(NamedTuple):
    """One kind's terms that have a source, with an entry for each that a draw includes.

    They are sorted by draw and output. A lagged source is numbered as in `terms/lags.py`.
    """

    draw: np.ndarray
    output: np.ndarray
    source: np.ndarray
    coefficients: np.ndarray
    features: Callable[[np.ndarray], np.ndarray]

    def add(self, outputs: np.ndarray, values: np.ndarray, chosen: np.ndarray | slice) -> None:
        """Add the `chosen` terms to `outputs`, given draws x sources x rows of `values`."""
        draw, output = self.draw[chosen], self.output[chosen]
        if len(draw):
            regressors = self.features(values[draw, self.source[chosen]])
            parts = (self.coefficients[chosen, None] @ regressors)[:, 0]
            starts = np.flatnonzero(np.diff(draw * outputs.shape[1] + output, prepend=-1))
            outputs[draw[starts], output[starts]] += np.add.reduceat(parts, starts)


class Simulator:
    """The equations of `draws`, which have one leading axis."""

    def __init__(self, draws: Draws, sources: Sources) -> None:
        self._draws, self._sources, self._terms = draws, sources, terms_of(draws)
        first = {name: values[0] for name, values in draws.items()}
        size, self.count = self._terms.size, len(draws["weights"])
        self.columns = Columns.of(first) or Columns.continuous(size)
        self.num_uniforms = size + len(first.get("hidden_shape", ()))
        self._transforms = Transforms(first["knots"], draws["bend"]) if "bend" in draws else None
        self._edges = edges_of(draws)
        self._order = _causes_first(self._edges)
        self._noise = _Quantiles(sources)
        self._hidden = _Quantiles(hidden_sources(sources)) if self.num_uniforms > size else None
        self._instant: list[_Terms] = []
        self._lagged: list[_Terms] = []
        self._others: list[tuple[Any, np.ndarray]] = []
        self._gather()

    def rows(
        self,
        uniforms: np.ndarray,
        given: Draws,
        held: np.ndarray,
        past: np.ndarray | None = None,
        last: int | None = None,
    ) -> Rows:
        """The rows of draws (or one for all) x `num_uniforms` x rows of `uniforms`.

        `given` is their context. `held` is variables x rows (or one for all), with NaN where a cell
        follows its equation. `past` is draws x lags x variables x rows. Given a `last` variable,
        only it and its causes are worked out.
        """
        size, every = self._terms.size, np.arange(self.count)
        uniforms = np.broadcast_to(uniforms, (self.count, *uniforms.shape[1:]))
        outputs = self._from_outside(uniforms, given, past)
        cells, z = (np.zeros(uniforms[:, :size].shape, np.float32) for _ in range(2))
        needed = self._causes_of(last, ~np.isnan(held).any(1))
        for nodes in self._order.T:
            if not len(draws := every[needed[every, nodes]]):
                continue
            node = nodes[draws]
            values = self._quantiles(outputs, draws, node, uniforms[draws, node])
            values = self._transformed(values, draws, node, Transforms.inverse)
            cells[draws, node] = values = np.where(np.isnan(held[node]), values, held[node])
            z[draws, node] = self._transformed(values, draws, node, Transforms.forward)
            for terms in self._instant:
                is_due = terms.source == nodes[terms.draw]
                is_due &= needed[terms.draw, self._node_of_output[terms.output]]
                terms.add(outputs, z, is_due)
        return Rows(cells, outputs)

    def expected(self, rows: Rows, column: int) -> np.ndarray:
        """Draws x outputs x rows, whose mean over rows is the column's, or each level's share."""
        if not self.columns.is_discrete[column]:
            return rows.cells[:, [column]]
        family, levels = FAMILIES[self.columns.family[column]], self.columns.levels[column]
        return family.mean(*self._family_arguments(rows.outputs, slice(None), column), levels)

    def log_density(self, rows: Rows, counted: np.ndarray) -> np.ndarray:
        """Draws x rows, of the `counted` variables x rows, but for terms that the cells fix."""
        size, z = self._terms.size, rows.cells
        z = z if self._transforms is None else self._transforms.forward(z)
        log_scale = rows.outputs[:, size : 2 * size]
        residual = (z - rows.outputs[:, :size]) * np.exp(-log_scale)
        shapes: Any = self._draws["source_shape"][..., None]
        cells = self._sources.log_density(residual, shapes) - log_scale
        for column in np.flatnonzero(self.columns.is_discrete).tolist():
            codes = self.columns.take(column).codes(z[:, column])
            arguments = self._family_arguments(rows.outputs, slice(None), column)
            cells[:, column] = FAMILIES[self.columns.family[column]].log_prob(codes, *arguments)
        return np.where(counted, cells, 0).sum(1)

    def _gather(self) -> None:
        """Sort the coefficients by kind. Few of the terms that have a source are in use."""
        terms, size = self._terms, self._terms.size
        parts: list[list[tuple[np.ndarray, ...]]] = [[] for _ in terms.spans]
        constants = []
        for number, draw in enumerate(each_draw(self._draws)):
            constant, *blocks = self._blocks(draw)
            constants.append(constant)
            for span, block, own in zip(terms.spans, blocks, parts, strict=True):
                if span.kind.are_edges or span.kind.are_lagged:
                    by_term = block.reshape(len(block), span.kind.count, -1)
                    output, source = np.nonzero(by_term.any(2))
                    own.append((0 * output + number, output, source, by_term[output, source]))
                else:
                    own.append((block[None],))
        self._constants = np.stack(constants)[..., None]
        for (kind, _, _), own in zip(terms.spans, parts, strict=True):
            first, *rest = map(np.concatenate, zip(*own, strict=True))
            if not rest:
                self._others.append((kind, first))
            else:
                found = _Terms(first, rest[0], rest[1], rest[2], features_of(kind))
                (self._instant if kind.are_edges else self._lagged).append(found)
        by_level = np.flatnonzero(self.columns.is_categorical).repeat(self.columns.levels.shape[1])
        self._node_of_output = np.r_[:size, :size, by_level]

    def _blocks(self, draw: Draws) -> Iterator[np.ndarray]:
        """Each output's constant, and then each kind's coefficients as outputs x columns."""
        nodes, size = self._terms.nodes(draw), self._terms.size
        odds = draw.get("odds", np.zeros((0, 1, 1)))
        mean = np.zeros((2 * size + odds[..., 0].size, nodes.coefficients.shape[1]), np.float32)
        mean[:size], mean[size : 2 * size, 0] = nodes.coefficients, nodes.log_scale
        mean[2 * size :, : odds.shape[2]] = odds.reshape(-1, odds.shape[2])
        yield mean[:, 0].copy()
        for span in self._terms.spans:
            if span.kind.feeds_scale:
                yield _in_rows(nodes.scale_coefficients, span, size, len(mean))
            else:
                yield mean[:, span.columns].copy()

    def _from_outside(
        self, uniforms: np.ndarray, given: Draws, past: np.ndarray | None
    ) -> np.ndarray:
        """The outputs, less what the variables of the same row add."""
        size, count, num_rows = self._terms.size, self.count, uniforms.shape[2]
        outputs = self._constants.repeat(num_rows, 2)
        # The kinds take rows, so each draw's are put after the last one's.
        z = {name: np.concatenate([own] * count) for name, own in given.items()}
        if (levels := self._draws.get("subject_levels")) is not None:
            z["subject"] = z["subject"] + levels.shape[1] * np.arange(count).repeat(num_rows)
            z["subject_levels"] = levels.reshape(-1, size)
        if self._hidden is not None:
            hidden = self._hidden(self._draws["hidden_shape"], uniforms[:, size:])
            z["hidden"] = hidden.swapaxes(1, 2).reshape(count * num_rows, -1)
        for kind, coefficients in self._others:
            regressors = kind.read(z).regressors(np.zeros((size, count * num_rows), np.float32))
            outputs += coefficients @ regressors.reshape(-1, count, num_rows).swapaxes(0, 1)
        if past is not None:
            if self._transforms is not None:
                past = self._transforms.forward(past.swapaxes(0, 1)).swapaxes(0, 1)
            values = np.broadcast_to(past, (count, *past.shape[1:])).reshape(count, -1, num_rows)
            for terms in self._lagged:
                terms.add(outputs, values, slice(None))
        return outputs

    def _causes_of(self, last: int | None, is_held: np.ndarray) -> np.ndarray:
        """Draws x variables: those that are needed for the `last` one, or else all."""
        needed = np.full(self._order.shape, last is None)
        if last is not None:
            needed[:, last], every = True, np.arange(self.count)
            for nodes in self._order.T[::-1]:
                passes_on = needed[every, nodes] & ~is_held[nodes]
                needed |= self._edges[every, :, nodes] & passes_on[:, None]
        return needed

    def _quantiles(
        self, outputs: np.ndarray, draws: np.ndarray, node: np.ndarray, uniforms: np.ndarray
    ) -> np.ndarray:
        """For one node in each of these draws: its values, on the scale of its equation."""
        noise = self._noise(self._draws["source_shape"][draws, node], uniforms)
        values = outputs[draws, node] + np.exp(outputs[draws, self._terms.size + node]) * noise
        for column in np.unique(node[self.columns.is_discrete[node]]).tolist():
            own, columns = node == column, self.columns.take(column)
            arguments = self._family_arguments(outputs, draws[own], column)
            codes = _discrete_quantiles(columns, uniforms[own], *arguments)
            values[own] = columns.values(codes.ravel()).reshape(codes.shape)
        return values.clip(-_FARTHEST, _FARTHEST)

    def _family_arguments(
        self, outputs: np.ndarray, draws: np.ndarray | slice, column: int
    ) -> tuple[np.ndarray, np.ndarray]:
        own = np.flatnonzero(self._node_of_output == column)
        own = own[2:] if self.columns.is_categorical[column] else own[:1]
        return outputs[:, own][draws], self._draws["family_parameters"][draws, column]

    def _transformed(
        self, values: np.ndarray, draws: np.ndarray, node: np.ndarray, way: Callable
    ) -> np.ndarray:
        if self._transforms is None:
            return values
        knots, bend = self._transforms
        return way(Transforms(knots[:, node], bend[draws, node]), values)


class _Quantiles:
    """The quantile function of each shape of noise, as a table over even steps of the logit."""

    def __init__(self, sources: Sources) -> None:
        points, mass = noise_mass(sources)
        shares = expit(np.linspace(-_MOST_LOGIT, _MOST_LOGIT, _QUANTILES))
        table = [np.interp(shares, own.cumsum() - own / 2, points) for own in mass]
        self._table = np.concatenate(table, dtype=np.float32)

    def __call__(self, shapes: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        place = (logit(uniforms) / _MOST_LOGIT + 1) * ((_QUANTILES - 1) / 2)
        place = place.clip(0, _QUANTILES - 1.01)
        below = place.astype(int)
        first = below + _QUANTILES * shapes[..., None]
        low, high = self._table[first], self._table[first + 1]
        return low + (place - below).astype(np.float32) * (high - low)


def noise_mass(sources: Sources) -> tuple[np.ndarray, np.ndarray]:
    """Points, and each shape's probability of each, as shapes x points."""
    points, shapes = grid(4001), np.arange(sources.num_shapes)[:, None]
    log_density = sources.log_density(points, shapes) + 0 * shapes  # type: ignore[arg-type]
    return points, softmax(log_density + np.log(np.gradient(points)), axis=1)


def features_of(kind: Kind) -> Callable[[np.ndarray], np.ndarray]:
    """The regressors of a kind that has sources, as a function of any values of those."""
    instant: Any = super(Lagged, kind) if isinstance(kind, Lagged) else kind
    return instant.regressors


def _in_rows(coefficients: np.ndarray, span: Span, start: int, count: int) -> np.ndarray:
    own = coefficients[:, span.columns].astype(np.float32)
    return np.pad(own, ((start, count - start - len(own)), (0, 0)))


def _causes_first(edges: np.ndarray) -> np.ndarray:
    """An order for each of draws x source x target `edges`."""
    depth, is_left = np.zeros(edges.shape[:2], int), np.asarray(edges.any(1))
    while is_left.any():
        depth += is_left
        is_left = (edges & is_left[..., None]).any(1)
    return depth.argsort(1, kind="stable")


def _discrete_quantiles(
    column: Columns, uniforms: np.ndarray, predictor: np.ndarray, parameters: np.ndarray
) -> np.ndarray:
    """The greatest codes that have no more than the `uniforms` below them, by bisection."""
    family = FAMILIES[column.family]
    low, high = np.zeros(uniforms.shape), np.full(uniforms.shape, float(column.num_levels))
    if column.family == COUNT:
        high += np.ceil(3 * family.mean(predictor, parameters, np.arange(2))[:, 0])
        while (is_short := family.below(high, predictor, parameters) <= uniforms * 0.999999).any():
            high[is_short] *= 4
    while (high - low > 1).any():
        middle = (low + high) // 2
        is_low = family.below(middle, predictor, parameters) <= uniforms
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return low
