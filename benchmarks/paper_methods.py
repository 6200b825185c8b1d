"""The paper's methods as options of slimjax, and its scores of a graph."""

from dataclasses import replace

import pandas as pd
from fits import found_edges, timed_dag
from harness import Harness
from problems import Edge, Problem, order_is_right, shd
from scipy import stats

from slimjax import Prior

ITS, DEFAULT = "its method", "default"
LINEAR = {"order_search": "factor", "sources": "laplace", "prior": Prior.paper(), "bagging": False}
LINEAR |= {"nonlinear": False, "transform": False, "kinds": "continuous"}
DENSE = LINEAR | {"prior": Prior.paper(dense=True)}
FULL_LOADINGS = DENSE | {
    "prior": replace(Prior.paper(dense=True), loading_density=0.999, loading_density_precision=1e3)
}
CURVED = LINEAR | {"order_search": "exhaustive", "nonlinear": True}


def graph_scores(found: set[Edge], problem: Problem) -> dict[str, float]:
    size, true = problem.data.shape[1], problem.edges
    return {
        "errors": shd(found, true),
        "true positive rate": len(found & true) / len(true) if true else float("nan"),
        "false positive rate": len(found - true) / (size * (size - 1) - len(true)),
        "reversed": len({(b, a) for a, b in found} & true),
    }


def compare_graphs(
    harness: Harness,
    title: str,
    problems: list[Problem],
    methods: dict[str, dict],
    peers: tuple[str, ...],
    with_oracle: bool = False,
) -> None:
    """Mean scores of each method and peer. The oracle picks the best of the ten candidates."""
    rows = []
    for method, options in methods.items():
        for problem in problems:
            dag, _ = timed_dag(problem.data, **options)
            row = {"method": method, **graph_scores(found_edges(dag), problem)}
            row["order right"] = order_is_right(dag.order, problem.edges)
            orders = dag.orders()["order"][:10]
            row["one of ten right"] = any(
                order_is_right(list(own), problem.edges) for own in orders
            )
            rows.append(row | {"AUC": _area_under_curve(dag.edge_probabilities, problem.edges)})
            if with_oracle and method == ITS:
                rows.append({"method": "its oracle", **_best_of(problem, orders, options)})
    for peer in peers:
        found = harness.peer(peer, [problem.data for problem in problems])
        for fit, problem in zip(found, problems, strict=bool(found)):
            rows.append({"method": peer, **graph_scores(fit.edges, problem)})
    show(harness, title, rows)


def show(harness: Harness, title: str, rows: list[dict]) -> None:
    """Report each method's means."""
    methods = pd.DataFrame(rows).set_index("method").astype(float).groupby(level=0, sort=False)
    harness.report(
        *(
            {"problem": title, "method": method, "count": own.count().max(), **own.mean()}
            for method, own in methods
        )
    )


def _best_of(problem: Problem, orders: pd.Series, options: dict) -> dict[str, float]:
    short = options | {"order_search": "joint", "num_chains": 2, "num_samples": 200}
    fits = (timed_dag(problem.data, **short, order=list(order))[0] for order in orders)
    scores = (graph_scores(found_edges(dag), problem) for dag in fits)
    return min(scores, key=lambda score: score["errors"])


def _area_under_curve(probabilities: pd.DataFrame, edges: frozenset[Edge]) -> float:
    pairs = {(a, b): value for (a, b), value in probabilities.stack().items() if a != b}
    true = [pairs.pop(edge) for edge in edges]
    if not true:
        return float("nan")
    return stats.mannwhitneyu(true, list(pairs.values())).statistic / (len(true) * len(pairs))
