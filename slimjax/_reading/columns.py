"""From the cells of a table's rows to typed columns."""

import re
from typing import Any

import numpy as np
import pandas as pd

from slimjax._input.bounds import limit_text
from slimjax._input.messages import listed, warn
from slimjax._reading.grid import Grid
from slimjax._reading.numerals import (
    CENSORED,
    DATE,
    DURATION,
    EITHER_COMMA,
    EITHER_POINT,
    EMPTY,
    MARKED,
    MISSING,
    NUMBER,
    TEXT,
    parse,
)
from slimjax._reading.units import CURRENCY


def typed_frame(grid: Grid, names: dict[int, str], has_comma: np.ndarray) -> pd.DataFrame:
    """Columns of numbers become floats. The rest stay text, for the fit to judge.

    `names` gives the columns to take, by their place. `has_comma` marks those with a decimal comma.
    """
    _check_units(grid, names)
    _check_negatives(grid, names)
    kinds, places, known = grid.kinds, list(names), set(names.values())
    has_words = ((kinds >= MARKED) & (kinds < NUMBER)).any(axis=0)
    # Without any number, "Na" may be sodium.
    has_words |= (kinds == MISSING).any(axis=0) & ~(kinds >= NUMBER).any(axis=0)
    plain = [place for place in places if not has_words[place]]
    index = pd.Index(grid.lines, name="line")
    numbers = grid.meanings["value"][:, plain]
    frame = pd.DataFrame(numbers, index, pd.Index(plain, dtype=int), copy=False)
    others = {
        place: _column(grid, place, known, has_comma[place]) for place in places if has_words[place]
    }
    if others:
        own = {place: pd.Series(cells, index, cells.dtype) for place, cells in others.items()}
        frame = pd.concat([frame, pd.DataFrame(own)], axis=1)[places]
    frame.columns = pd.Index(list(names.values()))
    return frame


def _column(grid: Grid, place: int, names: set[str], has_comma: bool) -> np.ndarray:
    kinds, values = grid.kinds[:, place], grid.meanings["value"][:, place]
    cells: Any = grid.column(place).to_numpy(zero_copy_only=False)
    is_number, is_absent = kinds >= NUMBER, kinds <= MISSING
    if (kinds == DATE).any() and (is_absent | (kinds == DATE)).all():
        return np.where(is_absent, "NaT", cells).astype("datetime64[us]")
    if (kinds == DURATION).any() and (is_absent | (kinds == DURATION)).all():
        return pd.to_timedelta(values, unit="s").to_numpy()
    if not is_number.any():
        words = (names & set(cells[kinds == MISSING])) | {"Na"}
        # Beside "mild" and "severe", "none" is an answer.
        words |= {"none", "None", "NONE"} if (kinds == TEXT).any() else set()
        is_absent &= (kinds == EMPTY) | ~pd.Series(cells, dtype=object).isin(words).to_numpy()
        if is_absent.all():
            return values.copy()
    elif len(set(cells[kinds == TEXT])) <= is_number.sum():
        # With its numbers written plainly, the fit can name the cell that is not one.
        cells[is_number] = [
            cell if _is_python(cell, value) else repr(value).removesuffix(".0")
            for cell, value in zip(cells[is_number], values[is_number].tolist(), strict=True)
        ]
        units = {"", *(grid.units[unit] for unit in np.unique(grid.meanings["unit"][:, place]))}
        is_bound = kinds == CENSORED
        cells[is_bound] = [_plain_bound(cell, has_comma, units) for cell in cells[is_bound]]
    cells[is_absent] = np.nan
    return cells


def _plain_bound(cell: str, has_comma: bool, units: set[str]) -> str:
    """A cell such as "<0,05 mg" with its number read as the column's are: "<0.05"."""
    text = limit_text(cell)
    kind, value, unit, _ = parse(text)
    if kind < NUMBER or unit not in units:
        return cell
    if kind == (EITHER_POINT if has_comma else EITHER_COMMA):
        value = float(round(1000 * value))
    plain = repr(value).removesuffix(".0")
    return cell if _is_python(text, value) else cell.removesuffix(text) + plain


def _is_python(cell: str, value: float) -> bool:
    try:
        return float(cell) == value
    except ValueError:
        return cell.isalpha()


def _check_units(grid: Grid, names: dict[int, str]) -> None:
    """A column's cells are numbers if they have one unit. Otherwise those with a unit are text."""
    units, dropped = grid.meanings["unit"], []
    for place in filter(names.__contains__, np.flatnonzero(units.any(axis=0)).tolist()):
        cells = grid.meanings[:, place]
        is_number = cells["kind"] >= NUMBER
        found = [grid.units[unit] for unit in np.unique(cells["unit"]) if unit]
        is_money = bool(re.fullmatch(CURRENCY, found[0]))
        # A bare 0.2 beside 5% could be 20%, while zero is zero and money is money.
        is_bare = is_number & (cells["unit"] == 0) & (cells["value"] != 0) & (not is_money)
        is_labels = is_number.sum() < (cells["kind"] == TEXT).sum()
        if len(found) > 1 or is_bare.any() or is_labels:
            cells["kind"][cells["unit"] > 0] = TEXT
            if len(found) > 1 and not is_labels:
                warn(
                    f"Column {names[place]!r} mixes the units {listed(found)}, so those cells "
                    "stay text. Convert them to one unit."
                )
        elif not is_money and found != ["%"]:
            dropped.append(f"{names[place]} ({found[0]})")
    if dropped:
        warn(f"Read as numbers, without the unit in their cells: {listed(dropped)}.")


def _check_negatives(grid: Grid, names: dict[int, str]) -> None:
    """Beside -2, a cell (3) or 3- means something else. Alone, it may be a label."""
    is_booked, doubtful = grid.meanings["is_booked"], []
    for place in filter(names.__contains__, np.flatnonzero(is_booked.any(axis=0)).tolist()):
        cells = grid.meanings[:, place]
        others = cells["value"][(cells["kind"] >= NUMBER) & ~cells["is_booked"]]
        if (others < 0).any():
            cells["kind"][cells["is_booked"]] = TEXT
        elif not len(others) and not (cells["kind"] == TEXT).any():
            doubtful.append(names[place])
    if doubtful:
        warn(
            f"Every number in {listed(doubtful)} has brackets or a minus after it, and was read "
            "as negative. If they are labels, drop the column."
        )
