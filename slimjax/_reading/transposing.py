"""Turn a table that has a row for each variable."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api import types

from slimjax._input.bounds import is_censored
from slimjax._input.cells import cell_numbers
from slimjax._input.messages import listed, warn
from slimjax._reading.limits import require_within
from slimjax._reading.summaries import names_a_summary, summary_rows

_NAME_OF_IDS = re.compile(
    r"(?i:Unnamed: 0.*|(.*[ _.])?id([ _.].*)?|(entrez|gene|probe|feature|var|variable|name)(id)?)"
    r"|.*[a-z]I[Dd]"
)


def names_the_labels(name: str) -> bool:
    """Whether a column of this name holds the identifiers of variables."""
    return bool(_NAME_OF_IDS.fullmatch(name))


def transposed(frame: pd.DataFrame, path: Path) -> pd.DataFrame:
    """The first column of text, or else of identifiers, names the variables.

    The names of the other columns become the index.
    """
    require_within("columns", len(frame), f"{path}, once transposed,")
    text = [n for n, kind in enumerate(frame.dtypes) if _is_text(kind, frame, n)]
    ids = [n for n, name in enumerate(frame.columns[:2]) if names_the_labels(str(name))]
    labels = list(dict.fromkeys(text + ids))
    if labels:
        cells = frame.iloc[:, labels[0]]
        names = [f"Unnamed: {n}" if pd.isna(cell) else _name(cell) for n, cell in enumerate(cells)]
    elif types.is_numeric_dtype(frame.index):
        names = [f"x{place}" for place in range(len(frame))]
    else:
        names = list(map(str, frame.index))
    if others := listed(frame.columns[labels[1:]]):
        warn(f"Columns of {path} that are no samples were left out: {others}.")
    cells = frame.iloc[:, np.setdiff1d(np.arange(frame.shape[1]), labels)]
    if all(map(types.is_numeric_dtype, cells.dtypes)):
        turned = pd.DataFrame(cells.to_numpy(float, na_value=np.nan).T, cells.columns)
    else:
        columns = {n: _typed(row) for n, row in enumerate(cells.to_numpy(object))}
        turned = pd.DataFrame(columns, range(cells.shape[1])).set_axis(cells.columns)
    return _without_summaries(turned, path).set_axis(names, axis=1)


def _is_text(kind: object, frame: pd.DataFrame, place: int) -> bool:
    if types.is_numeric_dtype(kind):
        return False
    numbers, present = cell_numbers(frame.iloc[:, place])
    num_bounds = sum(is_censored(str(cell)) for cell in frame.iloc[:, place])
    return 2 * (numbers.count() + num_bounds) < present.sum()


def _name(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _typed(cells: np.ndarray) -> np.ndarray:
    numbers, present = cell_numbers(pd.Series(cells, dtype=object))
    return cells if (present & numbers.isna()).any() else numbers.to_numpy()


def _without_summaries(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    labels = {n: str(name) for n, name in enumerate(table.index) if names_a_summary(str(name))}
    values = table.select_dtypes(float).to_numpy(float)
    found, _ = summary_rows(values, labels, np.zeros(len(table), bool))
    if found:
        warn(
            f"Columns of {path} that sum up the others were left out: {listed(table.index[found])}."
        )
    return table.iloc[np.setdiff1d(np.arange(len(table)), found)]
