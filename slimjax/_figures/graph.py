"""The graph, drawn in layers. All lengths are in inches."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Patch, PathPatch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from slimjax._figures.canvas import AS_TEXT, BLUE, GREY, ORANGE, new_figure, wrapped
from slimjax._figures.layers import Layers, lay_out

_POINTS, _LINE, _PADDING, _SPACE = 9, 0.16, 0.08, 0.16
_MARGIN, _LEAST_WIDTH = 0.1, 3.6
_KEY_WIDTH, _KEY_HEIGHT = 1.2, 0.18
_MOST_LABELLED = 20
_PORT, _HEAD, _LANE = 0.085, 0.08, 0.08
_LEAST_GAP, _LABELLED_GAP, _MOST_GAP = 0.65, 0.95, 2.5
_SIGNS = {1: (BLUE, ">", "raises"), -1: (ORANGE, "|", "lowers"), 0: (GREY, "o", "no single sign")}
_OPEN_END: dict[str, Any] = {"marker": "D", "markerfacecolor": "white", "markeredgewidth": 1.2}


def graph_figure(
    names: Sequence[Hashable], hidden: Sequence[Hashable], edges: pd.DataFrame
) -> Figure:
    """`edges` has `source`, `target`, `probability`, `sign` and `reverse`, most probable first.

    A link's direction is open unless `reverse`, the other direction's probability, is zero.
    In SVG, the parts of the edge with the index `i` have ids that start with `edge-i-`.
    """
    ends = {*edges["source"], *edges["target"]}
    linked = [name for name in (*hidden, *names) if name in ends]
    alone = [name for name in names if name not in ends]
    number = {name: place for place, name in enumerate(linked)}
    pairs = [(number[a], number[b]) for a, b in zip(edges["source"], edges["target"], strict=True)]
    figure = new_figure(1, 1, layout="none")
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    width = height = 0.0
    if pairs:
        boxes = np.array([_box(name) for name in linked])
        ports = np.max(
            [np.bincount(nodes, minlength=len(linked)) for nodes in np.transpose(pairs)], 0
        )
        boxes[:, 1] = np.maximum(boxes[:, 1], _PORT * np.minimum(ports, 8) + _PADDING)
        is_small = len(pairs) <= _MOST_LABELLED
        layers = lay_out(boxes[:, 1] + _SPACE * (1 + is_small), pairs, _LANE * (1 + is_small))
        widths = np.zeros(layers.layer.max() + 1)
        np.maximum.at(widths, layers.layer[: len(linked)], boxes[:, 0])
        least_gap = _LABELLED_GAP if is_small and edges["reverse"].any() else _LEAST_GAP
        centres = (widths + _gaps(layers, least_gap)).cumsum() - widths / 2
        for place, name in enumerate(linked):
            centre = centres[layers.layer[place]], layers.height[place]
            _node(axes, name, centre, boxes[place], name in hidden)
        paths = _waypoints(layers, centres, widths, boxes)
        for edge, pair, route, path in zip(
            edges.itertuples(), pairs, layers.routes, paths, strict=True
        ):
            _edge(
                axes,
                edge,
                path if route[0] == pair[0] else path[::-1],
                edge.source in hidden,
                is_small,
            )
        width = centres[-1] + widths[-1] / 2
        height = max(layers.height.max(), (layers.height[: len(linked)] + boxes[:, 1] / 2).max())
    left = min(0, (width - _LEAST_WIDTH) / 2)
    width = max(width, _LEAST_WIDTH)
    height = _unlinked(axes, alone, left, width, height)
    if pairs:
        height += _legend(figure, edges, bool(ends & set(hidden)), width)
    axes.set(xlim=(left - _MARGIN, left + width + _MARGIN), ylim=(height + _MARGIN, -_MARGIN))
    figure.set_size_inches(width + 2 * _MARGIN, height + 2 * _MARGIN)
    return figure


def _gaps(layers: Layers, least: float) -> np.ndarray:
    """The space before each layer. Many steep edges need more, or they run together."""
    travel = np.zeros(layers.layer.max() + 1)
    for route in layers.routes:
        travel[layers.layer[route[1:]]] += np.abs(np.diff(layers.height[route]))
    return (0.3 * travel**0.5).clip(least, _MOST_GAP) * (np.arange(len(travel)) > 0)


def _box(name: Hashable) -> tuple[float, float]:
    lines, font = wrapped(name).split("\n"), FontProperties(size=_POINTS)
    width = max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)
    return width / 72 + 2 * _PADDING, _LINE * len(lines) + _PADDING


def _node(axes: Axes, name: Hashable, centre: Any, box: Any, is_hidden: bool = False) -> None:
    corner = np.subtract(centre, np.divide(box, 2))
    style = "round,pad=0,rounding_size=0.05"
    axes.add_patch(
        FancyBboxPatch(tuple(corner), box[0], box[1], style, zorder=3, **_node_style(is_hidden))
    )
    slant = "italic" if is_hidden else "normal"
    axes.text(
        centre[0],
        centre[1],
        wrapped(name),
        size=_POINTS,
        style=slant,
        color="black",
        ha="center",
        va="center",
        zorder=4,
        **AS_TEXT,
    )


def _node_style(is_hidden: bool) -> dict[str, Any]:
    fill, line = ("white", "--") if is_hidden else ("#eef1f5", "-")
    return {"facecolor": fill, "linestyle": line, "edgecolor": GREY, "linewidth": 0.8}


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


def _edge(axes: Axes, edge: Any, points: np.ndarray, is_hidden: bool, labelled: bool) -> None:
    colour, marker, _ = _SIGNS[edge.sign]
    heading, points = np.sign(points[-1, 0] - points[0, 0]), points.copy()
    # The line runs level into its head, which stands just outside the box.
    points[-2:, 0] -= heading * np.array([1.6, 0.6]) * _HEAD
    if edge.reverse:
        points[:2, 0] += heading * np.array([0.6, 1.6]) * _HEAD
    vertices = [points[0]]
    for start, end in pairwise(points):
        handle = np.array([0.3 * (end[0] - start[0]), 0])
        vertices += [start + handle, end - handle, end]
    codes = [Path.MOVETO] + [Path.CURVE4] * (len(vertices) - 1)
    stroke = {"color": colour, **_stroke(edge.probability, labelled)}
    line = PathPatch(
        Path(vertices, codes), fill=False, linestyle="--" if is_hidden else "-", **stroke
    )
    axes.add_artist(line).set_gid(f"edge-{edge.Index}-line")
    head = _head("<" if marker == ">" and heading < 0 else marker, labelled)
    tips = points[-1:]
    if edge.reverse:
        head, tips = _OPEN_END | {"markersize": 5 if labelled else 3.5}, points[[0, -1]]
    x, y = tips.T
    axes.add_artist(Line2D(x, y, gid=f"edge-{edge.Index}-head", ls="", **stroke, **head))
    if labelled and (edge.reverse or edge.probability < 0.995):
        # Off the middle, where edges cross.
        share = 0.5 if edge.reverse else (0.32, 0.68)[edge.Index % 2]
        bend = np.array(
            [(1 - share) ** 3, 3 * share * (1 - share) ** 2, 3 * share**2 * (1 - share), share**3]
        )
        x, y = bend @ np.array(vertices[3:7])
        back = {"facecolor": "white", "edgecolor": "none", "boxstyle": "round,pad=0.1"}
        axes.text(
            x,
            y,
            _probability_label(edge, heading),
            size=7,
            color=colour,
            ha="center",
            va="center",
            bbox=back,
            gid=f"edge-{edge.Index}-label",
        )


def _probability_label(edge: Any, heading: float) -> str:
    if not edge.reverse:
        return f"{edge.probability:.2f}"
    along, against = "→←" if heading > 0 else "←→"
    return f"{along} {edge.probability - edge.reverse:.2f}\n{against} {edge.reverse:.2f}"


def _stroke(probability: float, bold: bool = True) -> dict[str, Any]:
    return {
        "linewidth": 0.5 + (1.7 if bold else 0.9) * probability**2,
        "alpha": 0.2 + 0.8 * probability,
    }


def _head(marker: str, bold: bool = True) -> dict[str, Any]:
    size = (7 if bold else 5) * (0.8 if marker == "o" else 1)
    return {"marker": marker, "markersize": size, "markeredgewidth": 2 if marker == "|" else 0}


def _unlinked(axes: Axes, names: list[Hashable], left: float, width: float, top: float) -> float:
    """Draw the unlinked nodes in rows beneath the graph. Returns the height then in use."""
    if not names:
        return top
    top += 2 * _SPACE
    axes.text(left, top, "No edge shown:", size=8, color=GREY, va="bottom")
    x = row_height = 0.0
    for name in names:
        box = _box(name)
        if x + box[0] > width:
            x, top, row_height = 0.0, top + row_height + _PADDING, 0.0
        _node(axes, name, (left + x + box[0] / 2, top + _PADDING + box[1] / 2), box)
        x, row_height = x + box[0] + _PADDING, max(row_height, box[1])
    return top + _PADDING + row_height


def _legend(figure: Figure, edges: pd.DataFrame, has_hidden: bool, width: float) -> float:
    """Add the legend, in as many rows as the width needs, and return its height."""
    keys: list[Any] = [
        Line2D([], [], color=colour, label=meaning, **_head(marker))
        for sign, (colour, marker, meaning) in _SIGNS.items()
        if sign in set(edges["sign"])
    ]
    if edges["reverse"].any():
        keys.append(Line2D([], [], color=GREY, label="direction open", markersize=5, **_OPEN_END))
    keys += [Line2D([], [], color=GREY, label=f"probability {p}", **_stroke(p)) for p in (1, 0.5)]
    keys += [Patch(label="hidden cause", **_node_style(True))] * has_hidden
    rows = -(-len(keys) // int(width / _KEY_WIDTH + 0.01))
    style: dict[str, Any] = {"frameon": False, "fontsize": 8, "columnspacing": 1.2}
    figure.legend(handles=keys, loc="lower center", ncols=-(-len(keys) // rows), **style)
    return _KEY_HEIGHT * (rows + 1)
