"""The group of each row, and the variables that each group's treatment aims at."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

UNKNOWN = -1
"""The code of a new row whose group is not given, or was not fitted."""


class Groups(NamedTuple):
    """`codes` numbers each row's place in `labels`. The names are part of the file format.

    The first label is the reference. `aimed` is groups x variables. `column` is where new data keep
    their groups, if anywhere.
    """

    labels: tuple[Hashable, ...]
    codes: np.ndarray
    aimed: np.ndarray
    column: Hashable | None = None

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes[self.codes != UNKNOWN], minlength=len(self.labels))

    def rows(self, positions: np.ndarray) -> "Groups":
        return self._replace(codes=self.codes[positions])


def take_groups(frame: pd.DataFrame, groups: Any) -> tuple[pd.DataFrame, Groups]:
    """The data without their group column, and the groups, which aim at nothing yet."""
    column = groups if np.ndim(groups) == 0 else None
    codes, labels = pd.factorize(np.asarray(groups if column is None else frame[column]))
    rest = frame if column is None else frame.drop(columns=column)
    return rest, Groups(tuple(labels.tolist()), codes, np.zeros((len(labels), 0), bool), column)
