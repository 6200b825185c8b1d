"""The values that a user sets a variable to, and simulated rows in the user's terms."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.table import Table


def number_set(table: Table, column: int, value: Any, option: str) -> float:
    """A value or label as the table's frame would hold it. A number need not be a level."""
    if table.kinds.labels[column] is not None or table.kinds.is_categorical[column]:
        return table.number_of(column, value)
    if not isinstance(value, Real | np.bool_) or not math.isfinite(value):
        name = table.names[column]
        raise ValueError(f"{option} sets {name!r} to {value!r}; give a finite number.")
    return float(value)


def held_values(table: Table, do: Mapping[Any, Any] | None, steps: int | None) -> np.ndarray:
    """Steps x variables in the frame's units, with NaN where `do` sets nothing.

    With `steps`, a variable may be given a path, in which None leaves it free for a step.
    """
    try:
        do = dict({} if do is None else do)
    except (TypeError, ValueError):
        raise ValueError(f"do is {do!r}; give a dictionary, such as {{'dose': 1.5}}.") from None
    held = np.full((steps or 1, len(table.names)), np.nan)
    for column, value in zip(table.positions(do, "do"), do.values(), strict=True):
        if steps is None or not pd.api.types.is_list_like(value):
            held[:, column] = number_set(table, column, value, "do")
            continue
        if len(path := list(value)) != steps:
            raise ValueError(
                f"do gives {table.names[column]!r} {len(path)} values for {steps} steps; give one "
                "value, or one for each step, with None where it is not set."
            )
        held[:, column] = [
            np.nan if own is None else number_set(table, column, own, "do") for own in path
        ]
    return held


def contrasted_values(table: Table, source: int, values: Any) -> np.ndarray:
    """The two `values` of `effect`, in the frame's units."""
    kinds, name = table.kinds, table.names[source]
    if values is None:
        if kinds.names[source] == "binary":
            return np.array(kinds.levels[source], float)
        if kinds.is_categorical[source]:
            levels = kinds.labels[source] or kinds.levels[source]
            raise ValueError(
                f"The levels of {name!r} have no order, so say which two to compare, as in "
                f"values={tuple(levels[:2])!r}."
            )
        known = table.known.iloc[:, source].dropna()
        for shares in ([0.25, 0.75], [0.0, 1.0]):
            if np.ptp(found := np.quantile(known, shares, method="inverted_cdf")):
                break
        return found
    pair = list(values) if pd.api.types.is_list_like(values, allow_sets=False) else []
    if len(pair) != 2 or isinstance(values, Mapping):
        raise ValueError(f"values is {values!r}; give two values of {name!r}, such as (0, 1).")
    return np.array([number_set(table, source, value, "values") for value in pair])


def in_units(table: Table, standardised: np.ndarray, is_transformed: np.ndarray) -> np.ndarray:
    """... x variables in the frame's units."""
    rows = table.centre + table.scale * standardised
    # A transform goes on straight past its column's range, where it could cross zero.
    least = table.known.min().to_numpy()
    return np.where(is_transformed & (least > 0) & (rows <= 0), least / 2, rows)


def recorded(table: Table, rows: np.ndarray, held: np.ndarray, index: Any) -> pd.DataFrame:
    """Rows as they would be recorded. A `held` number stays as given, even past a limit."""
    frame = table.labelled(np.where(np.isnan(held), rows, held), index)
    for column in np.flatnonzero(~np.isnan(held).all(0)).tolist():
        if table.kinds.labels[column] is None:
            own = held[:, column]
            frame.isetitem(column, np.where(np.isnan(own), frame.iloc[:, column], own))
    return frame
