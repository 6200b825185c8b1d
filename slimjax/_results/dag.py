"""The result of `fit_dag`."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.options import require_count, require_seed
from slimjax._data.table import Table
from slimjax._results import effects
from slimjax._results.arviz import Group
from slimjax._results.diagnostics import Diagnostics, diagnose
from slimjax._results.fit import Fit
from slimjax._results.links import link_table, quantiles_given_link, without_cycles
from slimjax._results.orders import best_order
from slimjax._results.rows import dag_row
from slimjax._results.text import render
from slimjax.models._sites import Draws
from slimjax.models._sources import Sources

_EDGES_IN_SUMMARY = 10


class DagFit(Fit):
    """A posterior over DAGs. Matrices have sources as rows and targets as columns."""

    _row_model = dag_row
    _source_axis = "column"

    def __init__(
        self,
        table: Table,
        draws: Draws,
        sources: Sources,
        candidates: pd.DataFrame,
        caveats: Sequence[str] = (),
        run_length: int | None = None,
    ) -> None:
        """A bagged fit has a `run_length`: its chains are runs on resamples, end to end."""
        super().__init__(table, draws, sources)
        self._candidates = candidates
        self._caveats = tuple(caveats)
        self._run_length = run_length

    @property
    def bagged(self) -> bool:
        """Whether the result is an average over resamples of the rows."""
        return self._run_length is not None

    def edges(self, threshold: float = 0.5) -> pd.DataFrame:
        """The edges whose probability is at least `threshold`, most probable first.

        `weight` is the change in the target for one unit of the source. It is the median, and
        `lower` and `upper` bound a 95 % interval, given that the edge exists. With a threshold of
        0.5 or more the edges are acyclic.
        """
        weights = self._pooled(self._draws["weights"])
        return link_table(weights, self._selected(threshold), self._table.names, self._table.scale)

    def total_effects(self, threshold: float = 0.0) -> pd.DataFrame:
        """The change in each target when its source is raised by one unit, over all paths.

        The columns are those of `edges()`. `probability` is that of a directed path, and the
        others are given that there is one.
        """
        totals = effects.total_effects(self._pooled(self._draws["weights"]))
        selected = _at_least((totals != 0).mean(0), threshold)
        return link_table(totals, selected, self._table.names, self._table.scale)

    def simulate(
        self, num_rows: int, do: Mapping[Any, float] | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """New rows from the posterior predictive. `do={"b": 1.5}` sets a variable from outside."""
        table, do = self._table, dict(do or {})
        require_count("num_rows", num_rows, 1)
        require_seed(seed)
        for name, value in do.items():
            if not isinstance(value, Real) or not math.isfinite(value):
                raise ValueError(f"do sets {name!r} to {value!r}; give a finite number.")
        values = dict(zip(table.positions(do, "do"), do.values(), strict=True))
        fixed = {at: (value - table.centre[at]) / table.scale[at] for at, value in values.items()}
        draws = {name: self._pooled(values) for name, values in self._draws.items()}
        rows = table.centre + table.scale * effects.simulate_rows(
            draws, self._sources, num_rows, fixed, seed
        )
        rows[:, list(values)] = list(values.values())
        return pd.DataFrame(rows, columns=table.names)

    @property
    def edge_probabilities(self) -> pd.DataFrame:
        """The posterior probability of each edge."""
        return self._matrix(self._probabilities.copy())

    @property
    def weights(self) -> pd.DataFrame:
        """The weight of each edge of `edges()`, and zero elsewhere."""
        selected = self._selected(0.5)
        medians = np.zeros(selected.shape)
        draws = self._pooled(self._draws["weights"])[:, selected]
        medians[selected] = quantiles_given_link(draws, [0.5])[0]
        return self._matrix(medians * self._units)

    @property
    def order(self) -> list[Hashable]:
        """The best order, causes first. It agrees with `edges()`."""
        order = best_order(np.array(self._candidates["order"].tolist()), self._selected(0.5))
        return self._table.names[order].tolist()

    def orders(self) -> pd.DataFrame:
        """Candidate orders, best first, each with its `share` of the draws.

        After the factor search, `score` is what ranked them: the DAG's mean log likelihood, less
        half the logarithm of the number of rows for each edge.
        """
        names = self._table.names
        named = [tuple(names[list(order)].tolist()) for order in self._candidates["order"]]
        return self._candidates.assign(order=named)

    def diagnostics(self) -> Diagnostics:
        names, weights = self._table.names, self._draws["weights"]
        quantities = {
            "the edge {} -> {}": (self._within_runs(weights), [names, names]),
            "the noise of {}": (self._within_runs(np.log(self._draws["noise_variance"])), [names]),
        }
        return diagnose(quantities, self._caveats)

    def summary(self) -> str:
        edges = self.edges()
        kind = "Bagged DAG" if self.bagged else "DAG"
        lines = [
            f"{kind} of {self._describe_data()}: {len(edges)} edges of probability 0.5 or more."
        ]
        if len(edges):
            lines.append(render(edges.head(_EDGES_IN_SUMMARY), index=False))
        if len(edges) > _EDGES_IN_SUMMARY:
            lines.append(f"... and {len(edges) - _EDGES_IN_SUMMARY} more in edges().")
        return "\n".join([*lines, str(self.diagnostics())])

    @cached_property
    def _probabilities(self) -> np.ndarray:
        return (self._draws["weights"] != 0).mean((0, 1))

    @property
    def _units(self) -> np.ndarray:
        return self._table.scale / self._table.scale[:, None]

    def _within_runs(self, values: np.ndarray) -> np.ndarray:
        """Resamples are meant to differ, so only a run's own drift counts against convergence."""
        if self._run_length is None:
            return values
        whole = values[:, : values.shape[1] // self._run_length * self._run_length]
        runs = whole.reshape(-1, self._run_length, *values.shape[2:])
        return runs - runs.mean(1, keepdims=True)

    def _selected(self, threshold: float) -> np.ndarray:
        selected = _at_least(self._probabilities, threshold)
        return without_cycles(self._probabilities, selected) if threshold >= 0.5 else selected

    def _matrix(self, values: np.ndarray) -> pd.DataFrame:
        names = self._table.names
        return pd.DataFrame(values, names.rename("source"), names.rename("target"))

    def _intercept(self) -> np.ndarray:
        return super()._intercept() - self._table.centre @ (self._draws["weights"] * self._units)

    def _posterior(self) -> tuple[Group, dict[str, list[Any]]]:
        weights, names = self._draws["weights"], list(map(str, self._table.names))
        posterior = {
            "weights": (weights * self._units, ["source", "target"]),
            "included": ((weights != 0).astype(np.int8), ["source", "target"]),
        }
        return posterior, {"source": names, "target": names}


def _at_least(probability: np.ndarray, threshold: float) -> np.ndarray:
    if not 0 <= threshold <= 1:
        raise ValueError(f"threshold is {threshold}; give a probability from 0 to 1.")
    return (probability >= threshold) & (probability > 0)
