"""Settle whether a point or a comma is the decimal mark."""

import numpy as np

from slimjax._input.messages import DataError, listed, option, warn
from slimjax._reading.grid import Grid
from slimjax._reading.numerals import COMMA, EITHER_COMMA, EITHER_POINT, NUMBER, POINT, TEXT


def settle_marks(
    grid: Grid, names: list[str], decimal: str | None, separator: str | None
) -> np.ndarray:
    """Give cells like 1,234 their value, in place. `separator` is None for a workbook.

    A column that does not show its decimal mark has that of the others. Returns whether each
    column has a decimal comma.
    """
    kinds, values = grid.kinds, grid.meanings["value"]
    if decimal == ".":
        kinds[kinds == COMMA] = TEXT
    is_numeric = 2 * (kinds >= NUMBER).sum(axis=0) >= (kinds == TEXT).sum(axis=0)
    point, comma, either_point, either_comma = (
        (kinds == kind).any(axis=0) & is_numeric
        for kind in (POINT, COMMA, EITHER_POINT, EITHER_COMMA)
    )

    def example(place: int, kind: int) -> tuple[str, int]:
        row = int((kinds[:, place] == kind).argmax())
        return grid.row(row)[place], grid.lines[row]

    for place in np.flatnonzero(point & comma)[:1]:
        cells = ["{!r} on line {}".format(*example(place, kind)) for kind in (POINT, COMMA)]
        raise DataError(
            f"Column {names[place]!r} has a decimal point in {cells[0]} and a decimal comma "
            f"in {cells[1]}. Correct one of them."
        )
    shown = {mark for mark, own in ((".", point), (",", comma)) if own.any()}
    if separator is None and not shown and (np.modf(values[kinds == NUMBER])[0] != 0).any():
        # Beside typed fractions, text is most likely a count with its thousands grouped.
        shown = {"."}
    usual = decimal or ("," if shown == {","} else ".")
    has_comma = comma | (~point & (usual == ","))

    def doubt(place: int) -> str:
        cell, line = example(place, EITHER_COMMA if either_comma[place] else EITHER_POINT)
        return (
            f"Column {names[place]!r}, line {line}: the mark in {cell!r} could be for decimals "
            "or thousands"
        )

    remedy = f"Give the decimal mark with {option('decimal')}."
    unshown = (either_point | either_comma) & ~point & ~comma & (decimal is None)
    for place in np.flatnonzero(unshown & either_comma & (len(shown) != 1))[:1]:
        raise DataError(f"{doubt(place)}. {remedy}")
    grouped = np.where(either_comma, ~has_comma, has_comma)
    is_unsure = len(shown) > 1 or (separator == ";" and not shown)
    for taken, columns in (
        ("thousands, as the other columns suggest", unshown & grouped),
        ("decimals", unshown & ~grouped & is_unsure),
    ):
        if len(places := np.flatnonzero(columns)):
            others = listed(names[place] for place in places[1:])
            also = f" So it was in {others}." if others else ""
            warn(f"{doubt(places[0])}, and was taken for {taken}.{also} If that is wrong: {remedy}")
    is_grouped = kinds == np.where(has_comma, EITHER_POINT, EITHER_COMMA).astype(kinds.dtype)
    values[is_grouped] = (1000 * values[is_grouped]).round()
    return has_comma
