"""From JSON or JSON lines to a frame."""

import json
import re
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from slimjax._input.cells import cell_numbers
from slimjax._input.messages import DataError
from slimjax._reading.limits import OBJECT_CELLS, require_shape, require_within

_START = re.compile(rb'(?:\s*(?://|```)[^\r\n]*+[\r\n])*+\s*+(?=\{\s*"|\[\s*[][{"])')
_INK = re.compile(r"\S")


def json_frame(text: bytes, path: Path) -> pd.DataFrame | None:
    """The table in a JSON text, or None if the text is not JSON."""
    start = _START.match(text)
    if not start:
        return None
    require_within(OBJECT_CELLS, text.count(b",") + text.count(b"\n{"), path)
    # Line breaks stay, so that lines keep their numbers.
    breaks = "\n" * start[0].count(b"\n")
    source = breaks + text[start.end() :].decode().rstrip().removesuffix("```").rstrip()
    decoder = json.JSONDecoder(parse_int=_whole_number)
    values: list[tuple[int, Any]] = []
    position, line = len(breaks), len(breaks) + 1
    while position < len(source):
        if source[position] not in "[{":
            # Such as a line of settings above a CSV table.
            return None if len(values) == 1 and source[position] != "," else _fail(path, line)
        try:
            value, end = decoder.raw_decode(source, position)
        except json.JSONDecodeError as error:
            _fail(path, error.lineno, error.msg)
        except RecursionError:
            _fail(path, line, "It is nested too deeply")
        values.append((line, value))
        end = following.start() if (following := _INK.search(source, end)) else len(source)
        position, line = end, line + source.count("\n", position, end)
    lines, found = zip(*values, strict=True)
    if len(found) == 1:
        return _typed(_of_value(found[0], path))
    frame = _of_rows(list(found), path)
    return _typed(frame.set_axis(pd.Index(lines[len(lines) - len(frame) :], name="line")))


def _whole_number(digits: str) -> float:
    return int(digits) if len(digits) < 19 else float(digits)


def _fail(path: Path, line: int, cause: str = "Text follows the value") -> NoReturn:
    raise DataError(f"{path}, line {line} is not valid JSON: {cause}. Correct it.") from None


def _of_value(value: Any, path: Path) -> pd.DataFrame:
    """The layouts that pandas writes, and a list of records inside an object."""
    if isinstance(value, list):
        return _of_rows(value, path)
    parts = list(value.values())
    if isinstance(value.get("columns"), list) and _are_all(value.get("data"), list):
        return _of_rows([list(map(str, value["columns"])), *value["data"]], path)
    if len(tables := [part for part in parts if _are_all(part, dict)]) == 1:
        return _of_rows(tables[0], path)
    if _are_all(parts, list) and len(set(map(len, parts))) == 1:
        require_shape(len(parts[0]), len(parts), path)
        return pd.DataFrame(value, dtype=object)
    if _are_all(parts, dict):
        frame = _of_rows(parts, path).set_axis(list(value))
        # Rows are numbered, and columns are named.
        has_rows_outside = (
            all(map(str.isdecimal, value)) and not frame.columns.str.isdecimal().all()
        )
        return frame.reset_index(drop=True) if has_rows_outside else frame.T
    raise _no_table(path)


def _of_rows(rows: list[Any], path: Path) -> pd.DataFrame:
    if _are_all(rows, dict):
        records = list(map(_flat, rows))
        names = list(dict.fromkeys(name for record in records for name in record))
    elif _are_all(rows, list) and len(set(map(len, rows))) == 1:
        has_header = _are_all(rows[0], str)
        names = rows[0] if has_header else [f"x{place}" for place in range(len(rows[0]))]
        records = rows[has_header:]
    else:
        raise _no_table(path)
    if not names:
        raise _no_table(path)
    require_within("columns", len(names), path)
    require_within(OBJECT_CELLS, len(records) * len(names), path)
    return pd.DataFrame(records, columns=names, dtype=object)


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """An object inside a record gives columns such as "blood.level"."""
    while dict in map(type, record.values()):
        flat: dict[str, Any] = {}
        for name, value in record.items():
            inner = isinstance(value, dict)
            flat |= {f"{name}.{key}": value[key] for key in value} if inner else {name: value}
        record = flat
    return record


def _are_all(values: Any, kind: type) -> bool:
    return isinstance(values, list) and set(map(type, values)) == {kind}


def _typed(frame: pd.DataFrame) -> pd.DataFrame:
    """Columns of numbers become floats, also where the numbers are in quotes."""
    columns = {}
    for place, (_, column) in enumerate(frame.items()):
        if set(map(type, column.to_numpy())) <= {float, int, type(None)}:
            columns[place] = column.to_numpy().astype(float)
            continue
        numbers, present = cell_numbers(column)
        is_text = (present & numbers.isna()).any() or not present.any()
        columns[place] = column.map(str, na_action="ignore").array if is_text else numbers.array
    return pd.DataFrame(columns, frame.index).set_axis(frame.columns, axis=1)


def _no_table(path: Path) -> DataError:
    return DataError(
        f'{path} is JSON, but not a table. Give a list of records, as in [{{"dose": 1.5}}, ...], '
        "or lists of one length."
    )
