"""From a spreadsheet to lines of cells."""

import io
import re
from pathlib import Path

from slimjax._input.messages import DataError, listed, option
from slimjax._reading.layout import Lines
from slimjax._reading.numerals import is_number


def sheet_lines(raw: bytes, sheet: str | None, path: Path) -> Lines:
    """Of the named sheet, or else of the only one that holds a table of numbers."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(
                f"{path} has no sheet {sheet!r}; choose from {listed(book.sheet_names)}."
            )
        sheets = {
            name: _lines(book.get_sheet_by_name(name).to_python(skip_empty_area=False))
            for name in (book.sheet_names if sheet is None else [sheet])
        }
    except CalamineError as error:
        raise DataError(
            f"{path} cannot be opened as a workbook ({error}). Unpack it if it is a zip archive, "
            "remove any password, or save it as CSV."
        ) from None
    tables = [name for name, lines in sheets.items() if _holds_numbers(lines)]
    if len(tables) > 1:
        raise DataError(
            f"{path} has tables on the sheets {listed(tables)}. Choose one with {option('sheet')}."
        )
    return sheets[tables[0]] if tables else max(sheets.values(), key=len, default={})


def _lines(rows: list[list]) -> Lines:
    lines = {number: list(map(_text, row)) for number, row in enumerate(rows, 1)}
    return {number: cells for number, cells in lines.items() if any(cells)}


def _text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell).strip()
    # With a fourth decimal, a number's point cannot be taken to group thousands.
    return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell).removesuffix(".0"))


def _holds_numbers(lines: Lines) -> bool:
    return sum(sum(map(is_number, cells)) > 1 for cells in lines.values()) > 1
