"""The figures of a DAG's result."""

from typing import TYPE_CHECKING

import pandas as pd

from slimjax._dag.results import arrows
from slimjax._dag.results.graphs import Graphs
from slimjax._results.bands import shape_bands

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plots(Graphs):
    """Each method imports its figure, since Matplotlib is slow to import."""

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
