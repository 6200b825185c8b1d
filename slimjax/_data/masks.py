"""Line up the user's mask of loadings with the columns in use."""

import os
import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.frames import as_frame
from slimjax._data.table import Table
from slimjax._input.cells import cell_numbers
from slimjax._input.messages import DataWarning, listed


def loading_mask(mask: Any, table: Table) -> pd.DataFrame:
    """Variables in use x named factors. Any number but zero allows a loading."""
    if not hasattr(mask, "columns") and not isinstance(mask, str | os.PathLike):
        if np.ndim(mask) != 2:
            raise ValueError(
                f"mask has shape {np.shape(mask)}; give a frame of variables x factors."
            )
        mask = pd.DataFrame(mask).rename(columns=lambda number: f"factor_{number + 1}")
    frame = as_frame(mask)
    if isinstance(frame.index, pd.RangeIndex) or frame.index.name == "line":
        frame = _with_names(frame, table)
    rows = list(map(str, frame.index))
    in_use = list(map(str, table.names))
    known = {*in_use, *map(str, table.left_out)}
    if unknown := [name for name in rows if name not in known]:
        raise ValueError(
            f"mask names {listed(unknown)}, but the columns in use are {listed(in_use)}."
        )
    counts = Counter(rows)
    if odd := [name for name in in_use if counts[name] != 1]:
        raise ValueError(
            f"mask must have exactly one row for each variable, and has not for {listed(odd)}."
        )
    frame = frame.set_axis(rows).loc[in_use]
    allowed = pd.DataFrame(
        {name: _allowed(name, column) for name, column in frame.items()}, table.names
    )
    if not allowed.any(axis=None):
        raise ValueError("mask allows no loading at all; give True where one may exist.")
    return allowed


def mask_names(mask: Any) -> set[str]:
    """The labels in a mask that may be the names of variables."""
    if not hasattr(mask, "columns") and not isinstance(mask, str | os.PathLike):
        return set()
    with warnings.catch_warnings():
        # `loading_mask` reads the file again, and warns then.
        warnings.simplefilter("ignore", DataWarning)
        frame = as_frame(mask)
    return set(map(str, [*frame.index, *frame.iloc[:, :1].to_numpy().ravel()]))


def _with_names(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    """A frame with no index has the variables' names in its first column, or their order."""
    if (
        frame.shape[1]
        and frame.iloc[:, 0].astype(str).isin(table.names.astype(str)).any()
        and cell_numbers(frame.iloc[:, 0])[0].isna().any()
    ):
        return frame.set_index(frame.columns[0])
    if len(frame) != len(table.names):
        raise ValueError(
            f"mask has {len(frame)} rows; give one for each of these {len(table.names)} variables, "
            f"in order or by name: {listed(table.names)}."
        )
    return frame.set_axis(table.names)


def _allowed(name: Any, column: pd.Series) -> np.ndarray:
    numbers = cell_numbers(column)[0]
    if numbers.isna().any():
        row = numbers.index[numbers.isna()][0]
        raise ValueError(
            f"mask holds {str(column[row])!r} for {row!r} and {str(name)!r}; give True where a "
            "loading may exist and False elsewhere."
        )
    return numbers.to_numpy() != 0
