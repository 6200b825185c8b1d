"""From a command's file and the names in its options to the arguments of a fit."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from slimjax import read_table
from slimjax._input.cells import is_missing
from slimjax._input.messages import listed

_READING = ("sheet", "header_line", "separator", "decimal", "encoding")
_NOTHING_SET = ("-", "control", "observational")


def read_data(options: dict[str, Any]) -> pd.DataFrame:
    """Takes the options that it has used out of `options`, and may put `interventions` in."""
    reading = {name: options.pop(name) for name in _READING if name in options}
    data = read_table(options.pop("file"), **reading)
    columns, drop = options.pop("columns", None), options.pop("drop", [])
    _require_columns(data, "--columns", columns or [])
    _require_columns(data, "--drop", drop)
    marks = None
    if (name := options.pop("intervention_column", None)) is not None:
        _require_columns(data, "--intervention-column", [name])
        marks = _marks(data.pop(name), data.columns)
    elif "interventions" in options:
        marks = read_table(options["interventions"])
    if columns is not None:
        wanted = {*columns, options.get("time")}
        drop = [*drop, *(name for name in data if name not in wanted)]
        data = data[[name for name in dict.fromkeys([*columns, *data]) if name in data]]
    if marks is not None:
        options["interventions"] = marks.drop(columns=drop, errors="ignore")
    return data.drop(columns=drop, errors="ignore")


def _require_columns(data: pd.DataFrame, flag: str, names: Iterable[str]) -> None:
    if unknown := [name for name in names if name not in data.columns]:
        raise ValueError(
            f"{flag} names {listed(unknown)}, but the columns are {listed(data.columns)}."
        )


def _marks(cells: pd.Series, names: pd.Index) -> pd.DataFrame:
    marks = pd.DataFrame(False, cells.index, names.unique())
    for cell in cells.dropna().unique():
        text = str(cell).strip()
        if text not in names and (is_missing(text) or text.lower() in _NOTHING_SET):
            continue
        targets = [text] if text in names else re.split(r"\s*[,;+]\s*", text)
        if unknown := [name for name in targets if name not in names]:
            raise ValueError(
                f"Column {cells.name!r}, line {cells.index[cells == cell][0]}: {listed(unknown)}"
                " is not a column. Name what was set, as in a+b, or leave the cell empty."
            )
        marks.loc[(cells == cell).to_numpy(bool, na_value=False), targets] = True
    return marks
