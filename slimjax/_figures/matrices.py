"""Labelled matrices as coloured cells: edge probabilities, loadings and orders."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from slimjax._figures.canvas import AS_TEXT, BLUE, ORANGE, label, labels, new_figure, panels

_MOST_NAMED, _MOST_WITH_VALUES = 100, 25
_MOST_ORDERS = 10
_LETTER_INCHES = 0.07


def probability_figure(probabilities: pd.DataFrame) -> Figure:
    """Plot a matrix of probabilities, as source x target."""
    colours = LinearSegmentedColormap.from_list("probability", ["white", BLUE])
    return _matrix(probabilities, colours, 0, "probability of the edge", ("source", "target"))


def loading_figure(loadings: pd.DataFrame) -> Figure:
    """Plot the loadings, as variables x factors, standardised so that one colour scale serves."""
    if loadings.empty:
        return panels(0, "No factor is in use.")[0]
    colours = LinearSegmentedColormap.from_list("loading", [ORANGE, "white", BLUE])
    return _matrix(loadings, colours, -1, "standardised loading", ("", ""))


def order_figure(candidates: pd.DataFrame, best: np.ndarray, names: pd.Index) -> Figure:
    """A row for the graph's own order, `best`, and one for each of the first other `candidates`.

    Orders are sequences of column numbers. No draw need have had the graph's.
    """
    is_best = np.array([tuple(order) == tuple(best) for order in candidates["order"]])
    others = candidates[~is_best].head(_MOST_ORDERS - 1)
    shares = [candidates["share"][is_best].sum(), *others["share"]]
    places = np.array([best, *others["order"]]).argsort() + 1
    positions = pd.DataFrame(places, ["graph", *(others.index + 1)], names).iloc[:, best]
    count, size = positions.shape
    figure, cell = _sized_for(positions.set_axis([""] * count), extra_width=2.1, least_height=0.25)
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[max(cell[0] * size, 1), 1.2])
    colours = LinearSegmentedColormap.from_list("position", ["white", BLUE])
    _cells(left, positions, colours, (1, size), "{:.0f}")
    left.set(ylabel="candidate", xlabel="place in the order (1 is first)")
    bars = right.barh(range(count), shares, 0.7, color=BLUE)
    right.bar_label(bars, [f"{share:.2g}" for share in shares], padding=2, size=8)
    right.set(xlabel="share", xlim=(0, 1.7 * max(shares)), xticks=[])
    right.spines[["top", "right", "bottom"]].set_visible(False)
    right.tick_params(left=False)
    return figure


def _matrix(
    values: pd.DataFrame, colours: Any, low: int, meaning: str, axis_names: tuple[str, str]
) -> Figure:
    figure, _ = _sized_for(values, extra_width=1.5, least_height=0.0)
    axes, limit = figure.subplots(), max(1, np.abs(values.to_numpy()).max())
    image = _cells(axes, values, colours, (low * limit, limit), "{:.2f}")
    axes.set(ylabel=axis_names[0], xlabel=axis_names[1])
    height = figure.get_figheight()
    figure.colorbar(image, label=meaning, shrink=min(1, 3 / height), fraction=0.3, aspect=15)
    return figure


def _sized_for(
    values: pd.DataFrame, extra_width: float, least_height: float
) -> tuple[Figure, tuple[float, float]]:
    rows, columns = (min(count, _MOST_NAMED) for count in values.shape)
    cell = (0.42, 0.3) if values.shape[1] <= _MOST_WITH_VALUES else (0.14, 0.14)
    cell = cell[0], max(least_height, 0.14 if rows > _MOST_WITH_VALUES else cell[1])
    left, below = (_LETTER_INCHES * max(map(len, labels(names))) for names in values.axes)
    width, height = cell[0] * columns + left + extra_width, cell[1] * rows + below + 0.7
    return new_figure(width, max(height, 1.8 if least_height else 2.6)), cell


def _cells(
    axes: Axes, values: pd.DataFrame, colours: Any, limits: tuple[float, float], form: str
) -> Any:
    numbers = values.to_numpy(float)
    image = axes.imshow(
        numbers, colours, vmin=limits[0], vmax=limits[1], aspect="auto", interpolation="nearest"
    )
    for axis, names, turn in ((axes.yaxis, values.index, 0), (axes.xaxis, values.columns, 90)):
        places = range(0, len(names), -(-len(names) // _MOST_NAMED))
        axis.set_ticks(
            places, [label(names[at]) for at in places], size=8, rotation=turn, **AS_TEXT
        )
    if values.shape[1] <= _MOST_WITH_VALUES and len(values) <= _MOST_NAMED:
        for row, column in np.argwhere(np.abs(numbers) >= 0.005):
            value = numbers[row, column]
            colour = "white" if abs(value) > 0.6 * limits[1] else "black"
            axes.text(
                column, row, form.format(value), size=7, color=colour, ha="center", va="center"
            )
    return image
