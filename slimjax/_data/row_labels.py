"""Options that give a label for each row, such as `groups` and `subject`."""

import datetime
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from slimjax._data.frames import flat_values
from slimjax._data.levels import label_key, plain_label
from slimjax._input.messages import DataError, listed

UNKNOWN = -1
"""The code of a row whose label is missing, or was not fitted."""


class RowLabels(NamedTuple):
    """`codes` numbers each row's place in `labels`, which are in the order that they first occur.

    `column` is the name of the column or index level that held them, if one did.
    """

    labels: tuple[Hashable, ...]
    codes: np.ndarray
    column: Hashable | None

    def in_rows(self, is_used: np.ndarray) -> "RowLabels":
        """With only the labels of the rows in use. Other labels become `UNKNOWN`."""
        used = pd.unique(self.codes[is_used & (self.codes != UNKNOWN)])
        places = np.full(len(self.labels) + 1, UNKNOWN)
        places[used] = np.arange(len(used))
        return RowLabels(tuple(self.labels[code] for code in used), places[self.codes], self.column)

    def among(self, labels: Sequence[Hashable]) -> np.ndarray:
        """Each row's place in other `labels`, or `UNKNOWN`."""
        return np.append(label_places(self.labels, labels), UNKNOWN)[self.codes]


def read_labels(frame: pd.DataFrame, option: Any, name: str) -> RowLabels:
    """The labels that the option called `name` gives. Those that read the same are one label."""
    values, column = _row_values(frame, option, name)
    try:
        numbers, found = pd.factorize(values.astype(object))
    except TypeError:
        raise DataError(f"{name} holds lists or records; give one label for each row.") from None
    labels: dict[str, Hashable] = {}
    texts = [label_text(label) for label in found]
    for text, label in zip(texts, found, strict=True):
        if text:
            labels.setdefault(text, plain_label(label))
    places = {text: place for place, text in enumerate(labels)}
    codes = np.array([*(places.get(text, UNKNOWN) for text in texts), UNKNOWN])[numbers]
    return RowLabels(tuple(labels.values()), codes, column)


def new_labels(frame: pd.DataFrame, option: Any, column: Any, name: str) -> RowLabels | None:
    """New rows' labels: from the option, or else from the fitted `column`, if they have it."""
    if option is None and (column is None or named_values(frame, column) is None):
        return None
    return read_labels(frame, column if option is None else option, name)


def named_values(frame: pd.DataFrame, name: Hashable) -> pd.Series | None:
    """The column or index level whose name reads the same, if there is one."""
    for place, own in enumerate(frame.columns):
        if str(own) == str(name):
            return frame.iloc[:, place]
    for place, own in enumerate(frame.index.names):
        if own is not None and str(own) == str(name):
            return pd.Series(frame.index.get_level_values(place), frame.index)
    return None


def label_text(label: Any) -> str:
    """How a label reads: 2.0 as 2, and midnight as its date."""
    label = pd.Timestamp(label) if isinstance(label, np.datetime64) else plain_label(label)
    if isinstance(label, datetime.datetime) and label.time() == datetime.time():
        return str(label.date())
    return str(tuple(map(plain_label, label)) if isinstance(label, tuple) else label)


def label_places(wanted: Iterable[Any], labels: Sequence[Hashable]) -> np.ndarray:
    """Where each is among the `labels`, as text or else as a number; `UNKNOWN` if it is not."""
    by_text = {label_text(label): place for place, label in enumerate(labels)}
    # A file's "01" may have been read as a number on one side alone.
    by_number = {label_key(label): place for place, label in enumerate(labels)}

    def place_of(label: Any) -> int:
        place = by_text.get(label_text(label), by_number.get(label_key(label), UNKNOWN))
        is_other_text = (
            place != UNKNOWN
            and isinstance(label, str)
            and isinstance(labels[place], str)
            and label_text(label) != labels[place]
        )
        return UNKNOWN if is_other_text else place

    return np.array([place_of(label) for label in wanted], int)


def carried_on(codes: np.ndarray) -> np.ndarray:
    """With the code of the row before in place of `UNKNOWN`; at the start, of the first known."""
    known = np.flatnonzero(codes != UNKNOWN)
    return codes[known[np.maximum(np.cumsum(codes != UNKNOWN) - 1, 0)]]


def refuse_lone_rows(labels: RowLabels, is_used: np.ndarray, name: str) -> None:
    """Raise if most rows have a label to themselves, as they do under an identifier."""
    sizes = np.bincount(labels.codes[is_used])
    if 2 * (sizes == 1).sum() > is_used.sum():
        raise DataError(
            f"{name} has {len(sizes)} labels for {is_used.sum()} rows, and a row that is alone "
            f"under its label cannot be told from noise. Give labels that several rows share, or "
            f"leave {name} out."
        )


def row_name(index: pd.Index, row: int) -> str:
    return f"{'line' if index.name == 'line' else 'row'} {index[row]}"


def _row_values(frame: pd.DataFrame, option: Any, name: str) -> tuple[pd.Series, Hashable | None]:
    is_name = not hasattr(option, "__len__") or isinstance(option, str | bytes)
    if is_name or isinstance(option, tuple):
        if (found := named_values(frame, option)) is not None:
            return found, found.name
        if is_name:
            raise ValueError(
                f"{name} names {str(option)!r}, but the columns are {listed(frame.columns)}."
            )
    values = _as_series(option, name)
    if len(values) != len(frame):
        raise ValueError(
            f"{name} has {len(values)} labels and the data have {len(frame)} rows; give one for "
            "each, or the name of one column."
        )
    is_aligned = isinstance(option, pd.Series) and values.index.is_unique and frame.index.is_unique
    if is_aligned and values.index.isin(frame.index).all():
        values = values.loc[frame.index]
    own = None if values.name is None else named_values(frame, values.name)
    if own is None:
        return values, values.name
    # `data["dose"] > 0` has the name of a column that is still a measurement.
    is_same = _texts(own) == _texts(values)
    return values, own.name if is_same else None


def _as_series(labels: Any, name: str) -> pd.Series:
    if isinstance(labels, pd.DataFrame) and labels.shape[1] == 1:
        labels = labels.iloc[:, 0]
    if isinstance(labels, Mapping | set | frozenset) or len(getattr(labels, "shape", ())) > 1:
        raise ValueError(
            f"{name} must be a column's name, or a flat list with a label for each row."
        )
    if isinstance(labels, pd.Index):
        return pd.Series(labels.to_flat_index())
    if isinstance(labels, pd.Series | np.ndarray | pd.api.extensions.ExtensionArray):
        return pd.Series(labels)
    if hasattr(labels, "to_pylist"):
        labels = labels.to_pylist()
    elif hasattr(labels, "to_numpy"):
        return pd.Series(flat_values(labels), name=getattr(labels, "name", None) or None)
    elif hasattr(labels, "__array__"):
        return pd.Series(np.asarray(labels))
    return pd.Series(list(labels), dtype=object)


def _texts(values: pd.Series) -> list[str]:
    return [label_text(cell) for cell in values.astype(object).where(values.notna(), "")]
