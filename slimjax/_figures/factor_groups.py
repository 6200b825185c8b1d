"""The groups of a factor model: their levels, and which factors are active in each."""

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from slimjax._figures.canvas import BLUE, ORANGE, labels, new_figure
from slimjax._figures.matrices import _LETTER_INCHES, _MOST_NAMED, _MOST_WITH_VALUES, _cells

_LEAST_INCHES = 2.0


def group_figure(shifts: pd.DataFrame, activity: pd.DataFrame | None) -> Figure:
    """Groups x variables of standardised levels, and beside them groups x factors."""
    limit = max(1.0, np.abs(shifts.to_numpy()).max())
    title = "Level less the mean\n(standard deviations in a group)"
    tables = [(shifts, title, [ORANGE, "white", BLUE], (-limit, limit), "{:.2f}")]
    if activity is not None and not activity.empty:
        title = "Probability that\nthe factor is active"
        tables.append((activity, title, ["white", BLUE], (0, 1), "{:.2f}"))
    sizes = [min(table.shape[1], _MOST_NAMED) for table, *_ in tables]
    widths = [max(n * (0.42 if n <= _MOST_WITH_VALUES else 0.14), _LEAST_INCHES) for n in sizes]
    columns = [name for table, *_ in tables for name in table]
    left, below = (_LETTER_INCHES * max(map(len, labels(own))) for own in (shifts.index, columns))
    height = min(len(shifts), _MOST_NAMED) * (0.28 if len(shifts) <= _MOST_WITH_VALUES else 0.14)
    figure = new_figure(sum(widths) + left + 1.3, max(height, 0.8) + below + 0.9)
    every = figure.subplots(1, len(tables), width_ratios=widths, squeeze=False)[0]
    for axes, (table, title, ends, limits, form) in zip(every, tables, strict=True):
        image = _cells(axes, table, LinearSegmentedColormap.from_list("", ends), limits, form)
        axes.set_title(title, size=9)
        axes.tick_params(length=0, labelleft=axes is every[0])
        if not axes.texts and max(table.shape) > _MOST_WITH_VALUES:
            figure.colorbar(image, shrink=min(1, 2 / figure.get_figheight()), aspect=15)
    return figure
