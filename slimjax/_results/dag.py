"""The result of `fit_dag`."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.table import Table
from slimjax._results.arviz import Group
from slimjax._results.diagnostics import Diagnostics, diagnose
from slimjax._results.fit import Fit
from slimjax._results.links import link_table, quantiles_given_link, without_cycles
from slimjax._results.rows import Draws, dag_row
from slimjax._results.text import render
from slimjax.models._sources import Sources

_EDGES_IN_SUMMARY = 10


class DagFit(Fit):
    """A posterior over DAGs. Matrices have sources as rows and targets as columns."""

    _row_model = dag_row
    _source_axis = "variable"

    def __init__(
        self,
        table: Table,
        draws: Draws,
        sources: Sources,
        candidates: pd.DataFrame,
        caveats: Sequence[str] = (),
    ) -> None:
        super().__init__(table, draws, sources)
        self._candidates = candidates
        self._caveats = tuple(caveats)

    def edges(self, threshold: float = 0.5) -> pd.DataFrame:
        """The edges whose probability is at least `threshold`, most probable first.

        `weight` is the change in the target for one unit of the source. It is the median, and
        `lower` and `upper` bound a 95 % interval, given that the edge exists. With a threshold of
        0.5 or more the edges are acyclic.
        """
        weights = self._pooled(self._draws["weights"])
        return link_table(weights, self._selected(threshold), self._table.names, self._table.scale)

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
        """The best order, causes first."""
        return list(self.orders()["order"].iloc[0])

    def orders(self) -> pd.DataFrame:
        """Candidate orders, best first, each with its `share` of the search's visits.

        After the factor search, `score` is what ranked them: the DAG's mean log likelihood, less
        half the logarithm of the number of rows for each edge.
        """
        names = self._table.names
        named = [tuple(names[list(order)]) for order in self._candidates["order"]]
        return self._candidates.assign(order=named)

    def diagnostics(self) -> Diagnostics:
        names = list(self._table.names)
        quantities = {
            "the edge {} -> {}": (self._draws["weights"], [names, names]),
            "the noise of {}": (np.log(self._draws["noise_variance"]), [names]),
        }
        return diagnose(quantities, self._caveats)

    def summary(self) -> str:
        edges = self.edges()
        lines = [f"DAG of {self._describe_data()}: {len(edges)} edges of probability 0.5 or more."]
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

    def _selected(self, threshold: float) -> np.ndarray:
        if not 0 <= threshold <= 1:
            raise ValueError(f"threshold is {threshold}; give a probability from 0 to 1.")
        selected = (self._probabilities >= threshold) & (self._probabilities > 0)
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
