"""From text to lines of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from slimjax._input.messages import DataError
from slimjax._reading.layout import Lines
from slimjax._reading.numerals import is_number

# Of two that split a file equally well, the earlier is less likely to be part of a cell.
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 200
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])')


def split_lines(text: str, separator: str | None, path: Path) -> tuple[Lines, str]:
    """The lines that hold anything, and their separator."""
    if hint := _EXCEL_HINT.match(text):
        text, separator = text[hint.end() :], separator or hint[1]
    separator = "\t" if separator in ("tab", r"\t") else separator or _detect(text, path)
    if len(separator) != 1 or separator in '"\r\n':
        raise ValueError(f"separator is {separator!r}; give one character, such as ';' or 'tab'.")
    return dict(_split(text, separator, path)), separator


def _detect(text: str, path: Path) -> str:
    """`csv.Sniffer` is misled by titles and by decimal commas, so each candidate is tried."""

    def score(separator: str) -> tuple[bool, int]:
        rows: list[list[str]] = []
        # The lines before a fault count, so that the fault is reported for the right separator.
        with suppress(DataError):
            rows.extend(cells for _, cells in islice(_split(text, separator, path), _SAMPLE_LINES))
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        count = max(widths.values(), default=0)
        numbers = [sum(map(is_number, cells)) for cells in rows if len(cells) > 1]
        # Commas inside cells that another separator parts leave pieces that are no numbers.
        return 2 * count > len(rows), count + sum(numbers) * len(rows) // (1 + sum(map(len, rows)))

    best = max(_SEPARATORS, key=score)
    return " " if not score(best)[1] and score(" ")[0] else best


def _split(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    source = io.StringIO(text, newline="")
    lines = (line.strip(" \r\n") + "\n" for line in source) if separator == " " else source
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                if reader.line_num > number and _swallows_rows(stripped, separator):
                    raise csv.Error("a quote is opened and not closed")
                yield number, stripped
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{path}, line {number}: {error}. Check its quotes.") from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    inner = (line.split(separator) for cell in cells for line in cell.splitlines()[1:])
    return any(sum(map(is_number, parts)) > 1 for parts in inner)
