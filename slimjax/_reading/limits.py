"""The most that a file may hold. Past these, it is refused before it fills the memory."""

from pathlib import Path

from slimjax._input.messages import DataError

OBJECT_CELLS = "cells of a workbook or JSON"
LIMITS = {
    "bytes": 1_000_000_000,
    "cells": 50_000_000,
    # Their libraries hold several times as much for each cell.
    OBJECT_CELLS: 20_000_000,
    "lines": 10_000_000,
    "columns": 100_000,
    "characters in a line": 10_000_000,
}
REMEDY = "Save only the rows and columns that you need, or load it yourself and pass the frame."


def require_within(what: str, count: int, where: Path | str) -> None:
    """Raise a `DataError` if `count` is past the limit of that name."""
    if count > LIMITS[what]:
        raise DataError(f"{where} is past the limit of {LIMITS[what]:,} {what}. {REMEDY}")


def require_shape(num_rows: int, num_columns: int, path: Path) -> None:
    where = f"{path}, with {num_rows:,} rows and {num_columns:,} columns,"
    require_within("columns", num_columns, where)
    require_within("cells", num_rows * num_columns, where)
