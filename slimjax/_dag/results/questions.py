"""Causal questions: what happens if a variable is set, and which one to set next."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from slimjax._dag.results import effects
from slimjax._dag.results.experiments import expected_gains
from slimjax._dag.results.graphs import Graphs, at_least
from slimjax._input.options import require_count, require_seed
from slimjax._results.fit import PREDICTIVE_DRAWS
from slimjax._results.links import where_linked
from slimjax._running.forks import require_own_threads


class Questions(Graphs):
    """Each answer averages over all the graphs."""

    def total_effects(self, threshold: float = 0.0) -> pd.DataFrame:
        """The change in each target when its source is raised by one unit, over all paths.

        The columns are those of `edges()`. `probability` is that of a directed path, and the
        others are given that there is one. Through curved links it is the mean slope over the
        fitted rows; `simulate` shows what a large change does.
        """
        totals, probabilities = self._total_effects()
        return self._links(totals, probabilities, at_least(probabilities, threshold))

    def next_experiments(self) -> pd.DataFrame:
        """Which `variable` to set next, best first.

        `gain` is the expected number of open directions that a large experiment on it would settle:
        those of its own links, and those that then follow. A direction is open if its link has a
        probability of 0.5 or more, and its `direction` is under 0.85. Delayed edges are never open.
        """
        gains = expected_gains(self._pooled(self._included))
        frame = pd.DataFrame({"variable": self._table.names, "gain": gains})
        return frame.sort_values("gain", ascending=False, kind="stable", ignore_index=True)

    def simulate(
        self, num_rows: int, do: Mapping[Any, float] | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """New rows from the posterior predictive. `do={"b": 1.5}` sets a variable from outside."""
        table, do = self._table, dict(do or {})
        require_count("num_rows", num_rows, 1)
        require_seed(seed)
        require_own_threads()
        values = dict(zip(table.positions(do, "do"), do.values(), strict=True))
        for at, value in values.items():
            if table.kinds.labels[at] is not None or table.kinds.is_categorical[at]:
                values[at] = table.number_of(at, value)
            elif not isinstance(value, Real) or not math.isfinite(value):
                raise ValueError(f"do sets {table.names[at]!r} to {value!r}; give a finite number.")
        fixed = {at: (value - table.centre[at]) / table.scale[at] for at, value in values.items()}
        draws = self._some_draws(PREDICTIVE_DRAWS if "family" in self._draws else None)
        rows = table.centre + table.scale * effects.simulate_rows(
            draws, self._sources, num_rows, fixed, seed
        )
        # A transform goes on straight past its column's range, where it could cross zero.
        least = table.known.min().to_numpy()
        is_positive = (self.transforms != "none").to_numpy() & (least > 0)
        rows = np.where(is_positive & (rows <= 0), least / 2, rows)
        rows[:, list(values)] = list(values.values())
        frame = table.labelled(rows)
        for at, value in values.items():
            if table.kinds.labels[at] is None:
                frame.isetitem(at, np.full(num_rows, float(value)))
        return frame

    def _total_effects(self) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the total effects, with NaN where no path runs; and its probability."""
        return where_linked(effects.total_effects(self._pooled(self._edge_draws)))
