"""Read a file that says which variables each group's treatment aims at."""

import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from slimjax._input.cells import cell_number, is_missing
from slimjax._input.messages import DataError, listed, warn
from slimjax._reading.delimited import split_lines
from slimjax._reading.encodings import as_utf8
from slimjax._reading.formats import WORKBOOKS
from slimjax._reading.grid import build_grid
from slimjax._reading.unpacking import content
from slimjax._reading.workbooks import sheet_grid

NOTHING_SET = ("-", "control", "observational")
"""Words that stand where a variable's name would, and name none."""

_TARGET_HEADING = re.compile(r"(targets?|variables?)([ _.-]?(\d+|genes?|names?|variables?))?")
_GROUP_HEADINGS = ("group", "groups", "condition", "treatment", "batch", "environment", "label")

Rows = list[list[Any]]


def read_targets(path: Path, variables: Collection[str], column: str = "") -> dict[str, list[str]]:
    """Each group's targets, from a table with a row for each, or from a JSON object.

    The groups are under the name that their `column` has in the data, or a like one, or else come
    first. The targets are under "target", or else second, or are marked by 1 under their names.
    """
    targets: dict[str, list[str]] = {}
    for label, cells in _pairs(_rows(path.expanduser()), variables, column, path):
        names = [name for cell in cells for name in _names(cell, variables)]
        if names and not _text(label):
            raise DataError(f"{path} has the target {listed(names)} with no group. Fill it in.")
        if names:
            targets[_text(label)] = list(dict.fromkeys([*targets.get(_text(label), ()), *names]))
    if not targets:
        warn(f"{path} names no target, so the fit has none. Put them in a column named target.")
    return targets


def names_in(text: str, variables: Collection[str]) -> list[str]:
    """The names in a cell such as "a+b"."""
    if text in variables:
        return [text]
    if is_missing(text) or text.lower() in NOTHING_SET:
        return []
    return [name for name in re.split(r"\s*[,;+|]\s*", text) if name]


def _rows(path: Path) -> Rows:
    raw = content(path)
    if raw.startswith(WORKBOOKS):
        grid = sheet_grid(raw, None, set(), path)
    else:
        raw = as_utf8(raw, None, path)
        if re.match(rb'\s*(\{\s*["}]|\[\s*[][{])', raw):
            return _json_rows(raw, path)
        grid = build_grid(split_lines(raw, None, path)[0], set(), path)
    return [grid.row(position) for position in range(len(grid))]


def _json_rows(raw: bytes, path: Path) -> Rows:
    try:
        value = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not valid JSON: {error}. Correct it.") from None
    if isinstance(value, dict):
        return [["group", "target"], *map(list, value.items())]
    if all(isinstance(record, dict) for record in value):
        keys = list(dict.fromkeys(key for record in value for key in record))
        return [keys, *([record.get(key) for key in keys] for record in value)]
    return [row if isinstance(row, list) else [row] for row in value]


def _pairs(
    rows: Rows, variables: Collection[str], column: str, path: Path
) -> list[tuple[Any, list[Any]]]:
    """Each row's group, and its cells that hold targets."""
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    filled = [place for place in range(width) if any(_text(row[place]) for row in rows)]
    if len(filled) < 2:
        raise DataError(
            f"{path} needs two columns, group and target, with a row for each treatment; or a JSON "
            'object such as {"drug A": ["mek"]}.'
        )
    rows = [[row[place] for place in filled] for row in rows]
    for number, header in enumerate(rows):
        if found := _named_places(header, column):
            group, places = found
            body = [row for row in rows[number + 1 :] if row != header]
            return [(row[group], [row[place] for place in places]) for row in body]
    header, *body = rows
    marks = {_text(cell).removesuffix(".0") for row in body for cell in row[1:]}
    if body and marks <= {"", "0", "1"} and all(_text(name) in variables for name in header[1:]):
        return [(row[0], _marked(header[1:], row[1:])) for row in body]
    has_header = any(name not in variables for name in _names(header[1], variables))
    return [(row[0], [row[1]]) for row in (body if has_header else rows)]


def _named_places(header: list[Any], column: str) -> tuple[int, list[int]] | None:
    """The places of the groups and of the targets, if this row names the latter."""
    headings = [_text(cell).lower() for cell in header]
    places = [place for place, own in enumerate(headings) if _TARGET_HEADING.fullmatch(own)]
    others = [own for place, own in enumerate(headings) if own and place not in places]
    if not (places and others):
        return None
    name = next((own for own in (column.lower(), *_GROUP_HEADINGS) if own in others), others[0])
    return headings.index(name), places


def _marked(names: list[Any], marks: list[Any]) -> list[Any]:
    return [name for name, mark in zip(names, marks, strict=True) if cell_number(_text(mark)) == 1]


def _names(cell: Any, variables: Collection[str]) -> list[str]:
    if isinstance(cell, list):
        return [name for part in cell for name in _names(part, variables)]
    return names_in(_text(cell), variables)


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()
