"""A column of labels as codes 0, 1, 2, ..., and the levels that the codes stand for."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from slimjax._input.cells import cell_number, is_missing_label

MOST_LEVELS = 30
_DIGITS = re.compile(r"(\d+(?:\.\d+)?)")


def has_too_many_levels(num_levels: int, num_cells: int) -> bool:
    """Each level has effects of its own, which a cell or two cannot show."""
    return num_levels > min(MOST_LEVELS, max(2, num_cells / 2))


def as_categorical(column: pd.Series) -> pd.Categorical | None:
    """The column, if its type is pandas' or Arrow's for categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column)
    if isinstance(column.dtype, pd.ArrowDtype) and hasattr(column.dtype.pyarrow_dtype, "ordered"):
        import pyarrow  # Slow to import, and most fits never need it.

        return pd.Categorical(pyarrow.array(column).to_pandas())
    return None


def labels_in(column: pd.Series) -> tuple[Hashable, ...]:
    """The labels that occur: in the order of the column's categories, or else sorted."""
    categorical = as_categorical(column)
    cells = column.dropna().unique() if categorical is None else _used_categories(categorical)
    labels: dict[Hashable, Hashable] = {}
    for cell in map(plain_label, cells):
        if not is_missing_label(str(cell)):
            labels.setdefault(label_key(cell), cell)
    return tuple(labels.values() if categorical is not None else sorted(labels.values(), key=_rank))


def label_codes(column: pd.Series, labels: Sequence[Hashable]) -> tuple[np.ndarray, list[Hashable]]:
    """Each cell's place among the labels, or NaN; and the column's labels that are not there."""
    places = {label_key(label): place for place, label in enumerate(labels)}
    numbers, found = pd.factorize(column.astype(object))
    cells = list(map(plain_label, found))
    codes = np.array([*(places.get(label_key(cell), np.nan) for cell in cells), np.nan], float)
    unseen = [c for c in cells if label_key(c) not in places and not is_missing_label(str(c))]
    return codes[numbers], unseen


def _used_categories(categorical: pd.Categorical) -> pd.Index:
    return categorical.remove_unused_categories().categories


def plain_label(cell: Any) -> Hashable:
    """Without padding or NumPy's types. A file's whole numbers arrive as floats."""
    cell = cell.item() if isinstance(cell, np.number | np.bool_ | np.str_) else cell
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    return cell.strip() if isinstance(cell, str) else cell


def label_key(label: Hashable) -> Hashable:
    """What two spellings of one label share: 2, 2.0 and "2" are the same."""
    text = str(label).strip()
    number = cell_number(text)
    return number if np.isfinite(number) else text


def _rank(label: Hashable) -> tuple[Any, ...]:
    """Numbers by size, and text with its digits by size: "<18", "18-65", ">65", "g2", "g10"."""
    key = label_key(label)
    if isinstance(key, float):
        return ["", key, ""], 0, ""
    text = str(key)
    parts = _DIGITS.split(text.lstrip("<>=≤≥ ").casefold())
    pieces = [float(part) if place % 2 else part for place, part in enumerate(parts)]
    if text.startswith((">", "≥")):
        pieces[-1] = "\U0010ffff"
    return pieces, -text.startswith(("<", "≤")), text
