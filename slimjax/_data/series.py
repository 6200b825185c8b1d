"""Where each row of a table stands in time: its subject, its run and its step."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from slimjax._data.grid import Grid

INSERTED = -1
"""The `position` of a row that stands in a gap, and is none of the user's."""

_PER_ROW = ("subject", "run", "step", "is_initial", "position", "time")


class Series(NamedTuple):
    """The rows of a table with lags or subjects. The names are part of the file format.

    With lags, rows are sorted by subject and step, and the steps of a run follow without a gap.
    With `lags` 0 they stay in the user's order, and each subject is one run.

    Attributes
    ----------
    labels, subject
        The subjects, and each row's place among them. If none were given, the one label is None.
    run, step
        Each row's unbroken stretch, and its whole number of steps on the grid that all share.
    is_initial
        The first `lags` rows of each run. They have no density, but act on later rows.
    position
        The row's number in the user's data, or `INSERTED`.
    time, grid
        Each row's time as a number, and what such numbers mean. None if no times were given.
    column
        Where new data keep their subjects, if anywhere.
    basis
        The trend and seasons that the fit models, if any.
    """

    lags: int
    labels: tuple[Hashable, ...]
    subject: np.ndarray
    run: np.ndarray
    step: np.ndarray
    is_initial: np.ndarray
    position: np.ndarray
    time: np.ndarray | None = None
    grid: Grid | None = None
    column: Hashable | None = None
    basis: dict[str, np.ndarray] | None = None

    @property
    def has_subjects(self) -> bool:
        return len(self.labels) > 1

    @property
    def is_inserted(self) -> np.ndarray:
        return self.position == INSERTED

    @property
    def user_rows(self) -> np.ndarray:
        """The rows that the user gave, in the user's order."""
        own = np.flatnonzero(~self.is_inserted)
        return own[np.argsort(self.position[own], kind="stable")]

    def rows(self, positions: np.ndarray) -> "Series":
        """Some rows. Each stays initial or not, even if its past is not among them."""
        parts = {name: getattr(self, name) for name in _PER_ROW}
        return self._replace(**{n: own[positions] for n, own in parts.items() if own is not None})

    def previous(self) -> np.ndarray:
        """Rows x lags: the row that is 1, 2, ... steps earlier in the same run, or -1."""
        steps = self.step - self.step.min(initial=0)
        keys = self.run * (steps.max(initial=0) + self.lags + 1) + steps
        order, wanted = np.argsort(keys, kind="stable"), keys[:, None] - np.arange(1, self.lags + 1)
        found = order[np.searchsorted(keys, wanted, sorter=order)]
        return np.where(keys[found] == wanted, found, -1)

    def last_rows(self, subject: int = 0) -> np.ndarray:
        """A subject's last row, the one before, and so on for `lags`; -1 before its last run."""
        last = np.flatnonzero(self.subject == subject)[-1]
        return np.append(last, self.previous()[last])[: self.lags]

    def times(self) -> pd.Index:
        """Each row's time as the user knows it, or its step if no times were given."""
        if self.grid is None or self.time is None:
            return pd.Index(self.step, name="step")
        return self.grid.labels(self.time)

    def future_steps(self, count: int, subject: int = 0) -> np.ndarray:
        """The `count` steps that follow a subject's last row."""
        return self.step[self.subject == subject][-1] + np.arange(1, count + 1)

    def future_times(self, count: int, subject: int = 0) -> pd.Index:
        """The labels of those steps, which go on from `times`."""
        if self.grid is None or self.time is None:
            return pd.Index(self.future_steps(count, subject), name="step")
        return self.grid.after(self.time[self.subject == subject][-1], np.arange(1, count + 1))
