"""From text to lines of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from slimjax._input.messages import DataError
from slimjax._reading.aligned import split_at_spaces
from slimjax._reading.grid import Line
from slimjax._reading.limits import LIMITS, require_within
from slimjax._reading.numerals import is_number

# Of two that split a file equally well, the earlier is less likely to be part of a cell.
_SEPARATORS = "\t;|,"
_SAMPLE_LINES, _SAMPLE_CELLS, _SAMPLE_BYTES = 200, 40, 2**20
_EXCEL_HINT = re.compile(rb'"?sep=([ -~\t])"?[ ,;\t]*(?=[\r\n])')


class _Score(NamedTuple):
    """How well a separator splits a sample: into lines of one width, and into numbers."""

    is_regular: bool
    points: int
    num_regular: int
    number_share: float


def split_lines(text: bytes, separator: str | None, path: Path) -> tuple[Iterable[Line], str]:
    """The lines of UTF-8 text that hold anything, and their separator."""
    if hint := _EXCEL_HINT.match(text):
        text, separator = text[hint.end() :], separator or hint[1].decode()
    num_lines = max(text.count(b"\n"), text.count(b"\r"))
    require_within("lines", num_lines, path)
    separator = "\t" if separator in ("tab", r"\t") else separator or _detect(text, path)
    if len(separator) != 1 or separator in '"\r\n':
        raise ValueError(f"separator is {separator!r}; give one character, such as ';' or 'tab'.")
    if separator != " ":
        require_within("cells", text.count(separator.encode()) + num_lines, path)
    elif b'"' not in text:
        return split_at_spaces(list(_lines(text, path)), path), separator
    return _split(_lines(text, path), separator, path), separator


def prose_lines(text: bytes, separator: str, path: Path) -> set[int]:
    """Early lines with a space after each separator, if most have none: titles, not headers."""
    lines = [line.strip() for line in _head(text, path)]
    spaced = {
        number
        for number, line in enumerate(lines, 1)
        if 0 < line.count(separator) == line.count(separator + " ")
    }
    return spaced if 2 * len(spaced) < sum(map(bool, lines)) else set()


def _lines(text: bytes, path: Path) -> Iterator[str]:
    longest = LIMITS["characters in a line"]
    source = io.TextIOWrapper(io.BytesIO(text), "utf-8", newline="")
    for number, line in enumerate(iter(lambda: source.readline(longest + 1), ""), 1):
        if len(line) > longest:
            require_within("characters in a line", len(line), f"{path}, line {number}")
        yield line


def _head(text: bytes, path: Path) -> Iterator[str]:
    size = 0
    for number, line in enumerate(islice(_lines(text, path), _SAMPLE_LINES)):
        if size > _SAMPLE_BYTES and number > 2:
            return
        size += len(line)
        yield line


def _detect(text: bytes, path: Path) -> str:
    """`csv.Sniffer` is misled by titles and by decimal commas, so each candidate is tried."""
    sample = list(_head(text, path))
    if len(sample) == _SAMPLE_LINES:
        # A long preamble may fill the head.
        tail = text[-_SAMPLE_BYTES:].decode(errors="ignore").splitlines(keepends=True)
        sample += tail[1:][-_SAMPLE_LINES:]
    sample = [line for line in sample if line[:1] != "#"] or sample
    scores = {separator: _score(sample, separator, path) for separator in _SEPARATORS + " "}
    best = max(_SEPARATORS, key=lambda separator: scores[separator][:2])
    spaces, other = scores[" "], scores[best]
    if not spaces.is_regular:
        return best
    if not other.points:
        return " "
    # A comma in a title, or decimal commas, do not make a file of aligned numbers a CSV file.
    to_beat = 0.0 if spaces.num_regular > other.num_regular else other.number_share
    is_better = spaces.number_share > max(0.5, to_beat)
    return " " if is_better and (best == "," or not other.is_regular) else best


def _score(sample: list[str], separator: str, path: Path) -> _Score:
    widths: Counter[int] = Counter()
    num_numbers = num_cells = 0
    # The lines before a fault count, so that the fault is reported for the right separator.
    with suppress(DataError):
        for _, cells in _split(sample, separator, path):
            shown = [cell.strip() for cell in cells[:_SAMPLE_CELLS]]
            widths[len(cells)] += any(shown)
            num_cells += len(shown)
            if len(cells) > 1:
                num_numbers += sum(is_number(cell) and cell[-1] != "," for cell in shown)
    count = max((own for width, own in widths.items() if width > 1), default=0)
    points = count + num_numbers * widths.total() // (1 + num_cells)
    return _Score(2 * count > widths.total(), points, count, num_numbers / max(num_cells, 1))


def _split(lines: Iterable[str], separator: str, path: Path) -> Iterator[Line]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines)
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if any(cells):
                if reader.line_num > number and _swallows_rows(cells, separator):
                    raise csv.Error("a quote is opened and not closed")
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{path}, line {number}: {error}. Check its quotes.") from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    inner = (line.split(separator) for cell in cells for line in cell.splitlines()[1:])
    return any(sum(is_number(part.strip()) for part in parts) > 1 for parts in inner)
