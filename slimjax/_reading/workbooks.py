"""From a spreadsheet to a grid of typed cells."""

import io
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from slimjax._input.messages import DataError, listed, option
from slimjax._reading.extents import within_limits
from slimjax._reading.grid import Grid, Line, build_grid
from slimjax._reading.limits import OBJECT_CELLS, require_within
from slimjax._reading.numerals import NUMBER
from slimjax._reading.unpacking import ZIP


def sheet_grid(raw: bytes, sheet: str | None, markers: set[str], path: Path) -> Grid:
    """Of the named sheet, or else of the only visible one that holds a table of numbers."""
    import python_calamine as calamine

    raw = within_limits(raw, path) if raw.startswith(ZIP) else raw
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(
                f"{path} has no sheet {sheet!r}; choose from {listed(book.sheet_names)}."
            )

        def read(name: str) -> Grid:
            return build_grid(_lines(book.get_sheet_by_name(name), path), markers, path, typed=True)

        if sheet is not None:
            return read(sheet)
        visible: list[str] = []
        hidden: list[str] = []
        for own in book.sheets_metadata:
            if own.typ == calamine.SheetTypeEnum.WorkSheet:
                is_visible = own.visible == calamine.SheetVisibleEnum.Visible
                (visible if is_visible else hidden).append(own.name)
        grids = {name: read(name) for name in visible}
        tables = [name for name, grid in grids.items() if _holds_numbers(grid)]
        if not tables and (tables := [name for name in hidden if _holds_numbers(read(name))]):
            raise DataError(
                f"{path} has tables only on the hidden sheets {listed(tables)}. To read one, "
                f"name it with {option('sheet')}."
            )
    except BaseException as error:
        # A panic in calamine's Rust code is no `Exception`, and its class cannot be imported.
        if isinstance(error, calamine.CalamineError) or type(error).__name__ == "PanicException":
            raise DataError(
                f"{path} cannot be opened as a workbook ({error}). Remove any password and any "
                "cells far from the table, or save it as CSV."
            ) from None
        raise
    if len(tables) > 1:
        raise DataError(
            f"{path} has tables on the sheets {listed(tables)}. Choose one with {option('sheet')}."
        )
    if tables:
        return grids[tables[0]]
    return max(grids.values(), key=len) if grids else build_grid([], markers, path)


def _lines(sheet: Any, path: Path) -> Iterator[Line]:
    """A merged cell holds its value in each of its rows, and a number in each column too.

    Text that is merged across columns is a title, or the name of a group.
    """
    if sheet.start is None:
        return
    require_within(OBJECT_CELLS, sheet.height * sheet.width, f"{path}, sheet {sheet.name!r}")
    merged = defaultdict(list)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or []:
        merged[top].append((bottom, left - sheet.start[1], right - sheet.start[1]))
    spanning: list[tuple[int, int, list[Any]]] = []
    # The rows start at the top of the sheet, and the columns at the first that is used.
    for row, cells in enumerate(sheet.iter_rows()):
        for bottom, left, right in merged.get(row, ()):
            if 0 <= left < len(cells):
                count = len(cells[left : right + 1]) if type(cells[left]) in (float, int) else 1
                spanning.append((bottom, left, [cells[left]] * count))
        if spanning:
            for _, left, values in spanning:
                cells[left : left + len(values)] = values
            spanning = [span for span in spanning if span[0] > row]
        if cells.count("") < len(cells):
            yield row + 1, cells


def _holds_numbers(grid: Grid) -> bool:
    return bool(((grid.kinds >= NUMBER).sum(axis=1) > 1).sum() > 1)
