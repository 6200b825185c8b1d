"""The names of a fit's responses, and their families' own parameters."""

from typing import Any, NamedTuple

import numpy as np

from slimjax._core.families.counts import Counts
from slimjax._core.families.family import FAR
from slimjax._data.table import Table
from slimjax._factor.responses import Responses
from slimjax._factor.results.standardised import Standardised


class Labelled(NamedTuple):
    """Draws x entries, and a label for each entry."""

    values: np.ndarray
    labels: list[str]


def response_names(table: Table, responses: Responses | None) -> list[Any]:
    """A column's name, or for a contrast that and its level."""
    if responses is None:
        return list(table.names)
    return [
        table.names[column]
        if level < 0
        else f"{table.names[column]} = {_level(table, column, level)}"
        for column, level in zip(responses.column, responses.level, strict=True)
    ]


def cut_points(
    table: Table, responses: Responses, parameters: np.ndarray, draws: Standardised
) -> Labelled:
    """Of the binary and ordinal columns, on a latent response of mean zero and variance one."""
    is_cut = (parameters[0] < FAR) & (responses.is_ordinal & (responses.level < 0))[:, None]
    rows, places = np.nonzero(is_cut)
    labels = [
        f"{table.names[column]}: {_level(table, column, at)} | {_level(table, column, at + 1)}"
        for column, at in zip(responses.column[rows], places.tolist(), strict=True)
    ]
    return Labelled((parameters[:, is_cut] - draws.mean[:, rows]) / draws.spread[:, rows], labels)


def dispersions(table: Table, responses: Responses, parameters: np.ndarray) -> Labelled:
    """One over each count's size r: its variance is μ + μ² times this."""
    log_size = Counts().log_size(parameters[:, responses.is_count])[..., 0]
    names = table.names[responses.column[responses.is_count]]
    return Labelled(np.exp(-log_size), list(map(str, names)))


def _level(table: Table, column: int, place: int) -> str:
    labels = table.kinds.labels[column]
    return f"{table.kinds.levels[column][place]:.12g}" if labels is None else str(labels[place])
