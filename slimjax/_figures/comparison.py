"""How far each model is behind the best on held-out data."""

import pandas as pd
from matplotlib.figure import Figure

from slimjax._figures.canvas import AS_TEXT, BLUE, GREY, labels, panels


def comparison_figure(difference: pd.Series, error: pd.Series, held_out: str) -> Figure:
    figure, [axes] = panels(1, "", inches=(4.6, 1.4 + 0.4 * len(difference)))
    places = range(len(difference))
    axes.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
    axes.errorbar(difference, places, xerr=2 * error, fmt="o", color=BLUE, capsize=4)
    axes.set_yticks(places, labels(difference.index), **AS_TEXT)
    axes.set_ylim(len(places) - 0.5, -0.5)
    axes.set_xlabel("log density of a row, less the best model's\n(± two errors)")
    axes.set_title(f"Held-out {held_out}: right is better", fontsize="medium")
    return figure
