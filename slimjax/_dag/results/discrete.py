"""What a DAG's result says of its discrete columns."""

from typing import Any

import numpy as np
import pandas as pd

from slimjax._core.families.columns import COUNT, FAMILIES, ORDINAL, Columns
from slimjax._core.families.counts import Counts
from slimjax._core.sites import Draws
from slimjax._data.table import Table
from slimjax._results.arviz import Group
from slimjax._results.bands import band

_POINTS_A_FUNCTION = 101


def discrete_means(draws: Draws, predictors: np.ndarray) -> np.ndarray:
    """Chains x draws x variables `predictors`, with a discrete column's expected value for its."""
    columns, means = Columns(draws["family"][0, 0], draws["levels"][0, 0]), predictors.copy()
    means[..., columns.is_categorical] = 0
    for column in np.flatnonzero(columns.is_discrete & ~columns.is_categorical):
        own = predictors[..., column, None, None], draws["family_parameters"][:, :, column]
        family = FAMILIES[columns.family[column]]
        means[..., column] = family.mean(*own, columns.levels[column])[..., 0, 0]
    return means


def discrete_posterior(
    draws: Draws, predictors: np.ndarray, table: Table
) -> tuple[Group, dict[str, list[Any]]]:
    """For ArviZ: the cuts, about the mean of their predictor, and each count's dispersion 1 / r."""
    family, parameters, names = draws["family"][0, 0], draws["family_parameters"], table.names
    posterior: Group = {}
    coords: dict[str, list[Any]] = {}
    cuts = [
        (column, cut)
        for column in np.flatnonzero(family == ORDINAL)
        for cut in range(len(table.kinds.levels[column]) - 1)
    ]
    if cuts:
        columns, places = np.array(cuts).T
        posterior["cut_points"] = (
            parameters[..., columns, places] - predictors[..., columns],
            ["cut"],
        )
        coords["cut"] = [f"{names[column]}: {cut + 1}" for column, cut in cuts]
    if (is_count := family == COUNT).any():
        log_size = Counts().log_size(parameters[:, :, is_count])[..., 0]
        posterior["dispersion"] = (np.exp(-log_size), ["count"])
        coords["count"] = list(map(str, names[is_count]))
    return posterior, coords


def function_points(table: Table, source: int) -> np.ndarray:
    """The values at which a source's functions are given: its levels, or its fitted range."""
    kind, values = table.kinds.names[source], table.known.iloc[:, source]
    if kind not in ("continuous", "count"):
        return np.array(table.kinds.levels[source], float)
    points = np.linspace(values.min(), values.max(), _POINTS_A_FUNCTION)
    return np.unique(points.round()) if kind == "count" else points


def function_table(table: Table, source: int, target: int, draws: np.ndarray) -> pd.DataFrame:
    """The bands of draws x outputs x `function_points`, with the user's labels for levels."""
    kinds, points = table.kinds, function_points(table, source)
    x = points if (labels := kinds.labels[source]) is None else pd.Categorical(labels, labels)
    levels = kinds.labels[target] or kinds.levels[target] if kinds.is_categorical[target] else [0]
    draws = draws if len(draws) else np.zeros((1, len(levels), len(points)))
    bands = [band(x, own) for own in draws.swapaxes(0, 1)]
    if not kinds.is_categorical[target]:
        return bands[0]
    named = [own.assign(level=[level] * len(own)) for own, level in zip(bands, levels, strict=True)]
    return pd.concat(named, ignore_index=True)
