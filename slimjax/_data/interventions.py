"""Line up the user's marks of intervention with the data's cells."""

from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.frames import as_frame, is_array
from slimjax._input.cells import cell_numbers
from slimjax._input.messages import listed


def marks_frame(interventions: Any, data: pd.DataFrame) -> pd.DataFrame:
    """The option as a frame. An array of the data's shape gets the data's labels."""
    marks = as_frame(interventions)
    if is_array(interventions) and marks.shape == data.shape:
        return marks.set_axis(data.columns, axis=1).set_axis(data.index)
    return marks


def columns_ever_set(marks: pd.DataFrame) -> list[str]:
    return [str(name) for name, column in marks.items() if _truth_values(name, column).any()]


def intervened_cells(marks: pd.DataFrame, data: pd.DataFrame, names: pd.Index) -> np.ndarray:
    """Rows of `data` x `names`. A column that `marks` lacks was never set from outside."""
    if len(marks) != len(data):
        raise ValueError(
            f"interventions has {len(marks)} rows and the data have {len(data)}; "
            "give one row of True and False for each row of data."
        )
    if marks.index.is_unique and data.index.is_unique and marks.index.isin(data.index).all():
        marks = marks.loc[data.index]
    by_name = {str(name): _truth_values(name, column) for name, column in marks.items()}
    in_data, in_use = set(map(str, data.columns)), list(map(str, names))
    unknown = [n for n, set_ in by_name.items() if n not in (in_use if set_.any() else in_data)]
    if unknown:
        raise ValueError(
            f"interventions names {listed(unknown)}, but the columns in use are {listed(in_use)}."
        )
    return np.column_stack([by_name.get(name, np.zeros(len(data), bool)) for name in in_use])


def _truth_values(name: Any, column: pd.Series) -> np.ndarray:
    numbers, present = cell_numbers(column)
    odd = column[(present & ~numbers.isin([0, 1])).to_numpy()]
    if len(odd):
        raise ValueError(
            f"interventions holds {str(odd.iloc[0])!r} in column {str(name)!r}; give True where a "
            "value was set from outside and False elsewhere."
        )
    return (numbers == 1).to_numpy()
