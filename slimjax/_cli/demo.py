"""Simulated data with a known graph, and a fit set beside it."""

import numpy as np
import pandas as pd

from slimjax import DagFit
from slimjax._results.text import render

_NUM_ROWS = 500
# Causes come first. Each variable has its noise scale, and its parents with their weights.
_EQUATIONS: dict[str, tuple[float, dict[str, float]]] = {
    "rain": (8.0, {}),
    "sun": (2.0, {}),
    "soil_water": (4.0, {"rain": 0.6, "sun": -1.5}),
    "pests": (3.0, {"sun": 1.2}),
    "growth": (2.0, {"soil_water": 0.4, "sun": 0.9}),
    "harvest": (5.0, {"growth": 2.0, "pests": -1.0}),
}


def simulate() -> pd.DataFrame:
    """The same table each time, with Laplace noise and its columns in alphabetical order."""
    generator = np.random.default_rng(0)
    columns: dict[str, np.ndarray] = {}
    for name, (scale, parents) in _EQUATIONS.items():
        signal = sum(weight * columns[parent] for parent, weight in parents.items())
        columns[name] = signal + generator.laplace(50, scale, _NUM_ROWS)
    return pd.DataFrame(columns).sort_index(axis=1)


def true_edges() -> pd.DataFrame:
    rows = [
        (source, target, weight)
        for target, (_, parents) in _EQUATIONS.items()
        for source, weight in parents.items()
    ]
    return pd.DataFrame(rows, columns=["source", "target", "true_weight"])


def beside_truth(dag: DagFit) -> str:
    """Every edge that is true or was found, with a verdict on each."""
    table = true_edges().merge(dag.edges(), how="outer", indicator="verdict")
    words = {"both": "found", "left_only": "missed", "right_only": "false"}
    table["verdict"] = table["verdict"].astype(str).map(words)
    table["true_weight"] = table["true_weight"].fillna(0)
    table["probability"] = [
        dag.edge_probabilities.loc[edge]
        for edge in zip(table["source"], table["target"], strict=True)
    ]
    found, missed, false = ((table["verdict"] == word).sum() for word in words.values())
    return (
        f"A DAG fitted to {_NUM_ROWS} simulated rows, beside the true graph:\n"
        f"{render(table, index=False)}\n"
        f"Found {found} of {found + missed} true edges, and {false} false ones."
    )
