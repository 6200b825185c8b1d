"""Find the line that names the columns."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from slimjax._input.messages import option, warn
from slimjax._reading.grid import Grid
from slimjax._reading.numerals import CENSORED, EMPTY, MISSING, NUMBER, TEXT
from slimjax._reading.transposing import names_the_labels
from slimjax._reading.units import are_units

_SAMPLE_LINES = 500
_MAX_TITLE_ROWS = 50
_COUNTED = re.compile(r"(?i)(of|\w+[^\Wsui]s|children|people|(wo)?men|mice)\b")
RULE = re.compile(r"[-=+:|_ ]*[-=_]{3}[-=+:|_ ]*")


@dataclass(frozen=True)
class Body:
    """What a file's later lines say of its table.

    `width` is their usual number of cells, and `numeric` marks the columns of numbers. For each
    row, `numbers` and `words` count such cells in those columns.
    """

    width: int
    numeric: np.ndarray
    numbers: np.ndarray
    words: np.ndarray

    @classmethod
    def of(cls, grid: Grid) -> "Body":
        is_number, is_word = grid.kinds >= NUMBER, (grid.kinds >= TEXT) & (grid.kinds < NUMBER)
        is_word &= grid.kinds != CENSORED
        with_numbers = np.flatnonzero(is_number.any(axis=1))
        sample = (with_numbers if len(with_numbers) else np.arange(len(grid)))[-_SAMPLE_LINES:]
        width = Counter(grid.lengths[sample[::-1]].tolist()).most_common(1)[0][0]
        # The first third of a column's cells may be titles and names.
        held = (is_number | is_word)[-_SAMPLE_LINES:]
        is_late = held & (held.cumsum(axis=0) > held.sum(axis=0) // 3)
        numeric = 2 * (is_late & is_number[-_SAMPLE_LINES:]).sum(axis=0) > is_late.sum(axis=0)
        numeric[width:] = False
        # Above plain numbers, "24 h" is a name.
        units = grid.meanings["unit"]
        is_name = (units > 0) & ~(is_late & (units[-_SAMPLE_LINES:] > 0)).any(axis=0)
        numbers, words = is_number & ~is_name & numeric, (is_word | is_name) & numeric
        return cls(width, numeric, numbers.sum(axis=1), words.sum(axis=1))


def find_header(
    grid: Grid, body: Body, prose: set[int], path: Path, quiet: bool = False
) -> tuple[int, bool]:
    """The row at which the table starts, and whether that row is a header.

    `prose` holds lines that are punctuated like a title. If `quiet`, the table is to be
    transposed, so a first line of numbers is a variable like the others.
    """
    filled = (grid.kinds != EMPTY).sum(axis=1)
    is_data = (body.numbers > 0) & (body.words == 0)
    if body.numeric.sum() > 2:
        # A setting and its value, as in "Rate,100".
        is_data &= (grid.kinds[:, 2:] != EMPTY).any(axis=1) | (grid.kinds[:, 0] >= NUMBER)
    if not is_data.any():
        return int(np.argmax(filled > 1)), True
    first = int(is_data.argmax())
    rows = range(max(0, first - _SAMPLE_LINES), first)
    above = [row for row in rows if _could_name(grid, row, body)]
    if not above:
        above = _names_below_numbers(grid, body, is_data)
    if above:
        return _likeliest(above, grid, body, prose, path), True
    if quiet:
        # Samples may be numbered, as in ",0,1,2" or "gene,101,102".
        corner = grid.row(first)[0]
        return first, not body.numeric[0] and (not corner or names_the_labels(corner))
    numbers = grid.meanings["value"][first, grid.kinds[first] >= NUMBER]
    names = [cell for cell in grid.row(first) if cell[:1].isdecimal()]
    if names == list(map(str, range(len(numbers)))):
        return first, True
    with np.errstate(all="ignore"):
        steps = np.diff(numbers)
        # Years and wavelengths count up evenly.
        is_header = bool(len(steps) and steps[0] > 0 and np.allclose(steps, steps[0]))
    titles = [row for row in rows if filled[row] > 1 and not _is_comment(grid, row)]
    if titles and not is_header:
        return max(titles, key=filled.__getitem__), True
    line = grid.lines[first]
    warn(
        f"{path}, line {line} holds numbers, and was taken for the header. If it is a row of "
        f"data, give {option('header_line', 0)}."
        if is_header
        else f"{path} seems to have no header, so its columns are named x0, x1, ... If line "
        f"{line} names them, give {option('header_line', line)}."
    )
    return first, is_header


def names_on(grid: Grid, row: int, body: Body) -> list[str]:
    """A row's cells as names, without the sign of a comment that NumPy puts before them."""
    cells = grid.row(row)
    if cells[0] in ("#", "%", "//") and len(cells) == body.width + 1:
        return cells[1:]
    if not _is_comment(grid, row):
        return cells
    first = cells[0].lstrip("#/").strip()
    if len(cells) == 1 + (not first) and len(cells) != body.width:
        # The comment need not have the separator of the rows.
        text = first or cells[-1]
        names = re.split(r"\s*[,;]\s*" if re.search("[,;]", text) else r"\s+", text)
        return names if len(names) == body.width else cells
    if not first:
        return cells
    values = grid.meanings["value"][row + 1 :, 0]
    values = values[grid.kinds[row + 1 :, 0] >= NUMBER]
    is_whole = (grid.kinds[row + 1 :, 0] <= NUMBER).all() and (values == values.round()).all()
    # Above counts, "# cells" is the number of cells. NumPy writes all columns in one format.
    is_count = is_whole and len(values) and values.min() >= 0 and cells[0][0] == "#"
    is_uniform = (grid.kinds[row + 1 :] == NUMBER).all() and not _COUNTED.match(first)
    return cells if is_count and not is_uniform else [first, *cells[1:]]


