"""A graph's links as lines, and the legend that explains them. All lengths are in inches.

Each property of a line has one meaning. Its strength is the link's probability, its arrowhead a
sure direction, and its dashes, with its colour, the sign.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from slimjax._figures.boxes import box_style
from slimjax._figures.canvas import BLUE, GREY, ORANGE, PURPLE

HEAD = 0.1
"""The room that an arrowhead takes, between the end of its line and the box."""
OWN_PAST = "↻"
_NO_DOUBT = 0.95
_KEY_WIDTH, _KEY_HEIGHT = 1.8, 0.17


class _Look(NamedTuple):
    colour: str
    dashes: Any
    meaning: str


_LOOKS = {
    "positive": _Look(BLUE, "-", "rise together"),
    "negative": _Look(ORANGE, (0, (3, 1.3)), "one up, the other down"),
    "mixed": _Look(GREY, (0, (1, 1)), "no clear sign"),
    "spread": _Look(PURPLE, (0, (4, 1, 1, 1)), "in the spread only"),
}


def draw_link(axes: Axes, link: Any, vertices: np.ndarray, heading: float, bold: bool) -> None:
    """Draw cubic Bézier curves from the source's box to the target's, which they meet level.

    `heading` is 1 if they then run to the right, and -1 if to the left. An arrow's `vertices` stop
    `HEAD` short of the box.
    """
    look, stroke = _LOOKS[link.form], _stroke(link.probability, bold)
    path = Path(vertices, [Path.MOVETO] + [Path.CURVE4] * (len(vertices) - 1))
    line = PathPatch(path, fill=False, color=look.colour, linestyle=look.dashes, **stroke)
    axes.add_artist(line).set_gid(f"edge-{link.Index}-line")
    if link.is_arrow:
        x, y = vertices[-1]
        head = Line2D(
            [x + heading * HEAD / 2],
            [y],
            color=look.colour,
            alpha=stroke["alpha"],
            **_head(heading),
        )
        axes.add_artist(head).set_gid(f"edge-{link.Index}-head")


def label_link(axes: Axes, link: Any, curve: np.ndarray, share: float) -> None:
    """Write a link's lags, and its probability if in doubt, `share` of the way along `curve`."""
    words = [f"lag {link.lags}"] if getattr(link, "lags", "") else []
    words += [f"{link.probability:.2f}"] * (link.probability < _NO_DOUBT)
    if not words:
        return
    rest = 1 - share
    x, y = np.array([rest**3, 3 * share * rest**2, 3 * share**2 * rest, share**3]) @ curve
    axes.text(
        x,
        y,
        ": ".join(words),
        size=7,
        color=_LOOKS[link.form].colour,
        ha="center",
        va="center",
        bbox={"facecolor": "white", "edgecolor": "none", "boxstyle": "round,pad=0.1"},
        gid=f"edge-{link.Index}-label",
    )


def add_legend(
    figure: Figure, links: pd.DataFrame, has_hidden: bool, width: float, bold: bool, has_notes: bool
) -> float:
    """Add the legend, in as many rows as the width needs, and return its height."""

    def key(meaning: str, probability: float = 1, colour: str = "black", **style: Any) -> Line2D:
        return Line2D([], [], label=meaning, color=colour, **_stroke(probability, bold), **style)

    keys: list[Any] = []
    if links["is_arrow"].any():
        keys.append(key("cause to effect", markevery=[-1], **_head(1)))
    if not links["is_arrow"].all():
        keys.append(key("linked, direction open"))
    keys += [key("fainter: less probable", 0.5)] * bool(len(links))
    forms = set(links["form"])
    keys += [
        key(look.meaning, colour=look.colour, linestyle=look.dashes)
        for form, look in _LOOKS.items()
        if form in forms
    ]
    keys += [Patch(label="hidden cause", **box_style(True))] * has_hidden
    keys += [key(f"{OWN_PAST} lags of its own past", linestyle="")] * has_notes
    rows = -(-len(keys) // int(width / _KEY_WIDTH + 0.01))
    style: dict[str, Any] = {"frameon": False, "fontsize": 8, "columnspacing": 1.2}
    legend = figure.legend(
        handles=keys, loc="lower center", ncols=-(-len(keys) // rows), handlelength=2.6, **style
    )
    # Matplotlib puts a key's marker in the middle of its line.
    for handle in legend.get_lines():
        handle.set_markevery([-1])
    return _KEY_HEIGHT * (rows + 1.5)


def _stroke(probability: float, bold: bool) -> dict[str, Any]:
    return {
        "linewidth": 0.5 + (1.7 if bold else 1.1) * probability**2,
        "alpha": 0.2 + 0.8 * probability,
    }


def _head(heading: float) -> dict[str, Any]:
    return {"marker": ">" if heading > 0 else "<", "markersize": 72 * HEAD, "markeredgewidth": 0}
