"""The graph for a narrow page: variables in one column, and links as arcs beside it."""

from collections.abc import Hashable, Sequence

import networkx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from slimjax._figures.boxes import PADDING, box_size, draw_box
from slimjax._figures.graph import LEAST_WIDTH, MOST_LABELLED, Sheet
from slimjax._figures.strokes import HEAD, draw_link, label_link

_MOST_PASSES = 20
_LEAST_REACH = 0.25


def column_figure(
    names: Sequence[Hashable], hidden: Sequence[Hashable], links: pd.DataFrame
) -> Figure:
    """Draw what `graph_figure` does, `LEAST_WIDTH` inches wide however many variables there are."""
    sheet = Sheet(names, hidden, links)
    if (links := sheet.links).empty:
        return sheet.finished(0, 0)
    pairs = np.array(sheet.pairs)
    place, degrees = _places(len(sheet.linked), pairs), np.bincount(pairs.ravel())
    notes = [sheet.notes.get(name, "") for name in sheet.linked]
    sizes = np.array(list(map(box_size, sheet.linked, degrees, notes)))
    side, heights = sizes[:, 0].max(), sizes[:, 1]
    bottoms = (heights + PADDING)[place.argsort()].cumsum()[place] - PADDING
    for name, bottom, height, note in zip(sheet.linked, bottoms, heights, notes, strict=True):
        draw_box(
            sheet.axes, name, (side / 2, bottom - height / 2), (side, height), name in hidden, note
        )
    levels = bottoms[pairs] - heights[pairs] * (1 - _ports(pairs, place))
    spans = np.abs(levels[:, 0] - levels[:, 1])
    room = LEAST_WIDTH - side - HEAD - _LEAST_REACH
    reaches = _LEAST_REACH + room * (spans / max(spans.max(), 2 * room)) ** 0.8
    is_small = len(pairs) <= MOST_LABELLED
    for link, (start, end), reach in zip(links.itertuples(), levels, reaches, strict=True):
        # A cubic curve goes three quarters of the way to its two handles.
        far = side + reach / 0.75
        curve = np.array(
            [(side, start), (far, start), (far, end), (side + HEAD * link.is_arrow, end)]
        )
        draw_link(sheet.axes, link, curve, -1, is_small)
        if is_small or getattr(link, "lags", None):
            label_link(sheet.axes, link, curve, 0.5)
    return sheet.finished(LEAST_WIDTH, bottoms.max())


def _places(count: int, pairs: np.ndarray) -> np.ndarray:
    """Each variable's place in the column. One at a time moves to where the arcs are shortest."""
    order = list(networkx.dfs_preorder_nodes(networkx.Graph(pairs.tolist())))

    def length(candidate: list[int]) -> int:
        return np.abs(np.diff(np.argsort(candidate)[pairs])).sum()

    for _ in range(_MOST_PASSES):
        before = length(order)
        for node in range(count):
            rest = [other for other in order if other != node]
            order = min(order, *([*rest[:at], node, *rest[at:]] for at in range(count)), key=length)
        if length(order) == before:
            break
    place = np.argsort(order)
    runs_down = np.diff(place[pairs]) > 0
    return place if runs_down.mean() >= 0.5 else count - 1 - place


def _ports(pairs: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Links x ends: the share of the way down its box at which each end lies, so that arcs nest."""
    steps, shares = place[pairs[:, ::-1]] - place[pairs], np.zeros(pairs.shape)
    for node in range(len(place)):
        own = steps[pairs == node]
        ranks = np.lexsort((-own, own > 0)).argsort()
        shares[pairs == node] = (ranks + 1) / (len(own) + 1)
    return shares
