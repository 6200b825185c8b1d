"""The report's tables."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from slimjax._dag.results.arrows import SURE_DIRECTION, shown_direction
from slimjax._dag.results.fit import DagFit
from slimjax._dag.results.wide import WideDagFit
from slimjax._data.table import Table
from slimjax._factor.results.fit import FactorFit
from slimjax._report.effects import weights_in_words
from slimjax._results.kinds import kinds_frame, limit_words
from slimjax._results.text import as_text

_MOST_ROWS, _MOST_OPEN_ROWS = 1000, 50
_MOST_FOR_PATHS = 100
_LEAST_PROBABILITY = 0.05


@dataclass(frozen=True)
class PageTable:
    """The first column names the row. If it `wraps`, a phone gives that name a line of its own."""

    title: str
    caption: str
    frame: pd.DataFrame
    is_open: bool = True
    wraps: bool = True

    @property
    def numeric(self) -> list[bool]:
        return [place > 0 and kind.kind == "f" for place, kind in enumerate(self.frame.dtypes)]

    @property
    def rows(self) -> Iterator[list[str]]:
        kinds = list(zip(self.frame.columns, self.numeric, strict=True))
        for row in self.frame.head(_MOST_ROWS).itertuples(index=False, name=None):
            yield [
                as_text(cell, name) if is_number else str(cell)
                for cell, (name, is_number) in zip(row, kinds, strict=True)
            ]

    @property
    def num_hidden_rows(self) -> int:
        return max(0, len(self.frame) - _MOST_ROWS)


def dag_tables(dag: DagFit, after_links: Iterable[PageTable]) -> Iterator[PageTable]:
    links = dag._observed_links(_LEAST_PROBABILITY)
    links, is_likely = _link_rows(links), links["probability"] >= 0.5
    weight = "mean slope of the second" if isinstance(dag, WideDagFit) else "change in the second"
    caption = (
        "The probability is that of a link either way, and the direction that of the first acting "
        f"on the second, given the link. An arrow marks a direction of {SURE_DIRECTION} or more. "
        f"If the link runs as written, the weight is the {weight} for one unit of the first, in "
        "the data's units; lower and upper bound its 95 % interval."
    ) + weights_in_words(dag._table)
    yield PageTable("Links", caption, links[is_likely], is_likely.sum() <= _MOST_OPEN_ROWS)
    yield from after_links
    if len(hidden := dag.latent_edges()):
        caption = "A weight is for one standard deviation of the cause, whose sign is arbitrary."
        yield PageTable("Hidden causes", caption, joined(hidden, "link"))
    if not is_likely.all():
        caption = f"Links with a probability from {_LEAST_PROBABILITY} to 0.5."
        yield PageTable("Less likely links", caption, links[~is_likely], False)
    if len(dag._table.names) <= _MOST_FOR_PATHS:
        path = "directed path" + " within one step" * bool(dag._table.lags)
        caption = (
            f"The probability is that of a {path} from the first to the second. The weight is "
            "summed over all such paths, and holds only if there is one."
        ) + weights_in_words(dag._table)
        yield PageTable(
            "Total effects", caption, joined(dag.total_effects(0.5), "path", "to"), False
        )
    if (dag.transforms != "none").any():
        caption = "The scale on which each column was modelled."
        frame = dag.transforms.rename_axis("variable").reset_index()
        yield PageTable("Transforms", caption, frame, is_open=False, wraps=False)


def factor_tables(model: FactorFit) -> Iterator[PageTable]:
    if not model.loadings.shape[1]:
        return
    latent = (
        " For a discrete column it is that of the continuous response behind it; a categorical one "
        "shows its best explained level."
    ) * bool(model._table.kinds.is_discrete.any())
    shares = model.variance_explained
    shares.insert(shares.shape[1], "all factors", shares.sum(axis=1), allow_duplicates=True)
    parts = [
        (
            "Loadings",
            f"The change in a variable for one standard deviation of a factor.{latent}",
            model.loadings,
        ),
        (
            "Probabilities of the loadings",
            "That each is not zero.",
            model.loading_probabilities.round(2),
        ),
        (
            "Variance explained",
            "Each factor's share of a variable's variance. Their sum is its communality.",
            shares.round(2),
        ),
    ]
    if model._kept.correlations is not None:
        correlations = model.factor_correlations.rename_axis("factor").round(2)
        parts.append(("Correlations of the factors", "Posterior means.", correlations))
    if model._table.groups is not None:
        parts.append(("Levels of the groups", "Means, in the data's units.", model.group_levels))
        if model._table.time is None:
            caption = "The probability that a factor is active in a group."
            parts.append(("Factors in the groups", caption, model.factor_activity.round(2)))
    for title, caption, frame in parts:
        is_open = title == "Loadings" and len(frame) <= _MOST_OPEN_ROWS
        yield PageTable(title, caption, frame.reset_index(allow_duplicates=True), is_open, False)


def kind_tables(table: Table) -> Iterator[PageTable]:
    """How each column was modelled, unless all are plainly continuous."""
    frame = kinds_frame(table)[["variable", "kind", "levels"]]
    if (frame["kind"] != "continuous").any():
        kinds = [kind + limit_words(table, position) for position, kind in enumerate(frame["kind"])]
        caption = "How each column was modelled. Ordered levels run from low to high."
        yield PageTable("Kinds of column", caption, frame.assign(kind=kinds), is_open=False)


def comparison_table(comparison: pd.DataFrame) -> PageTable:
    frame = comparison.reset_index().rename(columns=lambda name: name.replace("_", " "))
    frame["log density"] = frame["log density"].map("{:.3f}".format)
    return PageTable(
        "Comparison", "The mean log density of held-out data. Higher is better.", frame
    )


def _link_rows(links: pd.DataFrame) -> pd.DataFrame:
    rows = links.drop(columns=["is_arrow", "form"])
    rows["direction"] = shown_direction(links["direction"])
    return joined(rows, "link", np.where(links["is_arrow"], "→", "—"))


def joined(edges: pd.DataFrame, heading: str, marks: np.ndarray | str = "→") -> pd.DataFrame:
    """With one first column for the source and the target."""
    parts = edges["source"], np.broadcast_to(marks, len(edges)), edges["target"]
    rest = edges.drop(columns=["source", "target"])
    rest.insert(0, heading, [f"{a} {mark} {b}" for a, mark, b in zip(*parts, strict=True)])
    return rest
