"""Figures as parts of a page."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from slimjax._dag.results.fit import DagFit
from slimjax._figures.graph import graph_figure

_LOWEST_THRESHOLD = 0.05
_WEAK_EDGES_A_VARIABLE, _MOST_WEAK_EDGES = 4, 150
_PIXELS_AN_INCH = 96


@contextmanager
def page_style() -> Iterator[None]:
    """The block in which a page's figures are made and drawn, whatever the user's settings.

    Text stays text, which the browser draws in any script.
    """
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "slimjax", "timezone": "UTC"}
    with (
        matplotlib.style.context("default"),
        matplotlib.rc_context(settings),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support .* natively")
        yield


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    address: str
    width: int

    @classmethod
    def of(cls, figure: Figure, title: str, caption: str) -> "Picture":
        content = base64.b64encode(_svg(figure).encode()).decode()
        width = round(figure.get_figwidth() * _PIXELS_AN_INCH)
        return cls(title, caption, f"data:image/svg+xml;base64,{content}", width)


@dataclass(frozen=True)
class Drawing:
    """The graph with the edges of `threshold` or more, and their `probabilities` by number."""

    threshold: float
    svg: str
    probabilities: dict[int, float]
    width: int


def graph_drawings(dag: DagFit) -> list[Drawing]:
    """Draw the graph. Weak edges would clutter the likely ones, so they get a second drawing."""
    names, drawings, count = list(dag._table.names), [], 0
    weak = np.sort(dag._probabilities[dag._probabilities < 0.5])[::-1]
    room = min(_WEAK_EDGES_A_VARIABLE * len(names), _MOST_WEAK_EDGES)
    lowest = max([_LOWEST_THRESHOLD, *(np.floor(100 * weak[room : room + 1] + 1) / 100)])
    for threshold in dict.fromkeys([0.5, float(lowest)]):
        edges = dag._drawn_links(threshold)
        edges.index += count
        count += len(edges)
        figure = graph_figure(names, list(dag._hidden.names), edges)
        svg, width = _svg(figure), round(figure.get_figwidth() * _PIXELS_AN_INCH)
        drawings.append(Drawing(threshold, svg, edges["probability"].to_dict(), width))
    return drawings


def _svg(figure: Figure) -> str:
    text, metadata = io.StringIO(), dict.fromkeys(("Date", "Creator", "Format", "Type"))
    figure.savefig(text, format="svg", metadata=metadata)
    return text.getvalue()[text.getvalue().index("<svg") :]
