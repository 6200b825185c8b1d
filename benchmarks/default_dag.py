"""`fit_dag` with its defaults, beside its peers: errors, calibration, and real data."""

import pandas as pd
from harness import SACHS_OBSERVATIONAL_ROWS, Harness, report_errors, timed_dag

PEERS = ("DirectLiNGAM", "ICA-LiNGAM", "FLOP")
BANDS = (0.1, 0.4, 0.7, 0.9, 1.0)


def dense(harness: Harness) -> None:
    """d=10, N=500"""
    for noise in ("heavy", "mixed"):
        problems = [harness.problems.dense(seed, 10, 500, noise) for seed in harness.seeds(30)]
        report_errors(harness, noise, problems, PEERS)


def sparse(harness: Harness, size: int = 20, num_rows: int = 200, count: int = 20) -> None:
    """d=20, N=200"""
    problems = [harness.problems.sparse(seed, size, num_rows) for seed in harness.seeds(count)]
    report_errors(harness, "mixed", problems, PEERS)


def sparse_50(harness: Harness) -> None:
    """d=50, N=500"""
    sparse(harness, 50, 500, 5)


def sparse_100(harness: Harness) -> None:
    """d=100, N=1000"""
    sparse(harness, 100, 1000, 2)


def calibration(harness: Harness) -> None:
    """sparse, d=10, N=100: mean probability and share of true edges in each band"""
    for noise in ("mixed", "gaussian"):
        rows = []
        for seed in harness.seeds(50):
            problem = harness.problems.sparse(seed, 10, 100, noise)
            probabilities = timed_dag(problem.data)[0].edge_probabilities.stack()
            rows += [(value, edge in problem.edges) for edge, value in probabilities.items()]
        table = pd.DataFrame(rows, columns=["probability", "true"])
        bands = table.groupby(pd.cut(table["probability"], BANDS).rename(noise), observed=True)
        print(bands.mean().assign(edges=bands.size()).round(2), flush=True)


def real(harness: Harness) -> None:
    """Sachs (first 1755 rows, raw values) and netsim"""
    netsim = harness.problems.Problem(
        harness.table("netsim/data.csv"), harness.true_edges("netsim/edges.csv")
    )
    for name, problem in {"Sachs": harness.sachs(), "netsim": netsim}.items():
        report_errors(harness, name, [problem], PEERS)
        report_errors(harness, f"{name}, not bagged", [problem], bagging=False)


def sachs_conditions(harness: Harness) -> None:
    """each of the other seven conditions by itself, its first 700 rows, raw values"""
    data, edges = harness.table("sachs/sachs.csv")[SACHS_OBSERVATIONAL_ROWS:], harness.sachs().edges
    tables = [rows.drop(columns="condition")[:700] for _, rows in data.groupby("condition")]
    report_errors(
        harness, "Sachs", [harness.problems.Problem(table, edges) for table in tables], PEERS
    )


def sachs_interventions(harness: Harness) -> None:
    """all 7466 rows, raw values; each condition's target counts as set from outside"""
    data = harness.table("sachs/sachs.csv")
    target = data.pop("condition").map(
        harness.table("sachs/conditions.csv").set_index("condition")["target"]
    )
    interventions = pd.DataFrame({name: target == name for name in data})
    problem = harness.problems.Problem(data, harness.sachs().edges)
    report_errors(harness, "Sachs", [problem], interventions=interventions)


if __name__ == "__main__":
    simulated = (dense, sparse, sparse_50, sparse_100, calibration)
    studies = (*simulated, real, sachs_conditions, sachs_interventions)
    Harness(__doc__, studies).run()
