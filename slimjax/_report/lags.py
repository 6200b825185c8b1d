"""What a DAG's page says of delayed effects."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from slimjax._dag.results.fit import DagFit
from slimjax._data.table import Table
from slimjax._report.effects import effect_in_words
from slimjax._report.findings import Finding
from slimjax._report.tables import PageTable, joined
from slimjax._results.text import counted, some

_EDGES_TOLD, _MOST_OPEN_ROWS = 5, 50


def lag_findings(dag: DagFit) -> list[Finding]:
    if not dag._table.lags:
        return []
    edges = dag._drawn_lags(0.5)
    is_own = (edges["source"] == edges["target"]).to_numpy(bool)
    others, own = edges[~is_own], list(map(str, edges["source"][is_own].unique()))
    if others.empty:
        findings = [Finding("No variable is likely to act on another with a delay.")]
    else:
        size = others["weight"].abs() / dag._units[dag._ends(others)]
        clearest = others.iloc[np.lexsort((-size, -others["probability"].round(1)))]
        sentence = f"The fit has {counted(len(others), 'delayed effect')} between variables"
        sentence += ". The clearest:" if len(others) > _EDGES_TOLD else ":"
        told = clearest.head(_EDGES_TOLD).itertuples()
        findings = [Finding(sentence, tuple(_lag_in_words(dag, edge) for edge in told))]
    if len(own) == len(dag._table.names):
        return [*findings, Finding("Every variable depends on its own past.")]
    return findings + [Finding(f"A variable's own past matters for {some(own)}.")] * bool(own)


def lag_tables(dag: DagFit) -> Iterator[PageTable]:
    if len(edges := dag.lagged_edges()):
        caption = (
            f"The lag counts steps.{step_in_words(dag._table)} If the edge exists, the weight is "
            "the change in the second for one unit of the first that many steps earlier; lower and "
            "upper bound its 95 % interval."
        )
        frame = joined(edges.astype({"lag": float}), "edge")
        yield PageTable("Lagged edges", caption, frame, len(frame) <= _MOST_OPEN_ROWS)


def step_in_words(table: Table) -> str:
    grid = None if table.series is None else table.series.grid
    return "" if grid is None else f" A step is {grid.words}."


def _lag_in_words(dag: DagFit, edge: Any) -> str:
    claim = effect_in_words(dag._table, edge, not dag._terms.is_linear)
    return (
        f"{claim}, {counted(int(edge.lag), 'step')} later. The edge has a probability of "
        f"{edge.probability:.2f}."
    )
