"""The graph, drawn in layers. All lengths are in inches."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from slimjax._figures.boxes import SPACE, box_size, draw_box, draw_unlinked
from slimjax._figures.canvas import new_figure
from slimjax._figures.layers import Layers, lay_out
from slimjax._figures.strokes import HEAD, OWN_PAST, add_legend, draw_link, label_link

LEAST_WIDTH, MOST_LABELLED = 3.6, 20
_MARGIN, _LANE = 0.1, 0.08
_LEAST_GAP, _MOST_GAP, _ROOM_FOR_LAGS = 0.65, 2.5, 0.45
_PAGE_WIDTH = 10.0


class Sheet:
    """A figure on which to draw a graph. `pairs` are its `links`, as places in `linked`.

    A variable's link to itself, if it has `lags` in words, is one of the boxes' `notes`.
    """

    def __init__(
        self, names: Sequence[Hashable], hidden: Sequence[Hashable], links: pd.DataFrame
    ) -> None:
        is_note = (links["source"] == links["target"]) & ("lags" in links)
        self.notes = {own.source: f"{OWN_PAST} {own.lags}" for own in links[is_note].itertuples()}
        self.links = links = links[~is_note]
        ends = {*links["source"], *links["target"]}
        self.linked = [name for name in (*hidden, *names) if name in ends]
        number = {name: place for place, name in enumerate(self.linked)}
        self.pairs = [
            (number[a], number[b]) for a, b in zip(links["source"], links["target"], strict=True)
        ]
        self._alone = [name for name in names if name not in ends]
        self._has_hidden = bool(ends & set(hidden))
        self._figure = new_figure(1, 1, layout="none")
        self.axes = self._figure.add_axes((0, 0, 1, 1))
        self.axes.set_axis_off()

    def finished(self, width: float, height: float) -> Figure:
        """Put the unlinked variables and the legend beneath a drawing of this size."""
        left, width = min(0, (width - LEAST_WIDTH) / 2), max(width, LEAST_WIDTH)
        height = draw_unlinked(self.axes, self._alone, left, width, height, self.notes)
        if self.pairs or self.notes:
            is_small = len(self.pairs) <= MOST_LABELLED
            height += add_legend(
                self._figure, self.links, self._has_hidden, width, is_small, bool(self.notes)
            )
        self.axes.set_xlim(left - _MARGIN, left + width + _MARGIN)
        self.axes.set_ylim(height + _MARGIN, -_MARGIN)
        self._figure.set_size_inches(width + 2 * _MARGIN, height + 2 * _MARGIN)
        return self._figure


def graph_figure(
    names: Sequence[Hashable], hidden: Sequence[Hashable], links: pd.DataFrame
) -> Figure:
    """Draw `links`: `source`, `target`, `probability`, `is_arrow` and `form`, most probable first.

    A form is "positive", "negative", "mixed" or "spread". In SVG, the parts of the link with the
    index `i` have ids that start with `edge-i-`. Any `lags` are written on their links.
    """
    sheet = Sheet(names, hidden, links)
    linked, pairs, links = sheet.linked, sheet.pairs, sheet.links
    notes = [sheet.notes.get(name, "") for name in linked]
    if not pairs:
        return sheet.finished(0, 0)
    ports = np.max([np.bincount(nodes, minlength=len(linked)) for nodes in np.transpose(pairs)], 0)
    boxes, is_small = (
        np.array(list(map(box_size, linked, ports, notes))),
        len(pairs) <= MOST_LABELLED,
    )
    layers = lay_out(
        boxes[:, 1] + SPACE * (1 + is_small),
        pairs,
        links["is_arrow"].tolist(),
        _LANE * (1 + is_small),
        int((_PAGE_WIDTH + _LEAST_GAP) / (boxes[:, 0].mean() + _LEAST_GAP)),
    )
    widths = np.zeros(layers.layer.max() + 1)
    np.maximum.at(widths, layers.layer[: len(linked)], boxes[:, 0])
    centres = (
        widths + _gaps(layers, _LEAST_GAP + _ROOM_FOR_LAGS * ("lags" in links))
    ).cumsum() - widths / 2
    for place, name in enumerate(linked):
        centre = centres[layers.layer[place]], layers.height[place]
        draw_box(sheet.axes, name, centre, boxes[place], name in hidden, notes[place])
    paths = _waypoints(layers, centres, widths, boxes)
    for link, pair, route, path in zip(
        links.itertuples(), pairs, layers.routes, paths, strict=True
    ):
        _link(sheet.axes, link, path if route[0] == pair[0] else path[::-1], is_small)
    height = max(layers.height.max(), (layers.height[: len(linked)] + boxes[:, 1] / 2).max())
    return sheet.finished(centres[-1] + widths[-1] / 2, height)


def _gaps(layers: Layers, least: float) -> np.ndarray:
    """The space before each layer. Many steep edges need more, or they run together."""
    travel = np.zeros(layers.layer.max() + 1)
    for route in layers.routes:
        travel[layers.layer[route[1:]]] += np.abs(np.diff(layers.height[route]))
    return (0.3 * travel**0.5).clip(least, _MOST_GAP) * (np.arange(len(travel)) > 0)


def _waypoints(
    layers: Layers, centres: np.ndarray, widths: np.ndarray, boxes: np.ndarray
) -> list[np.ndarray]:
    """Route each edge: level across layers, to miss the boxes, with its ends spread along them."""
    meeting = defaultdict(list)
    for number, route in enumerate(layers.routes):
        meeting[route[0], 0].append((layers.height[route[1]], number))
        meeting[route[-1], -1].append((layers.height[route[-2]], number))
    shift = {}
    for (node, end), arrivals in meeting.items():
        for rank, (_, number) in enumerate(sorted(arrivals)):
            shift[number, end] = ((rank + 1) / (len(arrivals) + 1) - 0.5) * boxes[node, 1]
    paths = []
    for number, route in enumerate(layers.routes):
        at = layers.layer[route]
        x = centres[at, None] + widths[at, None] * [-0.5, 0.5]
        x[0, 0] = centres[at[0]] + boxes[route[0], 0] / 2
        x[-1, 1] = centres[at[-1]] - boxes[route[-1], 0] / 2
        y = layers.height[route]
        y[[0, -1]] += shift[number, 0], shift[number, -1]
        paths.append(np.column_stack([x.ravel(), y.repeat(2)]))
    return paths


def _link(axes: Axes, link: Any, points: np.ndarray, is_small: bool) -> None:
    heading, points = np.sign(points[-1, 0] - points[0, 0]), points.copy()
    if link.is_arrow:
        # The line runs level into its head.
        points[-2:, 0] -= heading * np.array([1.4, 1]) * HEAD
    vertices = [points[0]]
    for start, end in pairwise(points):
        handle = np.array([0.3 * (end[0] - start[0]), 0])
        vertices += [start + handle, end - handle, end]
    draw_link(axes, link, np.array(vertices), heading, is_small)
    if is_small or getattr(link, "lags", None):
        # Off the middle, where links cross.
        label_link(axes, link, np.array(vertices[3:7]), (0.32, 0.68)[link.Index % 2])
