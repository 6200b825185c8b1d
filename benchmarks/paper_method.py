"""The paper's linear workflow: the factor search for an order, with Laplace sources."""

import numpy as np
import pandas as pd
from harness import Harness, found_edges, timed_dag

from slimjax import Prior
from slimjax._data.table import prepare_table
from slimjax._fitting.dag import plan_dag
from slimjax._fitting.factors import plan_factors
from slimjax._fitting.settings import Settings
from slimjax._fitting.workflow import compare_on_held_out_rows

METHOD = {"order_search": "factor", "sources": "laplace"}
SACHS_ORDER = ["pip3", "plc", "pip2", "pkc", "pka", "raf", "mek", "erk", "akt", "p38", "jnk"]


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


def choice(harness: Harness) -> None:
    """how often fit's comparison picks the right kind of model, d=5"""
    kinds = {"dag": harness.problems.dense, "factors": harness.problems.no_dag}
    for num_rows in (500, 1000):
        right = {
            kind: [_winner(make(seed, 5, num_rows).data) == kind for seed in harness.seeds(50)]
            for kind, make in kinds.items()
        }
        counts = ", ".join(f"{kind} {sum(hits)}/{len(hits)}" for kind, hits in right.items())
        print(f"N={num_rows}: {np.mean(list(right.values())):.0%} ({counts})", flush=True)


def _winner(data: pd.DataFrame) -> str:
    """The first half of `fit`. The second, a refit to every row, does not affect the choice."""
    settings = Settings(METHOD["sources"], 4, None, None, 0, None, False)
    table = prepare_table(data)
    plans = (
        plan_dag(table, METHOD["order_search"], None, settings),
        plan_factors(table, None, settings),
    )
    return compare_on_held_out_rows(table, 0.2, *plans, settings).index[0]


def sachs(harness: Harness) -> None:
    """errors against the 20 edges, first 1755 rows, raw values"""
    problem, suite = harness.sachs(), harness.problems
    assert suite.order_is_right(SACHS_ORDER, problem.edges)
    for prior_name, prior in {"default": Prior(), "paper's": Prior.paper()}.items():
        for order_name, order in {"true": SACHS_ORDER, "unknown": None}.items():
            fits = [
                timed_dag(problem.data, order=order, prior=prior, seed=seed, **METHOD)[0]
                for seed in harness.seeds(3)
            ]
            errors = [suite.shd(found_edges(dag), problem.edges) for dag in fits]
            print(f"{prior_name} prior, {order_name} order, by seed: {errors}", flush=True)
    [(edges, _)] = harness.peer("DirectLiNGAM", [problem.data])
    print(f"DirectLiNGAM: {suite.shd(edges, problem.edges)}")


if __name__ == "__main__":
    Harness(__doc__, {study.__name__: study for study in (dense, choice, sachs)}).run()
