"""Figures as parts of a page."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from slimjax._dag.results.fit import DagFit
from slimjax._figures.column import column_figure
from slimjax._figures.graph import graph_figure

_LOWEST_THRESHOLD = 0.05
_WEAK_LINKS_A_VARIABLE, _MOST_WEAK_LINKS = 2, 150
_WIDEST_ON_A_PHONE, _MOST_IN_A_COLUMN = 440, 150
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
class Image:
    """A figure as SVG, and its width in pixels."""

    svg: str
    width: int

    @classmethod
    def of(cls, figure: Figure) -> "Image":
        return cls(_svg(figure), round(figure.get_figwidth() * _PIXELS_AN_INCH))

    @property
    def address(self) -> str:
        return f"data:image/svg+xml;base64,{base64.b64encode(self.svg.encode()).decode()}"


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    panels: list[Image]

    @classmethod
    def of(cls, panels: Iterable[Figure], title: str, caption: str) -> "Picture":
        return cls(title, caption, list(map(Image.of, panels)))


@dataclass(frozen=True)
class Drawing:
    """The graph with the links of `threshold` or more, and their `probabilities` by number.

    One whose `layers` are too wide for a phone is drawn as a `column` too.
    """

    threshold: float
    probabilities: dict[int, float]
    layers: Image
    column: Image | None


def graph_drawings(dag: DagFit) -> list[Drawing]:
    """Draw the graph. Weak links would clutter the likely ones, so they get a second drawing."""
    names, hidden = list(dag._table.names), list(dag._hidden.names)
    shown = np.append(
        dag.links(0)["probability"], dag.lagged_edges(_LOWEST_THRESHOLD)["probability"]
    )
    weak = -np.sort(-shown[shown < 0.5])
    room = min(_WEAK_LINKS_A_VARIABLE * len(names), _MOST_WEAK_LINKS)
    lowest = max([_LOWEST_THRESHOLD, *(np.floor(100 * weak[room : room + 1] + 1) / 100)])
    numbers, drawings = count(), []

    def draw(figure: Callable[..., Figure], links: pd.DataFrame) -> tuple[Image, dict[int, float]]:
        # Ids are unique in a page, so each image numbers its links afresh.
        links = links.set_axis(list(islice(numbers, len(links))))
        return Image.of(figure(names, hidden, links)), links["probability"].to_dict()

    for threshold in dict.fromkeys([0.5, float(lowest)]):
        links, column = dag._graph_links(threshold), None
        layers, probabilities = draw(graph_figure, links)
        if layers.width > _WIDEST_ON_A_PHONE and len(links) <= _MOST_IN_A_COLUMN:
            column, more = draw(column_figure, links)
            probabilities |= more
        drawings.append(Drawing(threshold, probabilities, layers, column))
    return drawings


def _svg(figure: Figure) -> str:
    text, metadata = io.StringIO(), dict.fromkeys(("Date", "Creator", "Format", "Type"))
    figure.savefig(text, format="svg", metadata=metadata)
    return text.getvalue()[text.getvalue().index("<svg") :]
