"""Whole posteriors, timed beside 100 bootstrap fits of DirectLiNGAM. Run it on idle cores."""

import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import problems
from fits import found_edges, timed_dag
from harness import Harness
from tables import Row

import slimjax

BOOTSTRAP_FITS = 100


def bootstrap_seconds(harness: Harness, data: pd.DataFrame, num_timed: int) -> float:
    """The peer's time for all its fits, from that of `num_timed`. NaN if it cannot run."""
    resamples = [data.sample(frac=1, replace=True, random_state=seed) for seed in range(num_timed)]
    fits = harness.peer("DirectLiNGAM", resamples)
    return BOOTSTRAP_FITS * np.mean([fit.seconds for fit in fits] or [np.nan])


@cache
def bootstrap_of_sparse(harness: Harness, size: int, num_rows: int) -> float:
    data = problems.sparse(harness.options.first_seed, size, num_rows).data
    return bootstrap_seconds(harness, data, BOOTSTRAP_FITS if size <= 10 else 1)


def beside(seconds: float, peer: float) -> Row:
    return {"seconds": seconds, "DirectLiNGAM": peer, "times faster": peer / seconds}


def warm(harness: Harness, size: int, num_rows: int, seeds: range) -> None:
    peer, rows = bootstrap_of_sparse(harness, size, num_rows), []
    other_data = problems.sparse(2**31, size, num_rows).data
    timed_dag(other_data, num_warmup=0, num_samples=2, bagging=False)
    for seed in seeds:
        problem = problems.sparse(seed, size, num_rows)
        dag, seconds = timed_dag(problem.data)
        errors = problems.shd(found_edges(dag), problem.edges)
        rows.append(
            beside(seconds, peer) | {"errors": errors, "converged": dag.diagnostics().converged}
        )
    table = pd.DataFrame(rows).astype(float).agg(["median", "mean", "min", "max", "count"])
    harness.report(*table.reset_index(names="statistic").to_dict("records"))


def warm_10(harness: Harness) -> None:
    """Warm fits of `sparse`, d=10, N=500."""
    warm(harness, 10, 500, harness.seeds(5, 20, 50))


def warm_50(harness: Harness) -> None:
    """Warm fits of `sparse`, d=50, N=500. One of the peer's fits is timed, and multiplied."""
    harness.skip_if_quick()
    warm(harness, 50, 500, harness.seeds(1, 5, 20))


def warm_100(harness: Harness) -> None:
    """Warm fits of `sparse`, d=100, N=1000. One of the peer's fits is timed, and multiplied."""
    harness.skip_if_quick()
    warm(harness, 100, 1000, harness.seeds(1, 3, 10))


def sachs(harness: Harness) -> None:
    """The whole of `fit` on the first 1755 Sachs rows. The warm run has them in another order."""
    data = harness.data.sachs().data
    peer = bootstrap_seconds(harness, data, BOOTSTRAP_FITS)
    for name, table in {"first": data, "warm": data[::-1]}.items():
        start = time.perf_counter()
        analysis = slimjax.fit(table, progress_bar=False, seed=harness.options.first_seed)
        row = {"run": name} | beside(time.perf_counter() - start, peer)
        row["DAG converged"] = analysis.dag.diagnostics().converged
        row["factors converged"] = analysis.factor_model.diagnostics().converged
        harness.report(row)


def cold(harness: Harness) -> None:
    """New processes on `sparse`, d=10, N=500: Python, then the command line from an empty cache."""
    peer = bootstrap_of_sparse(harness, 10, 500)
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"SLIMJAX_CACHE_DIR": folder, "JAX_COMPILATION_CACHE_DIR": ""}
        file, command = Path(folder, "data.csv"), ["-m", "slimjax", "dag", "data.csv"]
        runs = {
            "Python": ["-c", "import slimjax; print(slimjax.fit_dag('data.csv'))"],
            "first command": command,
            "second command": command,
            "second command, writing every file": [*command, "--out", "out"],
        }
        for number, (name, arguments) in enumerate(runs.items()):
            seed = harness.options.first_seed + min(number, 2)
            problems.sparse(seed, 10, 500).data.to_csv(file, index=False)
            start = time.perf_counter()
            printed = subprocess.check_output(
                [sys.executable, *arguments], cwd=folder, env=environment, text=True
            )
            row = {"run": name} | beside(time.perf_counter() - start, peer)
            harness.report(row | {"converged": "Converged" in printed})


STUDIES = [warm_10, warm_50, warm_100, sachs, cold]

if __name__ == "__main__":
    Harness(__doc__, STUDIES).run()
