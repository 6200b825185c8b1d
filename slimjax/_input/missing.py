"""The `missing` option: the user's own markers of a missing cell."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import chain, compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from slimjax._input.cells import cell_numbers
from slimjax._input.messages import listed

Marker = str | float
MissingOption = Marker | Iterable[Marker] | Mapping[Any, Marker | Iterable[Marker]] | None


@dataclass(frozen=True)
class Markers:
    """The checked option: markers that hold in every column, and those of single columns."""

    everywhere: tuple[Marker, ...] = ()
    by_column: Mapping[str, tuple[Marker, ...]] = field(default_factory=dict)

    def of(self, column: Hashable) -> tuple[Marker, ...]:
        return self.everywhere + self.by_column.get(str(column), ())

    def words(self) -> set[str]:
        """The markers of any column that are text, as they are compared."""
        markers = chain(self.everywhere, *self.by_column.values())
        return {marker.strip().casefold() for marker in markers if isinstance(marker, str)}

    def without_codes(self) -> "Markers":
        """These markers, but for the numbers that hold in every column."""
        numbers = cell_numbers(pd.Series(self.everywhere, dtype=object))[0]
        return Markers(tuple(compress(self.everywhere, numbers.isna())), self.by_column)

    def require_columns(self, columns: Iterable[Hashable]) -> None:
        names = dict.fromkeys(map(str, columns))
        if unknown := [name for name in self.by_column if name not in names]:
            raise ValueError(
                f"missing names {listed(unknown)}, but the columns are {listed(names)}."
            )


def checked_markers(missing: MissingOption | Markers) -> Markers:
    """Raise a `ValueError` unless `missing` is markers, or a dict from columns to markers."""
    if isinstance(missing, Markers):
        return missing
    if isinstance(missing, Mapping):
        return Markers((), {str(name): _as_tuple(own) for name, own in missing.items()})
    return Markers(_as_tuple(missing))


def apply_missing(frame: pd.DataFrame, missing: MissingOption | Markers) -> pd.DataFrame:
    """The frame with every marked cell missing. The frame that was given is not changed.

    A number matches its value however it is written, so -999 matches "-999.0". Text matches
    whatever its case and padding. A column that is left with numbers alone becomes floats.
    """
    markers = checked_markers(missing)
    markers.require_columns(frame.columns)
    if not any(map(markers.of, frame.columns)):
        return frame
    columns = {
        place: _without(column, markers.of(name)).array
        for place, (name, column) in enumerate(frame.items())
    }
    return pd.DataFrame(columns, frame.index).set_axis(frame.columns, axis=1)


def _as_tuple(markers: Any) -> tuple[Marker, ...]:
    if markers is None:
        return ()
    is_list = isinstance(markers, Iterable) and not isinstance(markers, str | bytes | Mapping)
    own = tuple(markers) if is_list else (markers,)
    for marker in own:
        if isinstance(marker, bool) or not isinstance(marker, str | Real):
            raise ValueError(
                f"missing holds {marker!r}; give numbers or text, as in [-999, '*'], or markers "
                "by column, as in {'glucose': 0}."
            )
    return own


def _without(column: pd.Series, markers: tuple[Marker, ...]) -> pd.Series:
    if not markers or column.dtype.kind in "bmMc":
        return column
    codes = cell_numbers(pd.Series(markers, dtype=object))[0].dropna().to_numpy()
    if types.is_float_dtype(column):
        # In single precision, -999.9 is not the double that was typed.
        with np.errstate(over="ignore"):
            codes = codes.astype(getattr(column.dtype, "numpy_dtype", column.dtype)).astype(float)
    numbers, present = cell_numbers(column)
    marked = np.isin(numbers.to_numpy(), codes)
    if not types.is_numeric_dtype(column):
        words = {marker.strip().casefold() for marker in markers if isinstance(marker, str)}
        marked |= np.array([str(cell).strip().casefold() in words for cell in column], bool)
    if not marked.any():
        return column
    has_text = (present.to_numpy() & numbers.isna().to_numpy() & ~marked).any()
    is_labels = isinstance(column.dtype, pd.CategoricalDtype)
    return (column if has_text or is_labels else numbers).mask(marked)
