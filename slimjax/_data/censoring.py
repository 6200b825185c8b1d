"""The limits of a continuous column: declared, written in its cells, or shown by a pile."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from slimjax._data.checks.finding import cells, number
from slimjax._data.checks.piles import end_piles
from slimjax._input.bounds import LOWER, UPPER, bound_of
from slimjax._input.messages import DataError

_LEAST_MEASURED, _LEAST_SHARE_MEASURED = 3, 0.02
# A limit that nobody asked for must leave more, so that it is never refused.
_LEAST_BESIDE_PILES, _LEAST_SHARE_BESIDE_PILES = 10, 0.05
_SIDES = ("below", "above")


class WrittenBounds(NamedTuple):
    """A column's cells such as "<0.05": their `rows`, `ends` and `values`, NaN for "<LOD"."""

    rows: np.ndarray
    ends: np.ndarray
    values: np.ndarray


class Limits(NamedTuple):
    """A column's lower and upper limit, and phrases for those that the user did not declare."""

    ends: np.ndarray
    written: list[str]
    piles: list[str]


def written_bounds(column: pd.Series, rows: np.ndarray) -> WrittenBounds | None:
    """The bounds among the cells in these rows, if there are any."""
    texts = column.iloc[rows].astype(str).str.strip().tolist()
    found = {row: bound for row, text in zip(rows, texts, strict=True) if (bound := bound_of(text))}
    if not found:
        return None
    ends, values = zip(*found.values(), strict=True)
    return WrittenBounds(np.array(list(found)), np.array(ends), np.array(values))


def column_limits(
    name: str,
    values: np.ndarray,
    set_values: np.ndarray,
    bounds: WrittenBounds | None,
    declared: tuple[float, float] | None,
    seeks_piles: bool,
) -> Limits:
    """The limits of a column with these measured `values`, and these set from outside.

    Raises
    ------
    DataError
        If declared or written limits censor nearly every cell.
    """
    ends, written, piles = np.array(declared or (np.nan, np.nan)), [], []
    num_cells = len(values) + (0 if bounds is None else len(bounds.rows))
    for end in (LOWER, UPPER):
        if bounds is not None and (bounds.ends == end).any():
            ends[end], phrase = _written_limit(name, end, bounds, ends[end], values)
            written += [phrase] * bool(phrase)
    _require_measured(name, values, num_cells, ends)
    if seeks_piles and len(values):
        found = np.where(np.isnan(ends), end_piles(values), np.nan)
        # A value that was set beyond the pile shows that the column can go there.
        found[[(set_values < found[LOWER]).any(), (set_values > found[UPPER]).any()]] = np.nan
        both = np.fmax(ends, found)
        least = max(_LEAST_BESIDE_PILES, _LEAST_SHARE_BESIDE_PILES * num_cells)
        if not np.isnan(found).all() and (~is_at_limit(values, both)).sum() >= least:
            ends = both
            piles = [
                f"{(values == value).sum() / num_cells:.0%} of {name!r} is {number(value)}, its "
                + ("floor", "ceiling")[end]
                for end, value in enumerate(found)
                if not np.isnan(value)
            ]
    return Limits(ends, written, piles)


def is_at_limit(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Whether each cell is at or past a limit. `limits` has the lower ones first, or NaN."""
    return (values <= limits[LOWER]) | (values >= limits[UPPER])


def clipped(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The values, of which one past a limit becomes exactly that limit."""
    lower, upper = limits
    return np.where(values < lower, lower, np.where(values > upper, upper, values))


def _written_limit(
    name: str, end: int, bounds: WrittenBounds, declared: float, values: np.ndarray
) -> tuple[float, str]:
    """The innermost limit at one end, as it alone is true of every censored cell."""
    own, inward = bounds.values[bounds.ends == end], 1 if end == LOWER else -1
    stated = np.unique([value for value in (*own, declared) if not np.isnan(value)])
    candidates = stated if len(stated) else values
    if not len(candidates):
        raise DataError(f"No cell of {name!r} gives its limit as a number. Give it by limits=.")
    limit = float(candidates.max() if (end == LOWER) == bool(len(stated)) else candidates.min())
    if limit == declared:
        return limit, ""
    phrase = f"{cells(len(own))} of {name!r}, at or {_SIDES[end]} {number(limit)}"
    if not len(stated):
        extreme = ("least", "greatest")[end]
        return limit, f"{phrase} (its {extreme} measured value, as no cell gives the limit)"
    notes = [f"the innermost of {len(stated)} limits, which holds for the whole column"]
    notes *= len(stated) > 1
    if num_past := int((inward * (values - limit) < 0).sum()):
        notes.append(f"it also censors {cells(num_past)} with a measured value")
    return limit, phrase + (f" ({', and '.join(notes)})" if notes else "")


def _require_measured(name: str, values: np.ndarray, num_cells: int, ends: np.ndarray) -> None:
    if np.isnan(ends).all() or not num_cells:
        return
    num_left = int((~is_at_limit(values, ends)).sum())
    if num_left < max(_LEAST_MEASURED, _LEAST_SHARE_MEASURED * num_cells):
        shown = ", ".join("None" if np.isnan(end) else number(end) for end in ends)
        raise DataError(
            f"The limits ({shown}) of {name!r} censor {num_cells - num_left} of its {num_cells} "
            "cells, which leaves too few to learn from. Correct the limits, make the column a "
            "yes or no, or drop it."
        )
