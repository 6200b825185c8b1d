"""The result of `fit_dag`."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from slimjax._core.sites import Draws
from slimjax._core.sources import Sources, hidden_sources
from slimjax._dag.predictive import dag_row
from slimjax._dag.results import arrows, effects
from slimjax._dag.results.account import Account
from slimjax._dag.results.discrete import function_points, function_table
from slimjax._dag.results.evidence import evidence_for, links_of
from slimjax._dag.results.hidden import HiddenCauses
from slimjax._dag.results.orders import best_order
from slimjax._data.table import Table
from slimjax._input.options import require_count, require_seed
from slimjax._results.arviz import Group
from slimjax._results.bands import shape_bands
from slimjax._results.diagnostics import Diagnostics, diagnose
from slimjax._results.fit import PREDICTIVE_DRAWS, Fit
from slimjax._results.links import link_table, quantiles_given_link, where_linked, without_cycles
from slimjax._results.text import counted, render
from slimjax._running.forks import require_own_threads
from slimjax._storage.atomic import FilePath
from slimjax._storage.graphs import write_graph
from slimjax._storage.records import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from networkx import DiGraph

Quantities = dict[str, tuple[np.ndarray, list[Any]]]
"""What `diagnose` takes."""

_LINKS_IN_SUMMARY = 10


class DagFit(Fit):
    """A posterior over DAGs. Matrices have sources as rows and targets as columns."""

    _kind = "dag"
    _row_model = dag_row
    _source_axis = "column"

    def __init__(
        self,
        table: Table,
        draws: Draws,
        sources: Sources,
        candidates: pd.DataFrame,
        warnings: Sequence[str] = (),
        run_length: int | None = None,
        independent: bool = True,
        account: Account | None = None,
    ) -> None:
        """A bagged fit has a `run_length`: its chains are runs on resamples, end to end.

        The chains are not `independent` if they all descend from one start.
        """
        super().__init__(table, draws, sources)
        self._candidates = candidates
        self._warnings = tuple(warnings)
        self._run_length = run_length
        self._independent = independent
        self._account = account or Account()

    @property
    def bagged(self) -> bool:
        """Whether the result is an average over resamples of the rows."""
        return self._run_length is not None

    @property
    def coarsened(self) -> bool:
        """Whether no model fitted, so that the rows count for less and directions are graded."""
        return self._account.effective_rows is not None

    @property
    def transforms(self) -> pd.Series:
        """The scale on which each column was modelled: `"none"`, `"log"` or `"learned"`."""
        return pd.Series(self._account.transforms or "none", self._table.names, name="transform")

    def links(self, threshold: float = 0.5) -> pd.DataFrame:
        """The pairs that are linked, either way, with a probability of at least `threshold`.

        `source` and `target` give the likelier way, and `direction` is its probability given the
        link. `evidence` says what speaks for it: `"knowledge"`, `"experiment"`, `"collider"` (a
        pattern of independences), `"noise"` (the shapes of noise and curves) or `"none"`.
        """
        _require_probability(threshold)
        links = links_of(self._probabilities, self._evidence, self._table.names)
        return links[links["probability"] >= threshold]

    def edges(self, threshold: float = 0.5) -> pd.DataFrame:
        """The edges whose probability is at least `threshold`, most probable first.

        `weight` is the change in the target for one unit of the source. It is the median, and
        `lower` and `upper` bound a 95 % interval, given that the edge exists. With a threshold of
        0.5 or more the edges are acyclic. A curved link's weight is its mean slope over the fitted
        rows, so it can be near zero although the link is strong: see `edge_function`.
        To or from a categorical column it is a size with no sign: the largest difference between
        two levels' effects, or the share of rows that change level.
        """
        return self._links(self._weights_given_edge, self._probabilities, self._selected(threshold))

    def latent_edges(self, threshold: float = 0.5) -> pd.DataFrame:
        """As `edges()`, from the hidden causes that have two or more targets at this threshold.

        `weight` is for one standard deviation of the cause, whose sign is arbitrary.
        """
        _require_probability(threshold)
        return self._hidden.edges(threshold, self._table.names, self._table.scale)

    def total_effects(self, threshold: float = 0.0) -> pd.DataFrame:
        """The change in each target when its source is raised by one unit, over all paths.

        The columns are those of `edges()`. `probability` is that of a directed path, and the
        others are given that there is one. Through curved links it is the mean slope over the
        fitted rows; `simulate` shows what a large change does.
        """
        totals, probabilities = self._total_effects()
        return self._links(totals, probabilities, _at_least(probabilities, threshold))

    def edge_function(self, source: Hashable, target: Hashable) -> pd.DataFrame:
        """What `source` adds to `target`, over its fitted range, given that the edge exists.

        The columns are `x`, the `median`, and `lower` and `upper` for a 95 % band. The function
        averages zero over the fitted rows. It is zero throughout if no draw has the edge. A
        discrete source has a row for each level. For a categorical target the function is in the
        probability of each `level`, which is a further column.
        """
        table = self._table
        cause, effect = table.positions([source, target], "edge_function")
        x = (function_points(table, cause) - table.centre[cause]) / table.scale[cause]
        draws = self._function_draws(cause, effect, x) * table.scale[effect]
        return function_table(table, cause, effect, draws)

    def plot(self, threshold: float = 0.5) -> "Figure":
        """Draw `links(threshold)` in layers, and any hidden causes in dashed boxes.

        A line's strength shows the probability of the link, and its dashes and colour the sign. It
        has an arrowhead only if its `direction` is 0.85 or more. Arrows run from left to right.
        """
        from slimjax._figures.graph import graph_figure

        return graph_figure(
            list(self._table.names), list(self._hidden.names), self._drawn_links(threshold)
        )

    def plot_edge_probabilities(self) -> "Figure":
        """The matrix of `edge_probabilities`, with the variables in `order`."""
        from slimjax._figures.matrices import probability_figure

        order = self._table.positions(self.order, "order")
        return probability_figure(self.edge_probabilities.iloc[order, order])

    def plot_edge_functions(self, threshold: float = 0.5) -> "Figure":
        """A panel for each of `links(threshold)`: its function and band, over a rug of the data.

        A link is taken in its likelier way, and in the other too if that is in `edges(threshold)`.
        """
        links = self._observed_links(threshold)
        other = links.assign(
            source=links["target"],
            target=links["source"],
            direction=1 - links["direction"],
            is_arrow=False,
            form="mixed",
        )
        is_edge = self._selected(threshold)[self._ends(other)]
        return self._function_figure(pd.concat([links, other[is_edge]]).sort_index(kind="stable"))

    def plot_orders(self) -> "Figure":
        """`order`, then the best others of `orders()`: each one's places and its share."""
        from slimjax._figures.matrices import order_figure

        names = self._table.names
        return order_figure(self._candidates, self._best_order, names)

    def plot_shapes(self) -> "Figure":
        """The density of each continuous variable's own noise, with its 95 % band."""
        return self._shape_figure(self._table.names)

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

    @property
    def edge_probabilities(self) -> pd.DataFrame:
        """The posterior probability of each edge."""
        return self._matrix(self._probabilities.copy())

    @property
    def weights(self) -> pd.DataFrame:
        """The weight of each edge of `edges()`, and zero elsewhere."""
        selected = self._selected(0.5)
        medians = np.zeros(selected.shape)
        draws = self._weights_given_edge[:, selected]
        medians[selected] = quantiles_given_link(draws, [0.5])[0]
        return self._matrix(medians * self._units)

    @property
    def order(self) -> list[Hashable]:
        """The best order, causes first. It agrees with `edges()`."""
        return self._table.names[self._best_order].tolist()

    def orders(self) -> pd.DataFrame:
        """Candidate orders, best first, each with its `share` of the draws.

        After the factor search, `score` is what ranked them: the DAG's mean log likelihood, less
        half the logarithm of the number of rows for each edge. After the exhaustive search it is
        the mean log density of the held-out rows, and shares are in proportion to their density.
        """
        names = self._table.names
        named = [tuple(names[list(order)].tolist()) for order in self._candidates["order"]]
        return self._candidates.assign(order=named)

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

    def _shape_figure(self, names: pd.Index, what: str | None = "noise") -> "Figure":
        from slimjax._figures.bands import shape_figure

        names = names[names.isin(self._table.names[~self._table.kinds.is_discrete])]
        shapes = self._pooled(self._draws["source_shape"])[:, self._table.positions(names, "names")]
        return shape_figure(shape_bands(self._sources, shapes, names), what)

    def _function_figure(self, edges: pd.DataFrame) -> "Figure":
        from slimjax._figures.bands import edge_function_figure

        functions = map(self.edge_function, edges["source"], edges["target"])
        edges = edges.assign(direction=arrows.shown_direction(edges["direction"]))
        return edge_function_figure(edges, functions, self._table.known)

    def _signed_edges(self, threshold: float) -> pd.DataFrame:
        """`links()` with the weights of their likelier ways, and the edges from hidden causes.

        `sign` is zero if the weight's interval holds zero.
        """
        links = self.links(threshold)
        ends = self._ends(links)
        draws = self._weights_given_edge[:, *ends]
        weight, lower, upper = quantiles_given_link(draws, [0.5, 0.025, 0.975]) * self._units[ends]
        both = (
            links.assign(weight=weight, lower=lower, upper=upper),
            self.latent_edges(threshold).assign(direction=1.0, evidence="none"),
        )
        edges = pd.concat([both[0], both[1]]) if len(both[1]) else both[0]
        edges["sign"] = (edges["lower"] > 0).astype(int) - (edges["upper"] < 0)
        return edges.sort_values("probability", ascending=False, kind="stable", ignore_index=True)

    def _drawn_links(self, threshold: float) -> pd.DataFrame:
        """`_signed_edges`, with whether each `is_arrow`, and its `form` in place of its sign."""
        links = self._signed_edges(threshold)
        form = links.pop("sign").map({1: "positive", -1: "negative", 0: "mixed"}).astype(str)
        observed = links[links["source"].isin(self._table.names)]
        is_spread = arrows.spread_alone(self._draws, self._probabilities)[self._ends(observed)]
        form[observed.index[is_spread]] = "spread"
        return links.assign(is_arrow=arrows.is_arrow(links["direction"]), form=form)

    def _observed_links(self, threshold: float = 0.5) -> pd.DataFrame:
        """`_drawn_links`, without those from hidden causes."""
        links = self._drawn_links(threshold)
        return links[links["source"].isin(self._table.names)]

    def _ends(self, links: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """An index of these links into a source x target matrix."""
        names = self._table.names
        return names.get_indexer(links["source"]), names.get_indexer(links["target"])

    @property
    def _best_order(self) -> np.ndarray:
        return best_order(np.array(self._candidates["order"].tolist()), self._selected(0.5))

    def _checked_quantities(self) -> Quantities:
        return {"the edge {} -> {}": (self._edge_draws, [self._table.names] * 2)}

    def _total_effects(self) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the total effects, with NaN where no path runs; and its probability."""
        return where_linked(effects.total_effects(self._pooled(self._edge_draws)))

    def _function_draws(self, source: int, target: int, x: np.ndarray) -> np.ndarray:
        """An edge's function as draws that have it x outputs x points, standardised."""
        weights = self._pooled(self._edge_draws)[:, source, target]
        return weights[weights != 0, None, None] * x

    def _model_lines(self) -> list[str]:
        """Sentences on what the model has beyond straight links."""
        return []

    def _further_lines(self) -> list[str]:
        """What a summary says besides the edges."""
        if len(hidden := self.latent_edges()):
            return ["Hidden causes:", render(hidden, index=False)]
        return ["No hidden cause has two targets of probability 0.5 or more."] * self._has_hidden

    @cached_property
    def _probabilities(self) -> np.ndarray:
        return self._included.mean((0, 1))

    @cached_property
    def _included(self) -> np.ndarray:
        """Chains x draws x source x target: the edges, some of which may have no weight."""
        return effects.edges_of(self._draws)

    @property
    def _weights_given_edge(self) -> np.ndarray:
        return self._pooled(np.where(self._included, self._edge_draws, np.nan))

    @cached_property
    def _evidence(self) -> np.ndarray:
        directed, sampled = self._account.directed, self._account.sampled_edges
        return evidence_for(
            self._pooled(self._included if sampled is None else sampled),
            np.zeros_like(self._probabilities, bool) if directed is None else directed,
            self._table.ever_set,
            spreads=not self.coarsened,
        )

    @property
    def _edge_draws(self) -> np.ndarray:
        return self._draws["weights"][:, :, : len(self._table.names)]

    @property
    def _has_hidden(self) -> bool:
        return "hidden_spread" in self._draws

    @cached_property
    def _hidden(self) -> HiddenCauses:
        names = self._table.names
        weights = self._pooled(self._draws["weights"])[:, len(names) :]
        spread = self._pooled(self._draws["hidden_spread"]) if self._has_hidden else weights[..., 0]
        return HiddenCauses.from_draws(weights, spread, names)

    def _links(
        self, draws: np.ndarray, probabilities: np.ndarray, selected: np.ndarray
    ) -> pd.DataFrame:
        names = self._table.names
        return link_table(draws, probabilities, selected, names, names, self._units)

    @property
    def _units(self) -> np.ndarray:
        return self._table.scale / self._table.scale[:, None]

    def _selected(self, threshold: float) -> np.ndarray:
        selected = _at_least(self._probabilities, threshold)
        return without_cycles(self._probabilities, selected) if threshold >= 0.5 else selected

    def _matrix(self, values: np.ndarray) -> pd.DataFrame:
        names = self._table.names
        return pd.DataFrame(values, names.rename("source"), names.rename("target"))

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


def _at_least(probability: np.ndarray, threshold: float) -> np.ndarray:
    _require_probability(threshold)
    return (probability >= threshold) & (probability > 0)


def _require_probability(threshold: float) -> None:
    if not 0 <= threshold <= 1:
        raise ValueError(f"threshold is {threshold}; give a probability from 0 to 1.")
