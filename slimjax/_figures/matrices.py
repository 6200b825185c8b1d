"""Labelled matrices as coloured cells: edge probabilities, shifts, loadings and orders."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from slimjax._figures.canvas import AS_TEXT, BLUE, GREY, ORANGE, label, labels, new_figure, panels

_MOST_NAMED, _MOST_WITH_VALUES = 100, 25
_MOST_ORDERS = 10
_LETTER_INCHES = 0.07
_CELL_INCHES = 0.5


def probability_figure(probabilities: pd.DataFrame) -> Figure:
    """Plot a matrix of probabilities, as source x target."""
    colours = LinearSegmentedColormap.from_list("probability", ["white", BLUE])
    figure, _ = _sized_for(probabilities, extra_width=1.5, least_height=0.0)
    axes = figure.subplots()
    image = _cells(axes, probabilities, colours, (0, 1), "{:.2f}")
    axes.set(ylabel="source", xlabel="target")
    shrink = min(1, 3 / figure.get_figheight())
    figure.colorbar(image, label="probability of the edge", shrink=shrink, fraction=0.3, aspect=15)
    return figure


def shift_figure(
    shifts: pd.DataFrame, groups: list[str], names: pd.Index, aimed: np.ndarray
) -> Figure:
    """Two matrices of the `groups` after the first, by variables. `aimed` cells have a frame.

    `shifts` has each cell's `row`, `column`, `shift`, `scale_ratio`, and the shift's `size`.
    """
    colours = LinearSegmentedColormap.from_list("shift", [ORANGE, "white", BLUE])
    blank = pd.DataFrame(0.0, groups[1:], names)
    figure, _ = _sized_for(blank, extra_width=2.0, least_height=0.25)
    figure.set_size_inches(max(figure.get_figwidth(), 5), 2 * figure.get_figheight())
    parts = {
        "shift": ("Shift of the mean", shifts["size"], "standard deviations"),
        "scale_ratio": ("Ratio of the noise's scale", np.log2(shifts["scale_ratio"]), "doublings"),
    }
    for axes, (column, (title, sizes, unit)) in zip(figure.subplots(2), parts.items(), strict=True):
        values, limit = np.zeros(blank.shape), np.abs(sizes.to_numpy()).max(initial=1)
        values[shifts["row"], shifts["column"]] = sizes
        image = _cells(axes, blank + values, colours, (-limit, limit), "")
        if len(names) <= _MOST_WITH_VALUES and len(blank) <= _MOST_NAMED:
            for row, place, value in shifts[["row", "column", column]].itertuples(index=False):
                colour = "white" if abs(values[row, place]) > 0.6 * limit else "black"
                text = f"{value:.0f}" if 10 <= abs(value) < 1e5 else f"{value:.2g}"
                axes.text(place, row, text, size=7, color=colour, ha="center", va="center")
        for row, place in np.argwhere(aimed):
            axes.add_patch(Rectangle((place - 0.5, row - 0.5), 1, 1, fill=False, clip_on=False))
        axes.set_title(f"{title}, beside {label(groups[0], 20)}", size=9, **AS_TEXT)
        figure.colorbar(image, aspect=12).set_label(unit, size=8)
    if aimed.any():
        figure.supxlabel("A frame marks a group's target.", size=8)
    return figure


def loading_figure(
    loadings: pd.DataFrame, shares: np.ndarray, correlations: pd.DataFrame | None
) -> Figure:
    """A pattern matrix: standardised loadings, in blocks of the variables with one main factor.

    `shares` are those of each variable's variance. Their sums are the communalities at the right,
    and their means are below each factor, as are the factors' `correlations`.
    """
    if loadings.empty:
        return panels(0, "No factor is in use.")[0]
    colours = LinearSegmentedColormap.from_list("loading", [ORANGE, "white", BLUE])
    sizes, count = np.abs(loadings.to_numpy()), loadings.shape[1]
    main = np.column_stack([sizes, np.full(len(sizes), 1e-9)]).argmax(1)
    rows, limit = np.lexsort((-sizes.max(1), main)), max(1, sizes.max())
    explained = pd.DataFrame([shares.mean(0)], ["share of variance"], loadings.columns)
    tables = [loadings.iloc[rows], explained, *([] if correlations is None else [correlations])]
    heights = [
        min(len(table), _MOST_NAMED) * (0.14 if len(table) > 2 * _MOST_WITH_VALUES else 0.22)
        for table in tables
    ]
    width = min(count, _MOST_NAMED) * (_CELL_INCHES if count <= _MOST_WITH_VALUES else 0.14)
    left, above = (
        _LETTER_INCHES * max(map(len, labels(names)))
        for names in ([*loadings.index, *explained.index, *loadings.columns], loadings.columns)
    )
    figure = new_figure(
        max(width, 1.4) + left + 1.5, sum(heights) + above + 0.3 * len(tables) + 0.2
    )
    grid = figure.add_gridspec(
        len(tables), 2, height_ratios=heights, width_ratios=[max(width, 1.4), 1.1]
    )
    every = [figure.add_subplot(grid[place, 0]) for place in range(len(tables))]
    for axes, table in zip(every, tables, strict=True):
        _cells(axes, table, colours, (-limit, limit), "{:.2f}")
        axes.tick_params(length=0, labelbottom=False, labeltop=axes is every[0])
    every[0].set_title("Standardised loadings", size=9)
    every[1].images[0].set_visible(False)
    for text in every[1].texts:
        text.set_color("black")
    if correlations is not None:
        every[2].set_title("Factor correlations", size=9)
    right = figure.add_subplot(grid[0, 1])
    _communalities(right, shares.sum(1)[rows])
    for axes in (every[0], right):
        for start in np.flatnonzero(np.diff(main[rows])):
            axes.axhline(start + 0.5, color=GREY, linewidth=0.8)
    return figure


def _communalities(axes: Axes, values: np.ndarray) -> None:
    if len(values) <= _MOST_NAMED:
        bars = axes.barh(range(len(values)), values, 0.6, color=GREY, alpha=0.5)
        axes.bar_label(bars, [f"{value:.2f}" for value in values], padding=2, size=7)
    else:
        axes.fill_betweenx(range(len(values)), values, step="mid", color=GREY, alpha=0.5, lw=0)
    axes.set(xlim=(0, 1.3), ylim=(len(values) - 0.5, -0.5), xticks=[], yticks=[])
    axes.set_title("Communality", size=9)
    axes.spines[["top", "right", "bottom"]].set_visible(False)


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
    if form and values.shape[1] <= _MOST_WITH_VALUES and len(values) <= _MOST_NAMED:
        for row, column in np.argwhere(np.abs(numbers) >= 0.005):
            value = numbers[row, column]
            colour = "white" if abs(value) > 0.6 * limits[1] else "black"
            axes.text(
                column, row, form.format(value), size=7, color=colour, ha="center", va="center"
            )
    return image
