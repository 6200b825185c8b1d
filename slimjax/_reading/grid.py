"""The cells of a file, each with its text and its meaning, in arrays."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from slimjax._reading import numerals
from slimjax._reading.limits import require_shape, require_within
from slimjax._reading.numerals import EMPTY, MARKED, NUMBER, TEXT, Cell

Line = tuple[int, list[Any]]
"""A line's number, and its cells: text, or a workbook's typed values."""

# Python's own strings are made for this many cells at a time, which bounds their memory.
_BLOCK_CELLS = 2**17
_PLAIN = r"^-?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?$"
_EITHER = r"^-?[1-9]\d{0,2}\.\d{3}$"
_MEANING = np.dtype([("kind", "u1"), ("value", "f8"), ("unit", "u1"), ("is_booked", "?")])


@dataclass(frozen=True)
class Grid:
    """Lines that hold anything, padded to one width.

    `meanings` has the fields of a `Cell`, rows x columns, with each unit as its position in
    `units`. Row `i` is line `lines[i]`, and its `lengths[i]` cells start at `text[starts[i]]`.
    """

    text: pa.Array
    meanings: np.ndarray
    units: list[str]
    lines: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def kinds(self) -> np.ndarray:
        return self.meanings["kind"]

    def row(self, position: int) -> list[str]:
        cells = self.text.slice(self.starts[position], self.lengths[position]).to_pylist()
        for place in np.flatnonzero(self.kinds[position, : len(cells)] == EMPTY):
            cells[place] = ""
        return cells

    def column(self, place: int, rows: Any = slice(None)) -> pa.Array:
        is_empty = self.kinds[rows, place] == EMPTY
        return self.text.take(pa.array(self.starts[rows] + place, mask=is_empty)).fill_null("")

    def rows(self, keep: np.ndarray) -> "Grid":
        """The rows where `keep` holds. An unbroken run of them is not copied."""
        chosen: Any = np.flatnonzero(keep)
        if len(chosen) and chosen[-1] - chosen[0] + 1 == len(chosen):
            chosen = slice(chosen[0], chosen[-1] + 1)
        parts = ("meanings", "lines", "starts", "lengths")
        return replace(self, **{name: getattr(self, name)[chosen] for name in parts})

    def filled_rows(self) -> "Grid":
        return self.rows((self.kinds != EMPTY).any(axis=1))


def build_grid(lines: Iterable[Line], markers: set[str], path: Path, typed: bool = False) -> Grid:
    """`markers` are the user's words for a missing cell, in lower case."""
    numbers: list[int] = []
    sizes: list[int] = []
    texts, parts, units = [], [], [""]
    for cells in _blocks(lines, numbers, sizes, path):
        text, part = (_of_values if typed else _of_text)(cells, markers, units)
        texts.append(text)
        parts.append(part)
    lengths = np.array(sizes, int)
    starts, width = np.cumsum(lengths) - lengths, lengths.max(initial=1)
    require_shape(len(lengths), width, path)
    meanings = np.concatenate(parts)
    parts.clear()
    if (lengths != width).any():
        padded = np.full((len(lengths), width), np.array((EMPTY, np.nan, 0, False), _MEANING))
        padded[np.arange(width) < lengths[:, None]] = meanings
        meanings = padded
    meanings = meanings.reshape(len(lengths), width)
    grid = Grid(pa.concat_arrays(texts), meanings, units, np.array(numbers, int), starts, lengths)
    return grid.filled_rows()


def _blocks(
    lines: Iterable[Line], numbers: list[int], sizes: list[int], path: Path
) -> Iterator[list[Any]]:
    """The cells, a block of whole lines at a time. It appends to `numbers` and `sizes`."""
    block: list[Any] = []
    total = widest = 0
    for number, cells in lines:
        if len(cells) > widest:
            widest = len(cells)
            require_within("columns", widest, f"{path}, line {number}")
        numbers.append(number)
        sizes.append(len(cells))
        block += cells
        if len(block) > _BLOCK_CELLS:
            total += len(block)
            require_within("cells", total, path)
            yield block
            block = []
    yield block


def _of_text(cells: list[str], markers: set[str], units: list[str]) -> tuple[pa.Array, np.ndarray]:
    """Arrow reads the plain numbers, and `parse` each distinct cell that is left."""
    text = pc.utf8_trim_whitespace(pa.array(cells, pa.large_string()))
    meanings = np.zeros(len(text), _MEANING)
    left, rest = np.arange(len(text)), text
    for mark, shown, either in (
        (".", numerals.POINT, numerals.EITHER_POINT),
        (",", numerals.COMMA, numerals.EITHER_COMMA),
    ):
        pointed = rest if mark == "." else pc.replace_substring(rest, mark, ".")
        is_plain = _matches(pointed, _PLAIN)
        plain, places = pointed.filter(is_plain), left[is_plain]
        has_mark = pc.match_substring(plain, ".").to_numpy(zero_copy_only=False)
        meanings["kind"][places] = np.select(
            [_matches(plain, _EITHER), has_mark], [either, shown], NUMBER
        )
        meanings["value"][places] = plain.cast(pa.float64()).to_numpy()
        left, rest = left[~is_plain], rest.filter(~is_plain)
    distinct = rest.dictionary_encode()
    parsed = [_entry(cell, markers, units) for cell in distinct.dictionary.to_pylist()]
    meanings[left] = np.array(parsed, _MEANING)[distinct.indices.to_numpy()]
    return text, meanings


def _of_values(
    cells: list[Any], markers: set[str], units: list[str]
) -> tuple[pa.Array, np.ndarray]:
    """A typed number keeps its value, whatever the decimal mark. Its text serves as a name."""
    is_typed = np.array([type(cell) in (float, int) for cell in cells], bool)
    others = [cell for cell in cells if type(cell) not in (float, int)]
    words, own = _of_text(list(map(str, others)), markers, units)
    for place, cell in enumerate(others):
        if hasattr(cell, "total_seconds"):
            own[place] = (numerals.DURATION, cell.total_seconds(), 0, False)
        elif hasattr(cell, "year"):
            own[place] = (numerals.DATE, np.nan, 0, False)
    values = np.array([cell for cell in cells if type(cell) in (float, int)], float)
    meanings = np.zeros(len(cells), _MEANING)
    meanings[~is_typed] = own
    meanings["kind"][is_typed], meanings["value"][is_typed] = NUMBER, values
    text = pa.concat_arrays([words, pa.array(values).cast(pa.large_string())])
    return text.take(np.argsort(np.argsort(is_typed, kind="stable"))), meanings


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def _entry(text: str, markers: set[str], units: list[str]) -> tuple[int, float, int, bool]:
    cell = numerals.parse(text)
    if cell.kind >= TEXT and text.casefold() in markers:
        cell = Cell(MARKED)
    if cell.unit not in units:
        if len(units) > np.iinfo(_MEANING["unit"]).max:
            return TEXT, np.nan, 0, False
        units.append(cell.unit)
    return cell.kind, cell.value, units.index(cell.unit), cell.is_booked