def distinct_names(grid: Grid, row: int, body: Body) -> tuple[list[str], int]:
    """The header's names, joined with those of a second line if only both tell columns apart.

    Also gives the header's last row.
    """
    names = names_on(grid, row, body)
    if _are_distinct(names):
        return names, row
    for other in (row - 1, row + 1):
        if not 0 <= other < len(grid) or abs(grid.lines[other] - grid.lines[row]) != 1:
            continue
        upper, lower = grid.row(min(row, other)), grid.row(max(row, other))
        if len(upper) != len(lower) or (other > row and body.numbers[other]):
            continue
        # A group's name stands above its first column only.
        for place in range(1, len(upper)):
            upper[place] = upper[place] or (lower[place] and upper[place - 1])
        joined = [" ".join(dict.fromkeys(pair)).strip() for pair in zip(upper, lower, strict=True)]
        if _are_distinct(joined):
            return joined, max(row, other)
    return names, row


def _are_distinct(names: list[str]) -> bool:
    return len(set(names) - {""}) == len(names) - names.count("")


def _is_comment(grid: Grid, row: int) -> bool:
    return grid.kinds[row, 0] == TEXT and grid.text[grid.starts[row]].as_py().startswith(
        ("#", "//")
    )


def _could_name(grid: Grid, row: int, body: Body) -> bool:
    names = names_on(grid, row, body)
    if all(RULE.fullmatch(name) for name in names if name):
        return False
    if _is_comment(grid, row) and any(names[grid.lengths[row + 1 :].max() :]):
        return False
    least = max(min(2, body.width - 1), (body.numeric.sum() + 1) // 2, 1)
    # A title is a lone first cell, though a spreadsheet pads its line with separators.
    is_title = body.width > 1 and not any(names[1:])
    return sum(map(bool, names)) >= least and len(names) >= body.width - 1 and not is_title


def _names_below_numbers(grid: Grid, body: Body, is_data: np.ndarray) -> list[int]:
    """A few lines of numbers, such as settings or years, may stand above the header."""
    before = is_data.cumsum()
    is_names = (body.words == body.numeric.sum()) & (3 * before <= before[-1])
    rows = np.flatnonzero(is_names & (before > 0) & (before <= _MAX_TITLE_ROWS))[:_MAX_TITLE_ROWS]
    return [
        row
        for row in rows.tolist()
        if body.words[row] > 1 and _are_distinct(grid.row(row)) and _could_name(grid, row, body)
    ]


def _likeliest(rows: list[int], grid: Grid, body: Body, prose: set[int], path: Path) -> int:
    """The line that gives the most columns of numbers a name of their own."""
    places = np.flatnonzero(body.numeric)
    # A saved index has no name.
    places = places[places > 0] if places.any() else places
    longest = grid.lengths[rows[-1] + 1 :].max(initial=body.width)
    lines, ranks, covers = grid.lines, {}, {}
    for row in rows:
        names = names_on(grid, row, body)
        shift = int(len(names) == body.width - 1)
        cells = ([""] * shift + names + [""] * body.width)[: body.width]
        own = [cells[place] for place in places]
        covers[row] = all(own)
        values = grid.meanings["value"][row, (grid.kinds[row] >= NUMBER) & body.numeric]
        # Numbers that rise can be names. Others are a row of data that has one odd cell.
        are_names = len(values) > 1 and bool((values[1:] > values[:-1]).all())
        num_named = len(set(own) - {"", cells[0] if places.all() else ""})
        num_named -= 0 if are_names else body.numbers[row]
        if np.isin(grid.kinds[row, places], (EMPTY, MISSING, CENSORED)).all():
            num_named = 0
        is_units = covers.get(row - 1, False) and lines[row] - lines[row - 1] == 1
        ranks[row] = (
            not (is_units and are_units(own)),
            not any(names[longest:]),
            num_named,
            -body.numbers[row],
            not _is_comment(grid, row),
            lines[row] not in prose,
            sum(map(bool, names)),
        )
    best = max(ranks.values())
    tied = [row for row in rows if ranks[row] == best]
    # Of equal lines, one before an empty line is a title, and a later one describes the columns.
    is_followed = np.append(np.diff(lines) == 1, False)
    header = next((row for row in tied if is_followed[row]), tied[-1])
    if _is_comment(grid, header):
        return tied[-1]
    rival = tied[0] if header != tied[0] and not is_followed[header] else None
    is_below = header > 0 and is_followed[header - 1] and not _is_comment(grid, header - 1)
    if is_below and (grid.kinds[header - 1] != EMPTY)[1:].any():
        rival = header - 1
    if rival is not None:
        warn(
            f"{path}, line {lines[header]} was taken for the header. If it is line "
            f"{lines[rival]}, give {option('header_line', lines[rival])}."
        )
    return header
