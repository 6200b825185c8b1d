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
from harness import Harness, found_edges, timed_dag

import slimjax

BOOTSTRAP_FITS = 100


def bootstrap_seconds(harness: Harness, data: pd.DataFrame, num_timed: int) -> float:
    resamples = [data.sample(frac=1, replace=True, random_state=seed) for seed in range(num_timed)]
    total = BOOTSTRAP_FITS * np.mean([s for _, s in harness.peer("DirectLiNGAM", resamples)])
    print(f"{BOOTSTRAP_FITS} DirectLiNGAM fits: {total:.1f} s ({num_timed} timed)", flush=True)
    return total


@cache
def bootstrap_of_sparse(harness: Harness, size: int, num_rows: int) -> float:
    data = harness.problems.sparse(harness.options.first_seed, size, num_rows).data
    return bootstrap_seconds(harness, data, BOOTSTRAP_FITS if size <= 10 else 1)


def warm(harness: Harness, size: int, num_rows: int, count: int) -> None:
    suite, peer, rows = harness.problems, bootstrap_of_sparse(harness, size, num_rows), []
    timed_dag(suite.sparse(2**31, size, num_rows).data, num_warmup=0, num_samples=2, bagging=False)
    for seed in harness.seeds(count):
        problem = suite.sparse(seed, size, num_rows)
        dag, seconds = timed_dag(problem.data)
        errors, converged = suite.shd(found_edges(dag), problem.edges), dag.diagnostics().converged
        rows.append((seconds, peer / seconds, errors, converged))
    table = pd.DataFrame(rows, columns=["seconds", "times faster", "errors", "converged"])
    print(table.astype(float).agg(["median", "mean", "min", "max", "count"]).round(2), flush=True)


def warm_10(harness: Harness) -> None:
    """sparse, d=10, N=500"""
    warm(harness, 10, 500, 20)


def warm_50(harness: Harness) -> None:
    """sparse, d=50, N=500"""
    warm(harness, 50, 500, 5)


def warm_100(harness: Harness) -> None:
    """sparse, d=100, N=1000"""
    warm(harness, 100, 1000, 3)


def sachs(harness: Harness) -> None:
    """the whole of `fit` on the first 1755 rows; the second run has them in another order"""
    data = harness.sachs().data
    peer = bootstrap_seconds(harness, data, BOOTSTRAP_FITS)
    for name, table in {"first": data, "warm": data[::-1]}.items():
        start = time.perf_counter()
        analysis = slimjax.fit(table, progress_bar=False, seed=harness.options.first_seed)
        seconds = time.perf_counter() - start
        converged = [fit.diagnostics().converged for fit in (analysis.dag, analysis.factor_model)]
        print(f"{name}: {seconds:.1f} s, {peer / seconds:.2f} times faster, converged {converged}")


def cold(harness: Harness) -> None:
    """sparse, d=10, N=500, in new processes: Python, then the command line with an empty cache"""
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
            harness.problems.sparse(seed, 10, 500).data.to_csv(file, index=False)
            start = time.perf_counter()
            printed = subprocess.check_output(
                [sys.executable, *arguments], cwd=folder, env=environment, text=True
            )
            seconds, converged = time.perf_counter() - start, "Converged" in printed
            print(f"{name}: {seconds:.1f} s, {peer / seconds:.2f} times faster, {converged=}")


if __name__ == "__main__":
    Harness(__doc__, [warm_10, warm_50, warm_100, sachs, cold]).run()
