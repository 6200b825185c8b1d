"""Find what stands among a table's cells and is no measurement: notes, units and comments."""

from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from slimjax._input.messages import listed, warn
from slimjax._reading.grid import Grid
from slimjax._reading.header import RULE, Body
from slimjax._reading.numerals import CENSORED, EMPTY, NUMBER, TEXT
from slimjax._reading.summaries import names_a_summary
from slimjax._reading.units import are_units

_MAX_HEADER_ROWS, _MAX_STRAY_ROWS, _MAX_SCANT = 20, 8, 2


def without_side_notes(grid: Grid, path: Path) -> Grid:
    """Blank the few cells that an empty column parts from the table, unless they are named."""
    filled, is_number = grid.kinds != EMPTY, grid.kinds >= NUMBER
    edges = np.flatnonzero(np.diff(filled.any(axis=0), prepend=False, append=False))
    blocks = [slice(start, end) for start, end in zip(edges[::2], edges[1::2], strict=True)]
    if len(blocks) < 2 or not is_number.any():
        return grid
    main = max(blocks, key=lambda block: is_number[:, block].sum())
    has_numbers = is_number[:, main].sum(axis=1) > 0
    notes: list[str] = []
    for block in blocks:
        rows = np.flatnonzero(filled[:, block].any(axis=1))
        if block == main or 2 * has_numbers[rows].sum() > has_numbers.sum():
            continue
        cells = [cell for row in rows[:_MAX_HEADER_ROWS] for cell in grid.row(row)[block] if cell]
        head = grid.kinds[: has_numbers.argmax(), block]
        is_named = (head == TEXT).all(axis=1).any()
        below = cells[(head != EMPTY).sum() :]
        # No link could be judged on so few numbers.
        is_scant = 0 < is_number[:, block].sum(axis=0).max() <= _MAX_SCANT < has_numbers.sum() // 3
        if not is_named or is_scant or any(map(names_a_summary, below)):
            notes += cells
            grid.meanings[:, block] = (EMPTY, np.nan, 0, False)
    if notes:
        warn(f"Cells of {path} beside the table were left out: {listed(notes)}.")
    return grid.filled_rows()


def silent_rows(grid: Grid, body: Body, header: list[str]) -> np.ndarray:
    """Mark repeats of the header, and lines that are drawn with dashes."""
    found = np.zeros(len(grid), bool)
    is_wordy = body.words >= max(1, body.numeric.sum() // 2) if body.numeric.any() else ~found
    for row in np.flatnonzero(is_wordy | (body.numbers == 0) & (grid.kinds[:, 0] == TEXT)).tolist():
        cells = grid.row(row)
        found[row] = cells == header or all(RULE.fullmatch(cell) for cell in cells if cell)
    return found


def note_rows(grid: Grid, body: Body, transpose: bool) -> np.ndarray:
    """Mark further lines of the header, comments, headings, footnotes and stray cells."""
    kinds = grid.kinds
    starts_with_text = kinds[:, 0] == TEXT
    is_lone = starts_with_text & (kinds[:, 1:] == EMPTY).all(axis=1) & (body.width > 1)
    has_values = ((kinds >= NUMBER) | (kinds == CENSORED)).any(axis=1)
    is_short = grid.lengths < body.width
    is_note = is_lone | (is_short & ~has_values)

    first_cells = grid.column(0)
    # "% fat" may name a variable.
    signs = "^([#;!]|//)" if transpose else r"^([#;!]|//|%\s*\S*\d)"
    is_comment = pc.match_substring_regex(first_cells, signs).to_numpy(zero_copy_only=False)
    is_comment = is_comment & starts_with_text
    # Labels such as "#12" are on most rows.
    are_labels = not body.numeric[0] and 2 * (is_comment & ~is_note).sum() >= (~is_note).sum()
    found = is_comment & is_note if are_labels else is_comment
    if body.numeric[0]:
        found |= is_lone

    for row in range(min(len(grid), _MAX_HEADER_ROWS)):
        cells = [cell for cell, own in zip(grid.row(row), body.numeric, strict=False) if own]
        is_valued = body.numbers[row] or (kinds[row] == CENSORED).any()
        if body.words[row] and (not is_valued or (row == 0 and are_units(cells))):
            found[row] = True
        elif not found[row]:
            break
    if body.numeric.any():
        # As in "Source: our survey, 2024".
        is_note |= is_short & starts_with_text & body.numeric[0]
        # As in "Mean (SD),4.1 (1.9)".
        for row in np.flatnonzero((body.numbers == 0) & (body.words > 0))[-_MAX_STRAY_ROWS:]:
            is_note[row] |= names_a_summary(grid.row(row)[0])
        is_note |= _stray_rows(grid)
        found |= np.logical_and.accumulate((is_note | found)[::-1])[::-1]
    return found


def _stray_rows(grid: Grid) -> np.ndarray:
    """Mark single cells that an empty line parts from the end of a table which has no such row."""
    is_single = (grid.kinds != EMPTY).sum(axis=1) == 1
    first = int(is_single.argmax()) if len(grid) else 0
    is_apart = first > 0 and grid.lines[first] - grid.lines[first - 1] > 1
    are_few = len(grid) - first <= min(_MAX_STRAY_ROWS, first // 3)
    return is_single & (is_apart and are_few and is_single[first:].all())
