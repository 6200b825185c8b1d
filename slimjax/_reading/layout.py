"""Find the table among a file's lines: its header, and what stands above and below it."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from slimjax._input.cells import is_missing
from slimjax._input.messages import DataError, listed, option, warn
from slimjax._reading.numerals import is_number

Lines = dict[int, list[str]]
"""Cells by the number of their line. No line is empty."""

_SAMPLE_LINES = 500
_TOTALS = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})


def table_of_text(lines: Lines, header_line: int | None, path: Path) -> pd.DataFrame:
    if not lines:
        raise DataError(f"{path} is empty. Give a file with a header and one line for each row.")
    sample = list(lines.values())[-_SAMPLE_LINES:]
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    numeric = [place for place in range(width) if _is_numeric(sample, place)]
    if header_line is None:
        header_line = _find_header(lines, numeric, width, path)
    elif header_line and header_line not in lines:
        raise DataError(f"{path} has nothing on line {header_line}. Give the header's line.")
    header = lines.get(header_line) or [f"x{place}" for place in range(width)]
    rows = {n: cells for n, cells in lines.items() if n > header_line and cells != header}
    rows = _without_notes(rows, numeric, width, path)
    if len(header) == width - 1 and any(len(row) == width and row[-1] for row in rows.values()):
        header = _with_row_names(header, rows)
    for number, cells in rows.items():
        if any(cells[len(header) :]):
            raise DataError(
                f"{path}, line {number} has {len(cells)} cells, but the header on line "
                f"{header_line} has {len(header)}. Put quotes around cells that hold the "
                f"separator, or give {option('separator')} or {option('header_line')}."
            )
    padded = [(cells + [""] * len(header))[: len(header)] for cells in rows.values()]
    table = pd.DataFrame(padded, pd.Index(rows, name="line"), range(len(header)), dtype=object)
    used = [place for place, name in enumerate(header) if name or (table[place] != "").any()]
    names = [header[place] or f"Unnamed: {number}" for number, place in enumerate(used)]
    return table[used].set_axis(names, axis=1)


def without_saved_index(table: pd.DataFrame) -> pd.DataFrame:
    """Names and dates stay, since they may be a mask's variables or a series' times."""
    while table.shape[1] > 1 and table.columns[0].startswith("Unnamed: 0"):
        if table.iloc[:, 0].dtype != float:
            break
        warn(f"Columns left out: {table.columns[0]!r} (row numbers). Name it to have it used.")
        table = table.iloc[:, 1:]
    return table


def _is_numeric(rows: list[list[str]], place: int) -> bool:
    cells = [row[place] for row in rows if place < len(row) and not is_missing(row[place])]
    return 2 * sum(map(is_number, cells[len(cells) // 3 :])) > len(cells) - len(cells) // 3


def _find_header(lines: Lines, numeric: list[int], width: int, path: Path) -> int:
    """The fullest line above the first row of data; 0 if there is no header."""
    first = next((n for n, cells in lines.items() if _is_data(cells, numeric)), None)
    filled = {n: sum(map(bool, cells)) for n, cells in lines.items() if first is None or n < first}
    if first is None:
        return next((n for n, count in filled.items() if count > 1), min(lines))
    least = max(min(2, width - 1), (len(numeric) + 1) // 2, 1)
    above = [n for n in filled if filled[n] >= least and len(lines[n]) >= width - 1]
    if width > 1:
        # A title is a lone first cell, though a spreadsheet pads its line with separators.
        above = [n for n in above if any(lines[n][1:])]
    if above:
        return _likeliest_header(above, lines, path)
    numbers = [cell for cell in lines[first] if is_number(cell)]
    if numbers == list(map(str, range(len(numbers)))):
        return first
    steps = np.diff(pd.to_numeric(pd.Series(numbers), errors="coerce"))
    # Years and wavelengths count up evenly.
    is_header = len(steps) > 0 and steps[0] > 0 and np.allclose(steps, steps[0])
    if any(filled[n] > 1 for n in filled) and not is_header:
        return max(filled, key=filled.__getitem__)
    warn(
        f"{path}, line {first} holds numbers, and was taken for the header. If it is a row of "
        f"data, give {option('header_line', 0)}."
        if is_header
        else f"{path} seems to have no header, so its columns are named x0, x1, ... If line "
        f"{first} names them, give {option('header_line', first)}."
    )
    if not is_header:
        for title in filled:
            del lines[title]
    return first if is_header else 0


def _likeliest_header(numbers: list[int], lines: Lines, path: Path) -> int:
    """Of equally full lines, one before an empty line is a title, and a later one is units."""
    ranks = {n: (sum(map(bool, lines[n])), lines[n][0][:1] != "#") for n in numbers}
    tied = [n for n in numbers if ranks[n] == max(ranks.values())]
    header = next((n for n in tied if n + 1 in lines), tied[-1])
    if header != tied[0] and header + 1 not in lines:
        warn(
            f"{path}, line {header} was taken for the header. If it is line {tied[0]}, give "
            f"{option('header_line', tied[0])}."
        )
    return header


def _is_data(cells: list[str], numeric: list[int]) -> bool:
    own = [cells[place] for place in numeric if place < len(cells)]
    num_words = sum(not is_number(cell) and not is_missing(cell) for cell in own)
    is_note = len(numeric) > 2 and not any(cells[2:]) and not is_number(cells[0])
    return any(map(is_number, own)) and not num_words and not is_note


def _without_notes(rows: Lines, numeric: list[int], width: int, path: Path) -> Lines:
    """Leave out units under the header, comments, and totals and footnotes at the end."""

    def is_text(cell: str) -> bool:
        return not is_number(cell) and not is_missing(cell)

    def is_note(number: int) -> bool:
        cells = rows[number]
        is_lone = width > 1 and is_text(cells[0]) and not any(cells[1:])
        return is_lone or (len(cells) < width and not any(map(is_number, cells)))

    notes = [n for n, cells in rows.items() if cells[0][:1] == "#" and is_note(n)]
    for number in list(rows)[:1]:
        own = [rows[number][place] for place in numeric if place < len(rows[number])]
        if any(map(is_text, own)) and not any(map(is_number, own)):
            notes.append(number)
    for number in reversed(list(rows) if numeric else []):
        if not is_note(number) and rows[number][0].lower().rstrip(":") not in _TOTALS:
            break
        notes.append(number)
    if notes:
        shown = listed(" ".join(rows[number]).strip()[:40] for number in sorted(set(notes)))
        warn(f"Lines of {path} that are no measurements were left out: {shown}.")
    return {number: cells for number, cells in rows.items() if number not in notes}


def _with_row_names(header: list[str], rows: Lines) -> list[str]:
    """R writes no name above its row names, which are all different."""
    is_named = len({cells[0] for cells in rows.values()}) == len(rows)
    is_label = all(cells[0].isdecimal() or not is_number(cells[0]) for cells in rows.values())
    return ["", *header] if is_named and is_label else header
