"""Find the table among a file's lines, and make it a frame."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from slimjax._input.messages import DataError, option, warn
from slimjax._reading.columns import typed_frame
from slimjax._reading.grid import Grid
from slimjax._reading.header import Body, distinct_names, find_header
from slimjax._reading.marks import settle_marks
from slimjax._reading.notes import note_rows, silent_rows, without_side_notes
from slimjax._reading.numerals import EMPTY, NUMBER, TEXT
from slimjax._reading.summaries import LABEL, summary_rows

_MAX_SHOWN = 12
_LABEL_COLUMNS = 5


@dataclass(frozen=True)
class Layout:
    """What is known of a file besides its cells. A workbook has no `separator`."""

    path: Path
    header_line: int | None
    decimal: str | None
    transpose: bool
    separator: str | None = None
    prose: set[int] = field(default_factory=set)


def table_of(grid: Grid, layout: Layout) -> pd.DataFrame:
    """The named columns and the rows of measurements, indexed by their line."""
    path = layout.path
    if not len(grid):
        raise DataError(f"{path} is empty. Give a file with a header and one line for each row.")
    grid = without_side_notes(grid, path)
    body = Body.of(grid)
    header, line, first = _header(grid, body, layout)
    is_row = np.arange(len(grid)) >= first
    is_row &= ~silent_rows(grid, body, header)
    rows = grid.rows(is_row)
    of_rows = replace(body, numbers=body.numbers[is_row], words=body.words[is_row])
    is_note = note_rows(rows, of_rows, layout.transpose)
    left_out = _shown(rows, np.flatnonzero(is_note))
    # A note directly under the header may be the true header.
    rival = rows.lines[0] if line and is_note[:1].any() and layout.header_line is None else None
    num_left_out, rows = int(is_note.sum()), rows.rows(~is_note)

    header = _with_row_names(header, rows, body)
    _check_lengths(rows, header, line, layout)
    header += [""] * (rows.kinds.shape[1] - len(header))
    is_used = (rows.kinds != EMPTY).any(axis=0)
    places = [place for place in range(len(is_used)) if header[place] or is_used[place]]
    names = {place: header[place] or f"Unnamed: {n}" for n, place in enumerate(places)}
    has_comma = settle_marks(
        rows, [names.get(n, "") for n in range(len(header))], layout.decimal, layout.separator
    )

    summaries = _summaries(rows, body, path)
    left_out |= _shown(rows, summaries)
    if left_out:
        shown = [left_out[number] for number in sorted(left_out)[:_MAX_SHOWN]]
        rest = num_left_out + len(summaries) - len(shown)
        warn(
            f"Lines of {path} that are no measurements were left out: {', '.join(shown)}"
            + (f" and {rest} more." if rest else ".")
            + (
                f" If line {rival} is the header, give {option('header_line', rival)}."
                * bool(rival)
            )
        )
    return typed_frame(rows.rows(~np.isin(np.arange(len(rows)), summaries)), names, has_comma)


def without_saved_index(table: pd.DataFrame) -> pd.DataFrame:
    """Names and dates stay, since they may be a mask's variables or a series' times."""
    while table.shape[1] > 1 and str(table.columns[0]).startswith("Unnamed: 0"):
        if table.iloc[:, 0].dtype != float:
            break
        warn(f"Columns left out: {table.columns[0]!r} (row numbers). Name it to have it used.")
        table = table.iloc[:, 1:]
    return table


def _header(grid: Grid, body: Body, layout: Layout) -> tuple[list[str], int, int]:
    """The names, their line (0 if there is none), and the first row below them."""
    if layout.header_line is None:
        row, is_header = find_header(grid, body, layout.prose, layout.path, layout.transpose)
    elif layout.header_line and layout.header_line not in grid.lines:
        raise DataError(
            f"{layout.path} has nothing on line {layout.header_line}. Give the header's line."
        )
    else:
        row, is_header = int(grid.lines.searchsorted(layout.header_line)), layout.header_line > 0
    if not is_header:
        return [f"x{place}" for place in range(body.width)], 0, row
    names, last = distinct_names(grid, row, body)
    return names, grid.lines[row], last + 1


def _shown(grid: Grid, rows: np.ndarray) -> dict[int, str]:
    return {
        grid.lines[row]: f"{' '.join(grid.row(row)).strip()[:40]!r} (line {grid.lines[row]})"
        for row in rows[:_MAX_SHOWN]
    }


def _with_row_names(header: list[str], rows: Grid, body: Body) -> list[str]:
    """R writes no name above its row names, which are all different."""
    if len(header) != body.width - 1 or (rows.kinds[:, body.width - 1] == EMPTY).all():
        return header
    cells = rows.column(0)
    is_label = pc.utf8_is_decimal(cells).to_numpy(zero_copy_only=False) | (
        rows.kinds[:, 0] < NUMBER
    )
    return ["", *header] if is_label.all() and len(cells.unique()) == len(rows) else header


def _check_lengths(rows: Grid, header: list[str], line: int, layout: Layout) -> None:
    """Refuse a row with cells past the header, and warn of one that is short of cells."""
    path, filled = layout.path, rows.kinds != EMPTY
    model = f"the header on line {line} has" if line else "most rows have"
    for row in np.flatnonzero(filled[:, len(header) :].any(axis=1))[:1]:
        raise DataError(
            f"{path}, line {rows.lines[row]} has {rows.lengths[row]} cells, but {model} "
            f"{len(header)}. Put quotes around cells that hold the separator, or give "
            f"{option('separator')} or {option('header_line')}."
        )
    num_names = max((place + 1 for place, name in enumerate(header) if name), default=0)
    is_short = rows.lengths < num_names
    if layout.separator == " " and len(rows) and is_short.all() and layout.header_line is None:
        raise DataError(
            f"{path}, line {line} has {num_names} words, but no row has more than "
            f"{rows.lengths.max()} cells. Put quotes around names that hold a space, or give "
            f"{option('header_line')}."
        )
    if len(short := np.flatnonzero(is_short)):
        more = f" ({len(short) - 1} more lines are short)" if len(short) > 1 else ""
        warn(
            f"{path}, line {rows.lines[short[0]]} is short: it has {rows.lengths[short[0]]} "
            f"cells, and {model} {num_names}{more}. The last cells were taken for missing. If it "
            "lacks another, its values are in the wrong columns: write NA where the cell belongs."
        )
    # A separator too many in one row fills a column that the others leave empty.
    stray = filled[:, num_names:].any(axis=1)
    if line and stray.any() and 4 * stray.sum() <= len(rows):
        row = int(stray.argmax())
        warn(
            f"Cells of {path} to the right of the last name were left out, first on line "
            f"{rows.lines[row]}. Check that its values are in their columns, or add a name."
        )
        rows.meanings[:, num_names:] = (EMPTY, np.nan, 0, False)


def _summaries(rows: Grid, body: Body, path: Path) -> np.ndarray:
    if not body.numeric.any() or not len(rows):
        return np.zeros(0, int)
    # R's summaries have the labels 25% and 75%.
    is_text = (rows.kinds == TEXT) | ((rows.meanings["unit"] > 0) & ~body.numeric)
    labels: dict[int, str] = {}
    after_gap = np.diff(rows.lines, prepend=rows.lines[0]) > 1
    apart = after_gap & (4 * after_gap.sum() <= len(rows))
    for place in np.flatnonzero(is_text.any(axis=0))[:_LABEL_COLUMNS]:
        own = np.flatnonzero(is_text[:, place])
        cells = rows.column(place, own)
        fits = pc.match_substring_regex(cells, LABEL).to_numpy(zero_copy_only=False)
        labels = dict(zip(own[fits].tolist(), cells.filter(fits).to_pylist(), strict=True)) | labels
        if 2 * len(own) > len(rows):
            apart |= rows.kinds[:, place] == EMPTY
    values = rows.meanings["value"]
    found, doubtful = summary_rows(values[:, body.numeric], labels, apart)
    if doubtful:
        warn(
            f"{path}, line {rows.lines[doubtful[0]]} has the label {labels[doubtful[0]]!r}, "
            "but its numbers do not sum up the rows above, so it was kept as data. Delete it if "
            "it is no measurement."
        )
    return np.array(found, int)
