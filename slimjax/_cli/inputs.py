"""From a command's file and the names in its options to the arguments of a fit."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import pandas as pd

from slimjax import read_table
from slimjax._input.cells import is_missing
from slimjax._input.messages import listed, warn
from slimjax._input.missing import Markers, apply_missing
from slimjax._reading.files import read_frame
from slimjax._reading.targets import NOTHING_SET, names_in, read_targets

_READING = ("transpose", "sheet", "header_line", "separator", "decimal", "encoding")
_OF_ROWS = ("time", "groups", "subject")


def read_data(options: dict[str, Any]) -> pd.DataFrame:
    """Takes the options that it has used out of `options`, and puts in what files give."""
    reading = {name: options.pop(name) for name in _READING if name in options}
    markers = _markers(options.pop("missing", []))
    data = read_frame(options.pop("file"), missing=markers.without_codes(), **reading)
    # A code for every column, such as 0, is not meant for the times or the labels.
    of_rows = {flag: options[flag] for flag in _OF_ROWS if flag in options}
    codes = {name: markers.everywhere for name in data if name not in of_rows.values()}
    data = apply_missing(data, codes)
    columns, drop = options.pop("columns", None), options.pop("drop", [])
    _require_columns(data, "--columns", columns or [])
    _require_columns(data, "--drop", drop)
    for flag, name in of_rows.items():
        _require_columns(
            data.drop(columns=drop), f"--{flag}", [name] * (name not in data.index.names)
        )
    marks = None
    if (name := options.pop("intervention_column", None)) is not None:
        _require_columns(data, "--intervention-column", [name])
        marks = _marks(data[name], data.columns.drop(name))
        data = data if name in of_rows.values() else data.drop(columns=name)
        if reading.get("transpose") and (lost := listed(n for n in data if is_missing(n))):
            warn(
                f"In a transposed file, a cell {lost} of row {name!r} is read as missing. If that "
                "variable was set, rename it."
            )
    elif "interventions" in options:
        marks = read_table(options["interventions"], transpose=reading.get("transpose", False))
    if columns is not None:
        wanted = {*columns, *of_rows.values()}
        drop = [*drop, *(name for name in data if name not in wanted)]
        data = data[[name for name in dict.fromkeys([*columns, *data]) if name in data]]
    if "targets" in options:
        targets = read_targets(options["targets"], set(data), options.get("groups", ""))
        options["targets"] = {
            label: [name for name in names if name not in drop] for label, names in targets.items()
        }
    if marks is not None:
        options["interventions"] = marks.drop(columns=drop, errors="ignore")
    return data.drop(columns=drop, errors="ignore")


def _markers(words: Iterable[str]) -> Any:
    """A word such as glucose=0 marks cells of one column, and any other marks those of all."""
    everywhere: list[str] = []
    by_column: dict[str, tuple[str, ...]] = defaultdict(tuple)
    for word in words:
        column, _, marker = word.rpartition("=")
        if column.strip("<>="):
            by_column[column.strip()] += (marker,)
        else:
            everywhere.append(word)
    return Markers(tuple(everywhere), dict(by_column))


def _require_columns(data: pd.DataFrame, flag: str, names: Iterable[str]) -> None:
    if unknown := [name for name in names if name not in data.columns]:
        raise ValueError(
            f"{flag} names {listed(unknown)}, but the columns are {listed(data.columns)}."
        )


def _marks(cells: pd.Series, names: pd.Index) -> pd.DataFrame:
    marks = pd.DataFrame(False, cells.index, names.unique())
    for cell in cells.dropna().unique():
        # A column that holds only names such as 7 was read as numbers.
        text = f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()
        if text in names and text in ("NA", "None", "none", *NOTHING_SET):
            warn(
                f"In column {cells.name!r}, {text!r} was taken to name that variable. Leave the "
                "cell empty where nothing was set."
            )
        if not (targets := names_in(text, names)):
            continue
        if unknown := [name for name in targets if name not in names]:
            row = "line" if cells.index.name == "line" else "row"
            raise ValueError(
                f"Column {cells.name!r}, {row} {cells.index[cells == cell][0]}: {listed(unknown)}"
                " is not a column. Name what was set, as in a+b, or leave the cell empty."
            )
        marks.loc[(cells == cell).to_numpy(bool, na_value=False), targets] = True
    return marks
