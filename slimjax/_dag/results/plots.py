"""The figures of a DAG's result."""

from typing import TYPE_CHECKING

import pandas as pd

from slimjax._dag.results import arrows
from slimjax._dag.results.lagged import LaggedEdges
from slimjax._results.bands import shape_bands

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMS = {1: "positive", -1: "negative", 0: "mixed"}


class Plots(LaggedEdges):
    """Each method imports its figure, since Matplotlib is slow to import."""

    def plot(self, threshold: float = 0.5) -> "Figure":
        """Draw `links(threshold)` in layers, and any hidden causes in dashed boxes.

        A line's strength shows the probability of the link, and its dashes and colour the sign. It
        has an arrowhead only if its `direction` is 0.85 or more. Arrows run from left to right,
        unless lagged edges close a loop. Those have their lags written on them, and a box has the
        lags of its variable's own past.
        """
        from slimjax._figures.graph import graph_figure

        return graph_figure(
            list(self._table.names), list(self._hidden.names), self._graph_links(threshold)
        )

    def plot_unrolled(self, threshold: float = 0.5) -> "Figure":
        """The lagged graph unrolled in time: the edges into one step, from it and earlier ones."""
        from slimjax._figures.unrolled import unrolled_figure

        self._require_lags("graph over time")
        links = _joined(self._drawn_links(threshold).assign(lag=0), self._drawn_lags(threshold))
        names = self._table.names[self._best_order]
        return unrolled_figure(list(names), list(self._hidden.names), links)

    def plot_edge_probabilities(self) -> "Figure":
        """The matrix of `edge_probabilities`, with the variables in `order`."""
        from slimjax._figures.matrices import probability_figure

        order = self._table.positions(self.order, "order")
        return probability_figure(self.edge_probabilities.iloc[order, order])

    def plot_edge_functions(self, threshold: float = 0.5) -> "Figure":
        """A panel for each of `links(threshold)`: its function and band, over a rug of the data.

        A link is taken in its likelier way, and in the other too if that is in `edges(threshold)`.
        `lagged_edges(threshold)` follow.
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
        edges = pd.concat([links, other[is_edge]]).sort_index(kind="stable")
        if len(lagged := self._drawn_lags(threshold)):
            edges = pd.concat([edges.assign(lag=0), lagged]) if len(edges) else lagged
        return self._function_figure(edges)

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

        edges = edges if "lag" in edges else edges.assign(lag=0)
        functions = map(self.edge_function, edges["source"], edges["target"], edges["lag"])
        edges = edges.assign(direction=arrows.shown_direction(edges["direction"]))
        return edge_function_figure(edges, functions, self._table.known)

    def _drawn_links(self, threshold: float) -> pd.DataFrame:
        """`_signed_edges`, with whether each `is_arrow`, and its `form` in place of its sign."""
        links = self._signed_edges(threshold)
        form = links.pop("sign").map(_FORMS).astype(str)
        observed = links[links["source"].isin(self._table.names)]
        is_spread = arrows.spread_alone(self._draws, self._probabilities)[self._ends(observed)]
        form[observed.index[is_spread]] = "spread"
        return links.assign(is_arrow=arrows.is_arrow(links["direction"]), form=form)

    def _drawn_lags(self, threshold: float) -> pd.DataFrame:
        """`lagged_edges` in the form of `_drawn_links`."""
        edges, probabilities = self._signed_lags(threshold), self._lagged_included.mean((0, 1))
        is_spread = self._by_lag(arrows.spread_alone(self._draws, probabilities, is_lagged=True))
        form = edges.pop("sign").map(_FORMS).astype(str)
        form[is_spread[edges["lag"].to_numpy() - 1, *self._ends(edges)]] = "spread"
        return edges.assign(direction=1.0, is_arrow=True, form=form)

    def _graph_links(self, threshold: float) -> pd.DataFrame:
        """`_drawn_links`, and one arrow for each pair with lagged edges, with its `lags` in words.

        That arrow has the probability of its likeliest lag.
        """
        links = self._drawn_links(threshold)
        if (lagged := self._drawn_lags(threshold)).empty:
            return links
        source, target = self._ends(lagged)
        pairs = lagged.groupby(source * len(self._table.names) + target)
        merged = lagged.assign(
            lags=pairs["lag"].transform(lambda own: ", ".join(map(str, sorted(own)))),
            form=lagged["form"].where(pairs["form"].transform("nunique") == 1, "mixed"),
        )
        return _joined(links.assign(lags=""), merged[pairs.cumcount() == 0])

    def _observed_links(self, threshold: float = 0.5) -> pd.DataFrame:
        """`_drawn_links`, without those from hidden causes."""
        links = self._drawn_links(threshold)
        return links[links["source"].isin(self._table.names)]


def _joined(instant: pd.DataFrame, lagged: pd.DataFrame) -> pd.DataFrame:
    links = pd.concat([own for own in (instant, lagged) if len(own)] or [instant])
    return links.sort_values("probability", ascending=False, kind="stable", ignore_index=True)
