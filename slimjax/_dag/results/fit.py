"""The result of `fit_dag`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from slimjax._core.sources import hidden_sources
from slimjax._dag.predictive import dag_row
from slimjax._dag.results import arrows
from slimjax._dag.results.account import Account
from slimjax._dag.results.plots import Plots
from slimjax._dag.results.questions import Questions
from slimjax._results.arviz import Group
from slimjax._results.diagnostics import Diagnostics, diagnose
from slimjax._results.text import counted, render
from slimjax._storage.atomic import FilePath
from slimjax._storage.graphs import write_graph
from slimjax._storage.records import Record

if TYPE_CHECKING:
    from networkx import DiGraph

Quantities = dict[str, tuple[np.ndarray, list[Any]]]
"""What `diagnose` takes."""

_LINKS_IN_SUMMARY = 10


class DagFit(Plots, Questions):
    """A posterior over DAGs. Matrices have sources as rows and targets as columns."""

    _kind = "dag"
    _row_model = dag_row
    _source_axis = "column"

    def to_networkx(self, threshold: float = 0.5) -> "DiGraph":
        """Every variable, with `edges(threshold)` and `latent_edges(threshold)` and their columns.

        A node's `observed` is `"yes"`, or `"no"` for a hidden cause, as DoWhy expects. An edge
        between variables also has a `direction` and its `evidence`, as in `links()`.
        """
        import networkx  # Slow to import, and most fits never need it.

        graph, hidden = networkx.DiGraph(), self.latent_edges(threshold)
        graph.add_nodes_from(hidden["source"], observed="no")
        for name in self._table.names:
            graph.add_node(name, observed="yes")
        edges = self.edges(threshold)
        ends = self._ends(edges)
        edges["direction"] = (
            edges["probability"] / (self._probabilities + self._probabilities.T)[ends]
        )
        edges["evidence"] = self._evidence[ends].tolist()
        for edge in (*edges.to_dict("records"), *hidden.to_dict("records")):
            graph.add_edge(edge.pop("source"), edge.pop("target"), **edge)
        return graph

    def write_graph(self, path: FilePath, threshold: float = 0.5) -> None:
        """Write `to_networkx(threshold)` as GraphML (`.graphml`) or DOT (`.dot`, `.gv`)."""
        write_graph(self.to_networkx(threshold), path)

    def diagnostics(self) -> Diagnostics:
        table, names = self._table, self._table.names
        quantities, warnings = self._checked_quantities(), list(self._warnings)
        if (sampled := self._account.sampled_edges) is not None:
            # Grading adds noise of its own, which could hide that the chains disagree.
            quantities["whether {} -> {} is an edge"] = (sampled, [names, names])
        if self._has_hidden:
            # The noise is left out: a cause with a single target takes an arbitrary share of it.
            hidden = self._by_chain(self._hidden.weights)
            quantities["the hidden edge {} -> {}"] = (hidden, [self._hidden.names, names])
            tagged = hidden_sources(self._sources) is not self._sources
            never_set = table.set_cells.sum(0) == 0
            warnings += self._hidden.warnings(self._selected(0.5), names, never_set, tagged)
        else:
            quantities["the noise of {}"] = (np.log(self._draws["noise_variance"]), [names])
        return diagnose(quantities, warnings, table.findings, self._run_length, self._independent)

    def summary(self) -> str:
        links = self.links()
        kind = "Bagged DAG" if self.bagged else "Coarsened DAG" if self.coarsened else "DAG"
        lines = [
            f"{kind} of {self._describe_data()}: {counted(len(links), 'link')} of probability "
            "0.5 or more."
        ]
        if len(links):
            shown = links.assign(direction=arrows.shown_direction(links["direction"]))
            lines.append(render(shown.head(_LINKS_IN_SUMMARY), index=False))
        if len(links) > _LINKS_IN_SUMMARY:
            lines.append(f"... and {len(links) - _LINKS_IN_SUMMARY} more in links().")
        lines += [*self._kind_lines(), *self._model_lines(), *self._further_lines()]
        return "\n".join([*lines, str(self.diagnostics())])

    def _checked_quantities(self) -> Quantities:
        return {"the edge {} -> {}": (self._edge_draws, [self._table.names] * 2)}

    def _model_lines(self) -> list[str]:
        """Sentences on what the model has beyond straight links."""
        return []

    def _further_lines(self) -> list[str]:
        """What a summary says besides the edges."""
        if len(hidden := self.latent_edges()):
            return ["Hidden causes:", render(hidden, index=False)]
        return ["No hidden cause has two targets of probability 0.5 or more."] * self._has_hidden

    def _intercept(self) -> np.ndarray:
        return super()._intercept() - self._table.centre @ (self._edge_draws * self._units)

    def _model_record(self) -> Record:
        record = {
            "candidates": self._candidates,
            "caveats": self._warnings,
            "run_length": self._run_length,
            "account": self._account._asdict(),
        }
        return record if self._independent else record | {"independent": False}

    @classmethod
    def _arguments_from(cls, record: Record) -> Record:
        renamed = {"warnings" if key == "caveats" else key: value for key, value in record.items()}
        return renamed | {"account": Account(**record.get("account", {}))}

    def _sample_stats(self) -> dict[str, np.ndarray]:
        return {"num_edges": self._included.sum((2, 3))}

    def _posterior(self) -> tuple[Group, dict[str, list[Any]]]:
        weights, names = self._edge_draws, list(map(str, self._table.names))
        posterior = {
            "weights": (weights * self._units, ["source", "target"]),
            "included": (self._included.astype(np.int8), ["source", "target"]),
        }
        coords = {"source": names, "target": names}
        if self._has_hidden:
            hidden = self._by_chain(self._hidden.weights) * self._table.scale
            posterior["latent_weights"] = (hidden, ["cause", "target"])
            coords["cause"] = list(self._hidden.names)
        return posterior, coords
