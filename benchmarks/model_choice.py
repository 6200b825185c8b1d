"""How often `fit` picks the right kind of model: `dense` DAGs against `no_dag` mixtures, d=5."""

import pandas as pd
from harness import Harness

from slimjax._data.table import prepare_table
from slimjax._fitting.dag_plan import plan_dag
from slimjax._fitting.factors import plan_factors
from slimjax._fitting.settings import Settings
from slimjax._fitting.workflow import compare_on_held_out_data


def lead_of_dag(data: pd.DataFrame) -> float:
    """The first half of `fit`, with its defaults. The second only refits to every row."""
    settings = Settings("auto", 4, None, None, 0, None, False)
    table = prepare_table(data)
    plans = plan_dag(table, settings), plan_factors(table, None, settings)
    log_density = compare_on_held_out_data(table, 0.2, *plans, settings)[0]["log_density"]
    return log_density["dag"] - log_density["factors"]


def report(harness: Harness, num_rows: int) -> None:
    rows = []
    for seed in harness.seeds(50):
        dense, no_dag = (
            lead_of_dag(make(seed, 5, num_rows).data)
            for make in (harness.problems.dense, harness.problems.no_dag)
        )
        print(f"seed {seed}: the DAG leads by {dense:.3f} on dense, {no_dag:.3f} on no_dag")
        rows.append({"dense": dense > 0, "no_dag": no_dag < 0})
    right = pd.DataFrame(rows)
    print(f"{right.mean(axis=None):.0%} right: {right.sum().to_dict()} of {len(right)} each")


def rows_500(harness: Harness) -> None:
    """N=500"""
    report(harness, 500)


def rows_1000(harness: Harness) -> None:
    """N=1000"""
    report(harness, 1000)


if __name__ == "__main__":
    Harness(__doc__, (rows_500, rows_1000)).run()
