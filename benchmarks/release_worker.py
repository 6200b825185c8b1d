"""Fit with whichever slimjax is on the path, through its public interface alone.

Each line of the input is a job in JSON, and each line of the output is its result.
"""

import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scores import effective_draws

import slimjax


def dag(fit: slimjax.DagFit) -> dict[str, Any]:
    return {
        "probabilities": fit.edge_probabilities.to_dict("split"),
        "edges": fit.edges()[["source", "target"]].to_numpy().tolist(),
        "confounded": list(fit.latent_edges()["target"]),
        "bagged": bool(fit.bagged),
    }


def factors(fit: slimjax.FactorFit) -> dict[str, Any]:
    return {
        "loadings": fit.loadings.to_numpy().tolist(),
        "probabilities": fit.loading_probabilities.to_numpy().tolist(),
    }


def mixing(fit: slimjax.DagFit) -> dict[str, Any]:
    weights = np.asarray(fit.to_arviz(log_likelihood=False)["posterior"]["weights"], float)
    return {
        "probabilities": (weights != 0).mean((0, 1)).tolist(),
        "means": effective_draws(weights).tolist(),
        "squared deviations": effective_draws((weights - weights.mean((0, 1))) ** 2).tolist(),
        "draws": weights.shape[0] * weights.shape[1],
        "bagged": bool(fit.bagged),
    }


def run(kind: str, data: dict[str, list[float]], options: dict[str, Any]) -> dict[str, Any]:
    function = slimjax.fit_factors if kind == "factors" else slimjax.fit_dag
    if "prior" in options:
        options = options | {"prior": slimjax.Prior(**options["prior"])}
    table, start, processor = pd.DataFrame(data), time.perf_counter(), time.process_time()
    fit = function(table, progress_bar=False, **options)
    times = {"seconds": time.perf_counter() - start, "CPU seconds": time.process_time() - processor}
    summary = {"dag": dag, "factors": factors, "mixing": mixing}[kind](fit)
    return summary | times | {"converged": bool(fit.diagnostics().converged)}


def main() -> None:
    if Path(slimjax.__file__).resolve().parent != Path(sys.argv[1]).resolve():
        sys.exit(f"slimjax came from {slimjax.__file__}, not from {sys.argv[1]}.")
    # Whatever a library prints must stay out of the replies.
    with os.fdopen(os.dup(1), "w") as replies:
        os.dup2(2, 1)
        for line in sys.stdin:
            print(json.dumps(run(**json.loads(line))), file=replies, flush=True)


if __name__ == "__main__":
    main()
