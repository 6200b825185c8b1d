"""A series' forecasts and impulse responses, with their 95 % bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from slimjax._figures.canvas import AS_TEXT, BLUE, GREY, label, panels

_MOST_MARKED = 30


def forecast_figure(
    history: pd.DataFrame, mean: pd.DataFrame, lower: pd.DataFrame, upper: pd.DataFrame
) -> Figure:
    """A panel for each variable. Each frame is times x variables."""
    count = history.shape[1]
    across = 1 if count <= 5 else 2 if count <= 16 else 3
    figure, every = panels(count, "", across, (7.5 / across**0.5, 1.6))
    before, after = _plain_times(history.index), _plain_times(mean.index)
    for place, axes in enumerate(every):
        seen, *future = (frame.iloc[:, place] for frame in (history, mean, lower, upper))
        axes.plot(before, _numbers(seen), ".-", color=GREY, linewidth=0.9, markersize=3)
        _course(axes, after, *map(_numbers, future))
        axes.set_ylabel(label(seen.name, 18), **AS_TEXT)
        if isinstance(seen.dtype, pd.CategoricalDtype):
            levels = [label(level, 10) for level in seen.cat.categories]
            axes.set_yticks(range(len(levels)), levels, size=8, **AS_TEXT)
        if before.dtype.kind == "M":
            axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    for axes in every[-across:]:
        name = "time" if history.index.name is None else history.index.name
        unit = ", in seconds" * (history.index.dtype.kind == "m")
        axes.set_xlabel(label(name) + unit, **AS_TEXT)
    return figure


def response_figure(responses: Sequence[pd.DataFrame], total: int) -> Figure:
    """A panel for each pair's rows of `impulse_responses`. There are `total` such pairs."""
    figure, every = panels(len(responses), "No response is this probable.", inches=(2.6, 1.9))
    for axes, own in zip(every, responses, strict=True):
        axes.axhline(0, color=GREY, linewidth=0.6)
        _course(axes, *(own[name] for name in ("step", "median", "lower", "upper")))
        source, target = (label(own[end].iloc[0], 14) for end in ("source", "target"))
        axes.set_title(f"{source} → {target}", fontsize=9, **AS_TEXT)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    if every:
        some = f"\n(the {len(every)} largest of {total})" * (total > len(every))
        figure.set_figheight(figure.get_figheight() + 0.3)
        figure.supxlabel(f"steps after one unit of the source{some}", fontsize="medium")
    return figure


def _course(axes: Axes, x: Any, middle: Any, lower: Any, upper: Any) -> None:
    if len(x) == 1:
        axes.vlines(x, lower, upper, color=BLUE, alpha=0.3, linewidth=4)
    axes.fill_between(x, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(x, middle, color=BLUE, marker="." if len(x) <= _MOST_MARKED else "")


def _numbers(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.where(column.isna(), np.nan, column.cat.codes)
    return column.to_numpy(float)


def _plain_times(times: pd.Index) -> np.ndarray:
    """Dates on the user's own clock, or numbers."""
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.TimedeltaIndex):
        times = times.total_seconds()
    return (times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times).to_numpy()
