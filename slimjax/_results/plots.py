"""Figures. They are made without pyplot, so they open no window and change no global state."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANEL_INCHES = (3.2, 2.5)
_COLOUR = "#1f5fa8"
_MOST_TICKS = 500


def edge_function_figure(
    edges: pd.DataFrame, functions: Iterable[pd.DataFrame], data: pd.DataFrame
) -> "Figure":
    from matplotlib.figure import Figure  # Slow to import, and most fits never need it.

    count = max(1, len(edges))
    across = count if count <= 3 else math.ceil(count**0.5)
    down = math.ceil(count / across)
    figure = Figure((_PANEL_INCHES[0] * across, _PANEL_INCHES[1] * down), layout="constrained")
    if edges.empty:
        figure.text(0.5, 0.5, "No edge is this probable.", ha="center")
    for number, (edge, function) in enumerate(zip(edges.itertuples(), functions, strict=True), 1):
        axes = figure.add_subplot(down, across, number)
        x, median, lower, upper = function.to_numpy().T
        axes.fill_between(x, lower, upper, color=_COLOUR, alpha=0.2, linewidth=0)
        axes.plot(x, median, color=_COLOUR)
        values = data[edge.source].dropna().sort_values()
        values = values.iloc[:: -(-len(values) // _MOST_TICKS)]
        axes.vlines(values, 0, 0.03, "0.3", alpha=0.3, transform=axes.get_xaxis_transform())
        # Names are the user's text, in which a dollar sign starts no formula.
        title = f"{edge.source} → {edge.target} (p = {edge.probability:.2f})"
        axes.set_title(title, fontsize="medium", parse_math=False)
        axes.set_xlabel(str(edge.source), parse_math=False)
        axes.set_ylabel(f"effect on {edge.target}", parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
    return figure
