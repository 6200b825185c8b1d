"""Read a delimited text file into a frame."""

import codecs
import csv
import io
import os
import re
from collections import Counter
from pathlib import Path

import pandas as pd

from slimjax._data.columns import cell_numbers
from slimjax._data.messages import DataError, warn

_SEPARATORS = "\t;|,"
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_BINARY_FORMATS = {b"PK\x03\x04": "Excel or zip", b"\xd0\xcf\x11\xe0": "Excel", b"PAR1": "Parquet"}

Lines = dict[int, list[str]]


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a CSV or TSV file whose header names the columns.

    The separator may be a comma, semicolon, tab or bar. Empty lines, and title lines above the
    header, are skipped. The index, named `"line"`, is each row's line in the file.

    Raises
    ------
    DataError
        If the file cannot be read as a table.
    """
    path = Path(path).expanduser()
    text = _decode(path)
    lines = max((_split(text, separator, path) for separator in _SEPARATORS), key=_regularity)
    if not lines:
        raise DataError(f"{path} is empty. Give a file with a header and one line for each row.")
    header, rows = _header_and_rows(lines, path)
    cells = pd.DataFrame(list(rows.values()), pd.Index(rows, name="line"), header, dtype=object)
    columns = [_typed(cells.iloc[:, place]) for place in range(len(header))]
    return pd.concat(columns, axis=1)


def _decode(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if raw[:4] in _BINARY_FORMATS or b"\0" in raw:
        kind = _BINARY_FORMATS.get(raw[:4], "not plain text")
        raise DataError(f"{path} is {kind}. Save it as UTF-8 CSV, or pass it as a pandas frame.")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        warn(f"{path} is not UTF-8 and was read as Windows-1252. If names look wrong, resave it.")
        return raw.decode("cp1252", errors="replace")


def _split(text: str, separator: str, path: Path) -> Lines:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None
    return {number: cells for number, cells in lines if any(cells)}


def _regularity(lines: Lines) -> int:
    """How many lines have the commonest number of cells, of two or more."""
    widths = Counter(len(cells) for cells in lines.values() if len(cells) > 1)
    return max(widths.values(), default=0)


def _header_and_rows(lines: Lines, path: Path) -> tuple[list[str], Lines]:
    width = Counter(map(len, lines.values())).most_common(1)[0][0]
    filled = {number: sum(map(bool, cells)) for number, cells in lines.items()}
    # A title is a lone cell, though a spreadsheet pads its line with separators.
    is_title = {n: filled[n] == 1 and bool(lines[n][0]) and width > 1 for n in lines}
    first = next((n for n in lines if not is_title[n] and lines[n][0][:1] != "#"), min(lines))
    above = [n for n in lines if n < first and not is_title[n] and len(lines[n]) == width]
    if above and _is_data(lines[first]):
        first = above[-1]
    header = lines[first]
    rows = {number: cells for number, cells in lines.items() if number > first}
    if _is_data(header) and not _counts_up(header):
        warn(f"{path} seems to have no header, so its columns are named x0, x1, ...")
        rows, header = {first: header} | rows, [f"x{place}" for place in range(len(header))]
    if len(header) == width - 1:
        # Either every row ends in a separator, or R wrote row names with no name above them.
        ends_empty = not any(cells[-1] for cells in rows.values() if len(cells) == width)
        header = [*header, ""] if ends_empty else ["", *header]
    for number, cells in rows.items():
        if any(cells[len(header) :]):
            raise DataError(
                f"{path}, line {number} has {len(cells)} cells, but the header on line {first} has "
                f"{len(header)}. Put quotes around cells that hold the separator."
            )
    padded = {n: (cells + [""] * len(header))[: len(header)] for n, cells in rows.items()}
    return [name or f"Unnamed: {place}" for place, name in enumerate(header)], padded


def _is_data(cells: list[str]) -> bool:
    numbers, present = cell_numbers(pd.Series([cell.replace(",", ".") for cell in cells]))
    return bool(numbers[present].notna().all())


def _counts_up(cells: list[str]) -> bool:
    """Whether a line of numbers looks like names: years, wavelengths or pandas' 0, 1, 2."""
    names = [cell for cell in cells if cell]
    if not all(name.isdecimal() for name in names):
        return False
    steps = pd.Series([int(name) for name in names]).diff().dropna()
    return bool(steps.nunique() == 1 and steps.iloc[0] > 0)


def _typed(cells: pd.Series) -> pd.Series:
    """Numbers if every cell is one or is missing; otherwise the text, for the fit to judge."""
    numbers, present = cell_numbers(cells)
    unread = cells[present & numbers.isna()]
    if len(unread) and unread.str.fullmatch(_DECIMAL_COMMA).all():
        has_points = cells.str.contains(".", regex=False).any()
        if not has_points and not unread.str.fullmatch(_THOUSANDS).all():
            return _typed(cells.str.replace(",", "."))
        raise DataError(
            f"Column {cells.name!r}, line {unread.index[0]}: the comma in {unread.iloc[0]!r} could "
            "mark decimals or thousands. Save the file with decimal points and no grouping."
        )
    return cells.where(present) if len(unread) else numbers
