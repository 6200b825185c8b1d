"""Split lines at spaces, where a name may hold a space and a blank may be a cell."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from slimjax._reading.grid import Line
from slimjax._reading.limits import require_within
from slimjax._reading.numerals import is_number

Span = tuple[int, int]

_SAMPLE_LINES, _SAMPLE_CELLS = 100, 40
_NAME_AND_UNIT = re.compile(r"\S+(?:\s+(?:\([^()]*\)|\[[^][]*\]))?")


def split_at_spaces(lines: list[str], path: Path) -> Iterator[Line]:
    """Any run of spaces parts two cells. If that gives uneven rows, their alignment decides."""
    counts, total = {}, 0
    for place, line in enumerate(lines):
        if count := len(line.split()):
            counts[place], total = count, total + count
            require_within("cells", total, path)
    body = _body(lines, list(counts))
    if not body:
        yield from ((place + 1, lines[place].split()) for place in counts)
        return
    width = Counter(counts[place] for place in body).most_common(1)[0][0]
    head = {place: _names(lines[place], width) for place in counts if place < body[0]}
    header = max((place for place in head if re.search(r"\w", lines[place])), default=-1)
    spans = None
    if any(counts[place] != width for place in body) or len(head.get(header, [])) not in (0, width):
        names = lines[header] if header in head else ""
        spans = _columns([lines[place] for place in body], names)
    for place in counts:
        cells = _cut(lines[place], spans) if spans else None
        yield place + 1, cells or head.get(place) or lines[place].split()


def _body(lines: list[str], filled: list[int]) -> list[int]:
    """The lines from the first row of numbers to the last, without comments."""
    filled = [place for place in filled if lines[place].lstrip()[0] != "#"]

    def count(place: int) -> int:
        return sum(map(is_number, lines[place].split(None, _SAMPLE_CELLS)[:_SAMPLE_CELLS]))

    usual = Counter(filter(None, map(count, filled[-_SAMPLE_LINES:]))).most_common(1)
    if not usual:
        return []

    def is_row(place: int) -> bool:
        return count(place) >= min(usual[0][0], len(lines[place].split()) // 2 + 1)

    first, last = next(filter(is_row, filled)), next(filter(count, reversed(filled)))
    return [place for place in filled if first <= place <= last]


def _names(line: str, width: int) -> list[str]:
    """Names with spaces in them are told apart by wider gaps, or by units in brackets."""
    words, text = line.split(), line.strip().lstrip("#%").strip()
    if len(words) > width:
        for names in (text.split(), re.split(r"\s{2,}|\t", text), _NAME_AND_UNIT.findall(text)):
            if len(names) == width:
                return line.split() if names == text.split() else names
    return words


def _columns(rows: list[str], header: str) -> list[Span] | None:
    """The columns between gutters that are blank in every line, if the lines are aligned."""
    header = _uncommented(header)
    used, named = _ink(rows), _ink([header])
    ink = np.zeros(max(len(used), len(named)) + 1, bool)
    ink[: len(used)] = used
    ink[: len(named)] |= named
    edges = np.flatnonzero(np.diff(ink, prepend=False)).tolist()
    sample = [row.expandtabs() for row in rows[:_SAMPLE_LINES]]
    spans: list[Span] = []
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        if spans and start - spans[-1][1] == 1:
            before, own = slice(*spans[-1]), slice(start, end)
            is_part_of_name = not used[own].any() or not used[before].any()
            has_numbers = any(is_number(row[own].strip()) for row in sample)
            if is_part_of_name or not (named[own].any() or has_numbers):
                start = spans.pop()[0]
        spans.append((start, end))
    for row in rows:
        for cell in _cut(row, spans) or []:
            # Rows that are not aligned leave a number in one cell with its neighbour.
            if " " in cell and _holds_two(cell.split()):
                return None
    return spans if len(spans) > 1 else None


def _holds_two(words: list[str]) -> bool:
    """A label such as "plot 7" may hold one whole number."""
    numbers = [word for word in words if is_number(word)]
    return len(numbers) > 1 or not all(map(str.isdecimal, numbers))


def _ink(lines: list[str]) -> np.ndarray:
    """The positions at which any line holds a character."""
    ink = np.zeros(max(len(line.expandtabs()) for line in lines), bool)
    for line in lines:
        codes = np.frombuffer(line.expandtabs().encode("utf-32-le"), "<u4")
        ink[: len(codes)] |= codes > ord(" ")
    return ink


def _uncommented(header: str) -> str:
    return re.sub(r"^(\s*)#", r"\1 ", header)


def _cut(line: str, spans: list[Span]) -> list[str] | None:
    """The line's cells, or None if it writes in a gutter, as a title does."""
    line = line.expandtabs()
    cells = [line[start:end].strip() for start, end in spans]
    if " ".join(cells).split() not in (line.split(), _uncommented(line).split()):
        return None
    while cells and not cells[-1]:
        cells.pop()
    return cells
