"""The paper's linear workflow: the factor search for an order, with Laplace sources."""

import pandas as pd
from harness import SACHS_ORDER, Harness, found_edges, timed_dag

from slimjax import Prior

METHOD = {"order_search": "factor", "sources": "laplace", "bagging": False}


def dense(harness: Harness) -> None:
    """mean errors on dense, d=10, N=500, heavy noise"""
    suite = harness.problems
    problems = [suite.dense(seed, 10, 500) for seed in harness.seeds(30)]
    peer = harness.peer("DirectLiNGAM", [problem.data for problem in problems])
    rows = []
    for problem, (peer_edges, _) in zip(problems, peer, strict=True):
        dag, _ = timed_dag(problem.data, **METHOD)
        right = [
            suite.order_is_right(list(order), problem.edges) for order in dag.orders()["order"]
        ]
        rows.append(
            {
                "slimjax": suite.shd(found_edges(dag), problem.edges),
                "DirectLiNGAM": suite.shd(peer_edges, problem.edges),
                "selected order right": right[0],
                "a candidate right": any(right),
                "converged": dag.diagnostics().converged,
            }
        )
    print(pd.DataFrame(rows).astype(float).agg(["mean", "sem", "count"]).T.round(2))


def sachs(harness: Harness) -> None:
    """errors against the 20 edges, first 1755 rows, raw values"""
    problem, suite = harness.sachs(), harness.problems
    assert suite.order_is_right(SACHS_ORDER, problem.edges)
    for prior_name, prior in {"default": Prior(), "paper's": Prior.paper()}.items():
        for order_name, order in {"true": SACHS_ORDER, "unknown": None}.items():
            fits = [
                timed_dag(problem.data, order=order, prior=prior, seed=seed, **METHOD)[0]
                for seed in harness.seeds(2)
            ]
            errors = [suite.shd(found_edges(dag), problem.edges) for dag in fits]
            print(f"{prior_name} prior, {order_name} order, by seed: {errors}", flush=True)
    [(edges, _)] = harness.peer("DirectLiNGAM", [problem.data])
    print(f"DirectLiNGAM: {suite.shd(edges, problem.edges)}")


if __name__ == "__main__":
    Harness(__doc__, (dense, sachs)).run()
