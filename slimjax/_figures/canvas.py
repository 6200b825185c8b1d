"""What all figures share: colours, panels, and users' names as plain text."""

import io
import math
import textwrap
from collections.abc import Hashable, Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from slimjax._input.messages import printable

# Told apart by readers with any common kind of colour blindness.
BLUE, ORANGE, GREY, PURPLE = "#1f5fa8", "#d55e00", "#555555", "#aa4499"
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For users' names, in which a dollar sign starts no formula."""
_LONGEST_LABEL = 32
_PANEL_INCHES = (3.2, 2.5)


class _ShownFigure(Figure):
    def _repr_png_(self) -> bytes:
        """Render for a notebook, which otherwise shows figures only once pyplot is imported."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def new_figure(width: float, height: float, layout: Any = "constrained") -> Figure:
    return _ShownFigure((width, height), layout=layout)


def panels(
    count: int, if_none: str, across: int | None = None, inches: tuple[float, float] = _PANEL_INCHES
) -> tuple[Figure, list[Axes]]:
    across = across or (max(1, count) if count <= 3 else math.ceil(count**0.5))
    down = max(1, math.ceil(count / across))
    figure = new_figure(inches[0] * across, inches[1] * down)
    if not count:
        figure.text(0.5, 0.5, if_none, ha="center")
    every = [figure.add_subplot(down, across, number + 1) for number in range(count)]
    for axes in every:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, every


def label(name: Hashable, longest: int = _LONGEST_LABEL) -> str:
    """Fit a name on one line. A long one loses its middle, since names often differ at the end."""
    text, half = " ".join(printable(name).split()), longest // 2
    return text if len(text) <= longest else f"{text[:half]}…{text[1 - half :]}"


def wrapped(name: Hashable, width: int = 20) -> str:
    """Fit a name on a few lines. One that is a single word, and a little too long, stays whole."""
    text = label(name, 2 * width + 10)
    if " " not in text and len(text) <= 1.3 * width:
        return text
    return textwrap.fill(text, width, break_on_hyphens=False)


def labels(names: Iterable[Hashable]) -> list[str]:
    return [label(name) for name in names]
