"""Between the user's values and the numbers of a table's frame, once its kinds are settled."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.censoring import WrittenBounds, clipped
from slimjax._data.checks.finding import cells, number
from slimjax._data.columns import cell_error, numeric_column
from slimjax._data.kinds import ColumnKinds
from slimjax._data.levels import label_codes
from slimjax._input.bounds import LOWER
from slimjax._input.cells import cell_number
from slimjax._input.messages import listed, warn

# Relative. A level that has been through single precision is still that level.
_SAME_LEVEL = 1e-6


def numbers_of_column(kinds: ColumnKinds, position: int, column: pd.Series) -> np.ndarray:
    """New cells of a fitted column as numbers, with a warning for those that it cannot take."""
    name, labels = str(column.name), kinds.labels[position]
    if labels is not None:
        codes, unseen = label_codes(column, labels)
        if unseen:
            warn(
                f"The fit has not seen {listed(unseen)} in {name!r}, so such cells are taken for "
                f"missing. Its labels are {listed(labels)}."
            )
        return codes
    values, _, _, bounds = numeric_column(column)
    if bounds is not None:
        return _with_bounds(column, values, bounds, kinds.limits[:, position])
    return _on_levels(kinds, position, name, values)


def number_of_value(kinds: ColumnKinds, position: int, name: Hashable, value: Any) -> float:
    """One value or label as a number. Raise a `ValueError` if the column cannot take it."""
    labels = kinds.labels[position]
    if labels is not None:
        code = label_codes(pd.Series([value], dtype=object), labels)[0][0]
        if np.isnan(code):
            raise ValueError(f"{name!r} has no level {value!r}; choose from {listed(labels)}.")
        return float(code)
    given = cell_number(str(value))
    if not np.isfinite(given):
        raise ValueError(f"{name!r} cannot be {value!r}; give a finite number.")
    return float(_on_levels(kinds, position, str(name), np.array([given]))[0])


def possible_values(kinds: ColumnKinds, position: int, values: np.ndarray) -> np.ndarray:
    """The nearest numbers that the column can hold: its levels, or values within its limits."""
    kind, levels = kinds.names[position], np.array(kinds.levels[position])
    if kind == "continuous":
        return clipped(values, kinds.limits[:, position])
    if kind == "count":
        return np.maximum(np.round(values), 0) + 0.0
    nearest = levels[np.searchsorted(levels[:-1] + np.diff(levels) / 2, values)]
    return np.where(np.isnan(values), np.nan, nearest)


def user_values(kinds: ColumnKinds, position: int, values: np.ndarray) -> Any:
    """The nearest values that the column can take, as the user writes them."""
    values, labels = possible_values(kinds, position, values), kinds.labels[position]
    if labels is None:
        return values
    codes = np.nan_to_num(values, nan=-1).astype(int)
    categories = pd.Index(labels, tupleize_cols=False)
    return pd.Categorical.from_codes(codes, categories, kinds.names[position] == "ordinal")


def _on_levels(kinds: ColumnKinds, position: int, name: str, values: np.ndarray) -> np.ndarray:
    kind = kinds.names[position]
    if kind == "continuous":
        return values
    nearest = possible_values(kinds, position, values)
    if len(off := np.flatnonzero(np.abs(values - nearest) > _SAME_LEVEL * np.abs(values))):
        more = f", and likewise for {cells(len(off) - 1)} more" if len(off) > 1 else ""
        warn(
            f"{name!r} was fitted as {'a count' if kind == 'count' else kind}, and cannot be "
            f"{number(values[off[0]])}. The nearest value, {number(nearest[off[0]])}, is used"
            f"{more}. To allow any value, fit with kinds={{{name!r}: 'continuous'}}."
        )
    return nearest


def _with_bounds(
    column: pd.Series, values: np.ndarray, bounds: WrittenBounds, limits: np.ndarray
) -> np.ndarray:
    """A bound that lies within the fitted limits says something that the model cannot hold."""
    own = limits[bounds.ends]
    stated = np.where(np.isnan(bounds.values), own, bounds.values)
    is_held = np.where(bounds.ends == LOWER, stated <= own, stated >= own)
    if not is_held.all():
        remedy = "Fit with limits= that censor it, or write a value in its place."
        fault = "is censored where the fit has no limit"
        raise cell_error(column, bounds.rows[~is_held], fault, remedy)
    values = values.copy()
    values[bounds.rows] = stated
    return values
