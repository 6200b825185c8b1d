"""A graph's variables, as named boxes. All lengths are in inches."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyBboxPatch
from matplotlib.textpath import text_to_path

from slimjax._figures.canvas import AS_TEXT, GREY, wrapped

PADDING, SPACE = 0.08, 0.16
_POINTS, _LINE = 9, 0.16
_PORT, _MOST_PORTS = 0.1, 8


def box_size(name: Hashable, num_ports: int = 0, note: str = "") -> tuple[float, float]:
    """The width and height that hold the name, a `note`, and `num_ports` ends of links."""
    lines, font = _text(name, note).split("\n"), FontProperties(size=_POINTS)
    width = max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)
    height = max(_LINE * len(lines), _PORT * min(num_ports, _MOST_PORTS))
    return width / 72 + 2 * PADDING, height + PADDING


def draw_box(
    axes: Axes, name: Hashable, centre: Any, size: Any, is_hidden: bool = False, note: str = ""
) -> None:
    corner = np.subtract(centre, np.divide(size, 2))
    style = "round,pad=0,rounding_size=0.05"
    axes.add_patch(
        FancyBboxPatch(tuple(corner), size[0], size[1], style, zorder=3, **box_style(is_hidden))
    )
    axes.text(
        centre[0],
        centre[1],
        _text(name, note),
        size=_POINTS,
        style="italic" if is_hidden else "normal",
        color="black",
        ha="center",
        va="center",
        zorder=4,
        **AS_TEXT,
    )


def box_style(is_hidden: bool) -> dict[str, Any]:
    fill, line = ("white", "--") if is_hidden else ("#eef1f5", "-")
    return {"facecolor": fill, "linestyle": line, "edgecolor": GREY, "linewidth": 0.8}


def draw_unlinked(
    axes: Axes,
    names: list[Hashable],
    left: float,
    width: float,
    top: float,
    notes: dict[Hashable, str],
) -> float:
    """Draw the unlinked variables in rows beneath the graph. Returns the height then in use."""
    if not names:
        return top
    top += 2 * SPACE
    axes.text(left, top, "No link shown:", size=8, color=GREY, va="bottom")
    x = row_height = 0.0
    for name in names:
        size = box_size(name, 0, note := notes.get(name, ""))
        if x + size[0] > width:
            x, top, row_height = 0.0, top + row_height + PADDING, 0.0
        draw_box(axes, name, (left + x + size[0] / 2, top + PADDING + size[1] / 2), size, note=note)
        x, row_height = x + size[0] + PADDING, max(row_height, size[1])
    return top + PADDING + row_height


def _text(name: Hashable, note: str) -> str:
    return f"{wrapped(name)}\n{note}" if note else wrapped(name)
