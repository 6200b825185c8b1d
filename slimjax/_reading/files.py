"""`read_table`."""

import gzip
import io
import os
import zlib
from pathlib import Path

import pandas as pd

from slimjax._input.messages import DataError
from slimjax._input.missing import MissingOption, apply_missing
from slimjax._input.options import require_count
from slimjax._reading.delimited import split_lines
from slimjax._reading.encodings import decode
from slimjax._reading.layout import table_of_text, without_saved_index
from slimjax._reading.numerals import with_numbers
from slimjax._reading.workbooks import sheet_lines

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_table(
    path: str | os.PathLike[str],
    *,
    missing: MissingOption = None,
    sheet: str | None = None,
    header_line: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file. Its content decides the format, not its name.

    Whatever is not given is detected. A guess comes with a `DataWarning`. Except for Parquet, the
    index is named `"line"` and holds each row's line in the file.

    Parameters
    ----------
    missing
        More markers of a missing cell, as in `[-999, "*"]`, or by column, as in `{"glucose": 0}`.
    sheet
        The name of a workbook's sheet. It is needed if several hold numbers.
    header_line
        The line that names the columns, counted from 1; or 0 if none does.
    separator
        The character between cells. A space stands for any run of spaces.
    decimal
        The decimal mark, `"."` or `","`. The other may then group thousands.
    encoding
        Such as `"utf-8"`, `"cp1252"` or `"shift_jis"`.

    Raises
    ------
    DataError
        If the file cannot be read as a table, or could be read in two ways.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}; give '.' or ','.")
    if header_line is not None:
        require_count("header_line", header_line, 0)
    path = Path(path).expanduser()
    raw = _content(path)
    is_workbook = raw.startswith(_WORKBOOKS)
    if sheet is not None and not is_workbook:
        raise ValueError(f"{path} is not a workbook, so it has no sheets. Leave sheet out.")
    if raw.startswith(b"PAR1") and b"\0" in raw[:1024]:
        return apply_missing(_parquet(raw, path), missing)
    if is_workbook:
        lines, separator = sheet_lines(raw, sheet, path), None
    else:
        lines, separator = split_lines(decode(raw, encoding, path), separator, path)
    cells = table_of_text(lines, header_line, path)
    return apply_missing(without_saved_index(with_numbers(cells, decimal, separator)), missing)


def _content(path: Path) -> bytes:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error):
        raise DataError(f"{path} is cut short or damaged. Copy it again.") from None


def _parquet(raw: bytes, path: Path) -> pd.DataFrame:
    import pyarrow  # Slow to import, and most fits never need it.

    try:
        frame = pd.read_parquet(io.BytesIO(raw))
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError(f"{path} is cut short or damaged ({error}). Copy it again.") from None
    # As in a CSV file, an index that has a name is a column.
    named = [name for name in frame.index.names if name not in (None, "line", *frame.columns)]
    return frame.reset_index(named) if named else frame
