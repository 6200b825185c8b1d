"""Decide what one column is, and turn it into numbers."""

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from slimjax._data.censoring import WrittenBounds, written_bounds
from slimjax._data.declared import Declared
from slimjax._data.levels import (
    MOST_LEVELS,
    as_categorical,
    has_too_many_levels,
    label_codes,
    labels_in,
)
from slimjax._input.cells import cell_numbers, remedy_for
from slimjax._input.messages import DataError, listed, warn

TEXT, DATES = "text", "dates or times"

_NESTED = (bytes, bytearray, dict, list, tuple, set, np.ndarray)
_ROW_NUMBER_NAMES = frozenset({"", "index", "id", "row", "#"})
_WITH_LEVELS = ("binary", "ordinal", "categorical")


class Column(NamedTuple):
    """A column's numbers, with NaN for missing cells and for those that give `bounds`.

    One of `labels` has the codes 0, 1, 2, ... for its numbers, and its `kind` is settled.
    """

    values: np.ndarray
    kind: str | None = None
    labels: tuple[Hashable, ...] | None = None
    bounds: WrittenBounds | None = None


def numeric_column(column: pd.Series) -> Column:
    """The numbers and bounds of a numeric column; a `DataError` for other text."""
    numbers, present = cell_numbers(column)
    bad = np.flatnonzero(present.to_numpy() & ~np.isfinite(numbers.to_numpy()))
    bounds = written_bounds(column, bad) if len(bad) else None
    if len(bad := bad if bounds is None else np.setdiff1d(bad, bounds.rows)):
        raise cell_error(
            column, bad, "is not a finite number", remedy_for(str(column.iloc[bad[0]]))
        )
    return Column(numbers.to_numpy(), bounds=bounds)


def column_values(column: pd.Series) -> np.ndarray:
    """The numbers of a column that can have no censored cell, such as one of times."""
    values, _, _, bounds = numeric_column(column)
    if bounds is not None:
        raise cell_error(column, bounds.rows, "is not a finite number", "Write its value.")
    return values


def cell_error(column: pd.Series, rows: np.ndarray, fault: str, remedy: str) -> DataError:
    """An error that names the first of these cells."""
    unit = "line" if column.index.name == "line" else "row"
    more = f" (and {len(rows) - 1} more in this column)" if len(rows) > 1 else ""
    return DataError(
        f"Column {str(column.name)!r}, {unit} {column.index[rows[0]]}: "
        f"{str(column.iloc[rows[0]])!r} {fault}{more}. {remedy}"
    )


def sort_columns(
    frame: pd.DataFrame, declared: Declared
) -> tuple[dict[Hashable, Column], dict[str, list[Hashable]]]:
    """The columns to fit, and the other columns' names by the reason to leave them out."""
    # A pandas call for each column would take most of a minute for a table of 20,000.
    is_plain = np.array([isinstance(t, np.dtype) and t.kind in "biuf" for t in frame.dtypes], bool)
    plain = iter(np.ascontiguousarray(frame.iloc[:, is_plain].to_numpy(float).T))
    kept, left_out, named = {}, defaultdict(list), declared.names
    for place, name in enumerate(frame.columns):
        values = next(plain) if is_plain[place] else None
        if values is None or str(name) in declared.kinds or np.isinf(values).any():
            column = _column_or_reason(frame.iloc[:, place], declared)
        else:
            column = Column(values)
        if isinstance(column, str):
            left_out[column].append(name)
        elif reason := _no_measurement(str(name), column, str(name) in named):
            left_out[reason].append(name)
        else:
            kept[name] = column
    return kept, left_out


