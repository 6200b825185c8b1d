"""Tell what groups and subjects do to a column from what would be a fault without them."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from slimjax._data.checks.finding import Finding, number, several
from slimjax._data.checks.scores import robust_scores
from slimjax._data.groups import Groups
from slimjax._data.row_labels import label_text
from slimjax._input.messages import listed

_LEAST_CELLS, _LEAST_COUNTED, _FAR = 5, 10, 5.0


def centred_within(x: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Rows x columns, less the means of the rows that share a code."""
    return x - pd.DataFrame(x).groupby(strata).transform("mean").to_numpy()


def usual_in_stratum(x: np.ndarray, strata: np.ndarray, doubted: np.ndarray) -> np.ndarray:
    """The doubted cells that are ordinary among the rows of their own group and subject."""
    usual = np.zeros(x.shape, bool)
    for place in np.flatnonzero(doubted.any(0)):
        column = x[:, [place]]
        is_far = np.abs(robust_scores(column)[:, 0]) > _FAR
        for code in np.unique(strata[doubted[:, place]]):
            rows = np.flatnonzero((strata == code) & ~np.isnan(column[:, 0]))
            # A few cells show no spread of their own, but can lie far out together.
            is_near = len(rows) >= _LEAST_CELLS and np.abs(robust_scores(column[rows])) <= _FAR
            usual[rows, place] = np.ravel(is_near) | (is_far[rows].mean() > 0.5)
    return usual & doubted


def constant_columns(columns: Mapping[Hashable, np.ndarray], codes: np.ndarray) -> list[Hashable]:
    """The columns that have one value for each code."""
    by_code = pd.DataFrame(np.column_stack(list(columns.values()))).groupby(codes)
    is_constant = ~(by_code.max() > by_code.min()).any()
    num_repeats = (by_code.count() - 1).clip(lower=0).sum()
    found = is_constant & (num_repeats >= _LEAST_CELLS)
    return [name for name, is_found in zip(columns, found, strict=True) if is_found]


def constant_findings(names: list[Hashable], unit: str, left_out: bool) -> list[Finding]:
    """`unit` is "group" or "subject"."""
    if not names:
        return []
    start = "Left out, as constant" if left_out else "Used as a variable, although constant"
    option = "groups" if unit == "group" else "subject"
    message = (
        f"{start} within every {unit}: {listed(names)}. Such a column describes the {unit}s, so "
        f"what it does cannot be told from their other differences. To see its edges, fit without "
        f"{option}."
    )
    return [Finding("constant", message)]


def step_counters(columns: Mapping[Hashable, np.ndarray], subject: np.ndarray) -> list[Hashable]:
    """The columns that change by one and the same amount from each row of a subject to its next."""
    changes = pd.DataFrame(np.column_stack(list(columns.values()))).groupby(subject).diff()
    low, high = changes.min(), changes.max()
    found = (high - low < 1e-6 * high.abs()) & (changes.count() >= _LEAST_COUNTED)
    return [name for name, is_found in zip(columns, found, strict=True) if is_found]


def held_cells(x: np.ndarray, names: pd.Index, groups: Groups) -> tuple[np.ndarray, list[Finding]]:
    """The cells of continuous columns that vary in some groups, and not at all in their own."""
    by_group = pd.DataFrame(x).groupby(groups.codes)
    values = by_group.min().to_numpy()
    varies = by_group.max().to_numpy() > values
    is_held = ~varies & (by_group.count().to_numpy() >= 2 * _LEAST_CELLS) & varies.any(0)
    shown = [
        f"{str(names[place])!r} is {number(values[code, place])} throughout "
        f"{label_text(groups.labels[code])!r}"
        for code, place in np.argwhere(is_held)
    ]
    message = (
        f"A variable does not vary in a group: {several(shown)}. If it was held at that value, "
        "mark those cells by interventions=, as a group allows a shift but not a clamp. If it was "
        "not measured there, leave the cells empty."
    )
    return is_held[groups.codes], [Finding("pile", message)] * bool(shown)
