"""Hidden causes, factor models and time series, with default settings unless a study says not."""

import time

import numpy as np
import pandas as pd
from harness import Harness, found_edges, peak_memory, timed_dag
from scipy.optimize import linear_sum_assignment

import slimjax


def confounded(harness: Harness) -> None:
    """d=5, N=500, num_latent=2"""
    suite, rows = harness.problems, []
    problems = [suite.confounded(seed) for seed in harness.seeds(20)]
    peer = harness.peer("DirectLiNGAM", [problem.data for problem in problems])
    for problem, (peer_edges, _) in zip(problems, peer, strict=True):
        dag, seconds = timed_dag(problem.data, num_latent=2)
        rows.append(
            {
                "slimjax": suite.shd(found_edges(dag), problem.edges),
                "DirectLiNGAM": suite.shd(peer_edges, problem.edges),
                "F1 of confounded columns": suite.f1(
                    set(dag.latent_edges()["target"]), problem.confounded
                ),
                "converged": dag.diagnostics().converged,
                "bagged": dag.bagged,
                "seconds": seconds,
            }
        )
    _report(rows)


def unconfounded(harness: Harness) -> None:
    """sparse, d=5, N=500, one parent a variable, num_latent=2"""
    for noise in ("heavy", "mixed"):
        rows = []
        for seed in harness.seeds(10):
            problem = harness.problems.sparse(seed, 5, 500, noise, 1.0)
            dag, _ = timed_dag(problem.data, num_latent=2)
            errors = harness.problems.shd(found_edges(dag), problem.edges)
            rows.append(
                {f"{noise}: reports a cause": len(dag.latent_edges()) > 0, "errors": errors}
            )
        _report(rows)


def factors(harness: Harness) -> None:
    """with twice the true number as the bound; a factor that is not found counts as zero"""
    for size, num_rows, count in ((20, 200, 5), (100, 100, 10)):
        rows = []
        for seed in harness.seeds(10):
            problem, start = (
                harness.problems.factors(seed, size, num_rows, count),
                time.perf_counter(),
            )
            model = slimjax.fit_factors(problem.data, 2 * count, progress_bar=False)
            true, found = (
                m.to_numpy() / np.linalg.norm(m, axis=0) for m in (problem.loadings, model.loadings)
            )
            cosines = np.abs(true.T @ found)
            rows.append(
                {
                    f"d={size}: cosine": cosines[linear_sum_assignment(-cosines)].sum() / count,
                    "right number": found.shape[1] == count,
                    "converged": model.diagnostics().converged,
                    "seconds": time.perf_counter() - start,
                }
            )
        _report(rows)


def smooth_table(
    seed: int, num_rows: int, size: int = 6, noise: float = 0.1
) -> tuple[pd.DataFrame, np.ndarray]:
    """Three factors, each a sum of slow cosines, at uneven and unsorted times."""
    generator = np.random.default_rng(seed)
    times = generator.uniform(0, num_rows, num_rows)
    frequencies = generator.normal(size=(3, 20, 1)) / np.array([8, 15, 30])[:, None, None]
    paths = np.cos(frequencies * times + generator.uniform(0, 7, (3, 20, 1))).sum(1) / 10**0.5
    active = (generator.random((3, size)) < 0.4) | (np.arange(size) % 3 == np.arange(3)[:, None])
    loadings = (
        active * generator.choice([-1, 1], active.shape) * generator.uniform(0.5, 1.5, active.shape)
    )
    return pd.DataFrame(
        paths.T @ loadings + noise * generator.normal(size=(num_rows, size))
    ).add_prefix("v"), times


def smooth_factors(harness: Harness) -> None:
    """d=6, N=200, 40 % missing: root mean squared error on the missing cells"""
    for noise in (0.1, 0.3):
        rows = []
        for seed in harness.seeds(5):
            full, times = smooth_table(seed, 200, noise=noise)
            gaps = np.random.default_rng([seed, 1]).random(full.shape) < 0.4
            gaps[gaps.all(1), 0] = False
            errors = {}
            for name, options in {"with time": {"time": times}, "without": {}}.items():
                model = slimjax.fit_factors(full.mask(gaps), progress_bar=False, **options)
                errors[f"noise {noise}, {name}"] = (
                    np.mean((model.impute() - full).to_numpy()[gaps] ** 2) ** 0.5
                )
            rows.append(errors)
        _report(rows)


def long_series(harness: Harness) -> None:
    """10,000 times of 6 variables, 3 factors; run alone, since the peak is the process's"""
    data, times = smooth_table(harness.options.first_seed, 10_000)
    _report_cost(data, num_factors=3, time=times)


def wide_table(harness: Harness) -> None:
    """5000 columns, 100 rows, 5 factors; run alone, since the peak is the process's"""
    _report_cost(harness.problems.factors(harness.options.first_seed, 5000, 100, 5).data)


def _report_cost(data: pd.DataFrame, **options: object) -> None:
    start = time.perf_counter()
    print(slimjax.fit_factors(data, progress_bar=False, **options))
    print(f"{time.perf_counter() - start:.0f} s, {peak_memory()}", flush=True)


def _report(rows: list[dict]) -> None:
    table = pd.DataFrame(rows).astype(float).agg(["mean", "median", "max", "count"])
    print(table.T.round(4), flush=True)


if __name__ == "__main__":
    hidden = (confounded, unconfounded)
    studies = (*hidden, factors, smooth_factors, long_series, wide_table)
    Harness(__doc__, studies).run()