def _column_or_reason(column: pd.Series, declared: Declared) -> Column | str:
    name, reason = str(column.name), _other_than_numbers(column)
    kind, is_named = declared.kinds.get(name), name in declared.names
    if reason not in (None, TEXT):
        if is_named:
            raise DataError(
                f"{name!r} holds {reason}, so it can have no kind or limit. Convert it to numbers "
                "or labels, or leave it out of the option."
            )
        return reason
    if name in declared.orders or kind == "categorical":
        return _labelled(column, kind, declared.orders.get(name))
    if kind in _WITH_LEVELS:
        numbers, present = cell_numbers(column)
        if as_categorical(column) is not None or numbers.count() < present.sum():
            return _labelled(column, kind, None)
    elif kind is None and not declared.has_limit(name):
        if declared.policy == "all" and (reason or as_categorical(column) is not None):
            labels = labels_in(column)
            if not has_too_many_levels(len(labels), column.count()):
                return _labelled(column, None, None)
            reason = reason and "too many levels"
        if reason:
            return reason
    found = numeric_column(column)
    if found.bounds is not None and not declared.allows_censoring(name):
        remedy = (
            "It is not missing at random, and kinds= or limits= allows this column no limit. Leave "
            "that out, give its limit by limits=, or write a value in the cell."
        )
        raise cell_error(column, found.bounds.rows, "is a censored value", remedy)
    return found


def _labelled(column: pd.Series, kind: str | None, order: tuple[Hashable, ...] | None) -> Column:
    """The codes of a column of labels. Without a `kind`, its labels and its type decide."""
    name, labels, categorical = str(column.name), labels_in(column), as_categorical(column)
    if order is not None:
        places, unlisted = label_codes(column, order)
        if unlisted:
            raise DataError(
                f"{name!r} holds {listed(unlisted)}, which kinds does not list among its levels. "
                "List every level, or mark missing cells by missing=."
            )
        labels = tuple(label for place, label in enumerate(order) if place in places)
    if has_too_many_levels(len(labels), column.count()) or (kind == "binary" and len(labels) > 2):
        most = "two" if kind == "binary" else f"{MOST_LEVELS} at most, with two cells for each"
        raise DataError(
            f"kinds makes {name!r} {kind}, but it has {len(labels)} levels in {column.count()} "
            f"cells, and there may be {most}. Merge rare levels, choose another kind, or drop it."
        )
    is_ordered = order is not None or (categorical is not None and bool(categorical.ordered))
    if kind == "ordinal" and not is_ordered and len(labels) > 2:
        warn(
            f"The levels of {name!r} are taken in the order {listed(labels)}. For another, list "
            f"them, as in kinds={{{name!r}: ['low', 'middle', 'high']}}."
        )
    own = "binary" if len(labels) == 2 else "ordinal" if is_ordered else "categorical"
    return Column(label_codes(column, labels)[0], kind or own, labels)


def _other_than_numbers(column: pd.Series) -> str | None:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return DATES
    if not types.is_numeric_dtype(column) and any(isinstance(cell, _NESTED) for cell in column):
        return "lists, records or bytes"
    numbers, present = cell_numbers(column)
    # One word repeated in many cells is a marker in a numeric column, not a column of text.
    words = column[present.to_numpy() & numbers.isna().to_numpy()].astype(str)
    if 2 * numbers.count() < present.sum() and numbers.nunique() <= words.nunique():
        return TEXT
    return None


def _no_measurement(name: str, column: Column, is_named: bool) -> str | None:
    values = column.values[~np.isnan(column.values)]
    if column.bounds is not None:
        # It is for the check of the limits to say whether enough was measured.
        return None
    if not len(values):
        return "empty"
    if np.ptp(values) <= 4 * np.spacing(np.abs(values).max()):
        return "constant"
    is_judged = column.labels is None and not is_named
    return "row numbers" if is_judged and _numbers_rows(name, values) else None


def _numbers_rows(name: str, values: np.ndarray) -> bool:
    if name.startswith("Unnamed: 0"):
        return True
    if (values != np.round(values)).any() or len(np.unique(values)) < len(values):
        return False
    return name.strip().lower() in _ROW_NUMBER_NAMES or bool((np.diff(values) == 1).all())
