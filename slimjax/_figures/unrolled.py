"""A lagged graph unrolled in time: a row for each variable, and a column for each step."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from slimjax._figures.boxes import PADDING, box_size, draw_box
from slimjax._figures.canvas import GREY
from slimjax._figures.graph import MOST_LABELLED, Sheet
from slimjax._figures.strokes import HEAD, draw_link, label_link

_TOP, _LEFT, _DOT = 0.3, 0.2, 0.05
_STEP, _LEAST_STEP, _WIDTH = 1.5, 0.6, 6.0
_LEAST_REACH, _MOST_REACH = 0.25, 1.2


def unrolled_figure(
    names: Sequence[Hashable], hidden: Sequence[Hashable], links: pd.DataFrame
) -> Figure:
    """Draw the links into the present step, which every other step repeats.

    `links` are as `graph_figure` takes them, with a row for each `lag`. A lag that no link has gets
    no column. Lengths are in inches.
    """
    sheet = Sheet(names, hidden, links)
    if links.empty:
        return sheet.finished(0, 0)
    pairs, lags, axes = np.array(sheet.pairs), links["lag"].to_numpy(), sheet.axes
    count, shown = len(sheet.linked), np.union1d(lags, [0])[::-1]
    arrivals = np.bincount(pairs[lags > 0, 1], minlength=count)
    arcs = np.bincount(pairs[lags == 0].ravel(), minlength=count)
    sizes = np.array(list(map(box_size, sheet.linked, np.maximum(arrivals, arcs))))
    side, heights = sizes[:, 0].max(), sizes[:, 1]
    y = _TOP + (heights + 2 * PADDING).cumsum() - 2 * PADDING - heights / 2
    step = np.clip(_WIDTH / max(1, len(shown) - 1), _LEAST_STEP, _STEP)
    x = dict(zip(shown, _LEFT + step * np.arange(len(shown)), strict=True))
    for lag in shown:
        text, centre = (f"t − {lag}", x[lag]) if lag else ("t", x[0] + side / 2)
        axes.text(centre, _TOP / 2, text, size=9, color=GREY, ha="center", va="bottom")
    axes.hlines(y, _LEFT, x[0], "0.9", linewidth=0.6, zorder=0)
    dots = np.meshgrid([x[lag] for lag in shown[:-1]], y[[n not in hidden for n in sheet.linked]])
    axes.scatter(dots[0], dots[1], 22, facecolor="#eef1f5", edgecolor=GREY, linewidth=0.8, zorder=3)
    for name, level, height in zip(sheet.linked, y, heights, strict=True):
        draw_box(axes, name, (x[0] + side / 2, level), (side, height), name in hidden)
    levels = y[pairs] + heights[pairs] * (_ports(pairs, lags) - 0.5)
    is_small, width = len(pairs) <= MOST_LABELLED, x[0] + side
    for link, (source, _), (start, end) in zip(links.itertuples(), pairs, levels, strict=True):
        if link.lag:
            left, right = x[link.lag] + _DOT, x[0] - HEAD
            # It leaves its row at once, so as not to run through the later dots.
            rise = 0.25 * (end - y[source]) - 0.22 * (
                link.source == link.target and left < x[0] - 1.5 * step
            )
            handle = 0.25 * (right - left)
            curve = [
                (left, y[source]),
                (left + handle, y[source] + rise),
                (right - handle, end),
                (right, end),
            ]
        else:
            edge, reach = x[0] + side, min(_LEAST_REACH + 0.3 * abs(end - start), _MOST_REACH)
            # A cubic curve goes three quarters of the way to its two handles.
            far, width = edge + reach / 0.75, max(width, edge + reach + PADDING)
            curve = [(edge, start), (far, start), (far, end), (edge + HEAD * link.is_arrow, end)]
        draw_link(axes, link, np.array(curve), 1 if link.lag else -1, is_small)
        if is_small:
            label_link(axes, link, np.array(curve), 0.3 if link.lag else 0.5)
    return sheet.finished(width, y[-1] + heights[-1] / 2)


def _ports(pairs: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Links x ends: the share of the way down its box at which each end lies."""
    shares, others = np.full(pairs.shape, 0.5), pairs[:, ::-1]
    is_instant = np.column_stack([lags == 0] * 2)
    for node in np.unique(pairs):
        for side in (is_instant, ~is_instant & [False, True]):
            own = side & (pairs == node)
            ranks = np.lexsort((-lags[own.nonzero()[0]], others[own])).argsort()
            shares[own] = (ranks + 1) / (own.sum() + 1)
    return shares
