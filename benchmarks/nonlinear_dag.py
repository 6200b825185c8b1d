"""`fit_dag(nonlinear=True)` with its defaults: simulated graphs, and real pairs."""

import numpy as np
import pandas as pd
from harness import Harness, peak_memory, report_errors, timed_dag

PAPER_EDGES = frozenset({("x1", "x2"), ("x1", "x3"), ("x2", "x4"), ("x3", "x4")})
# Each number of rows is compiled anew, so a pair is cut to the largest of these that it has.
PAIR_ROWS = (0, 90, 160, 340, 1000)


def paper_example(harness: Harness) -> None:
    """the paper's four variables, N=100, heavy-tailed noise, order unknown"""
    problems = []
    for seed in harness.seeds(10):
        generator = np.random.default_rng(seed)
        x1, *noise = (harness.problems.draw_noise(generator, "heavy", 100) for _ in range(4))
        x2, x3 = x1**2 + noise[0], 4 * np.abs(x1) ** 0.5 + noise[1]
        columns = {"x4": 2 * np.sin(x2) + 2 * np.sin(x3) + noise[2], "x2": x2, "x1": x1, "x3": x3}
        problems.append(harness.problems.Problem(pd.DataFrame(columns), PAPER_EDGES))
    report_errors(harness, "example", problems, nonlinear=True)


def nonlinear(harness: Harness) -> None:
    """d=10, N=300"""
    problems = [harness.problems.nonlinear(seed, 10, 300) for seed in harness.seeds(20)]
    report_errors(harness, "heavy", problems, ("CAM-UV", "RESIT"), nonlinear=True)


def linear_data(harness: Harness) -> None:
    """sparse, d=10, N=300"""
    problems = [harness.problems.sparse(seed, 10, 300) for seed in harness.seeds(10)]
    report_errors(harness, "linear fit", problems)
    report_errors(harness, "non-linear fit", problems, nonlinear=True)


def large(harness: Harness) -> None:
    """d=30, N=1000, compilation included; run alone, since the peak is the process's"""
    problem = harness.problems.nonlinear(harness.options.first_seed, 30, 1000)
    report_errors(harness, "heavy", [problem], nonlinear=True)
    print(peak_memory())


def direction(pair: pd.DataFrame, seed: int) -> tuple[float, float]:
    """The probabilities of first -> second and its reverse, with the columns swapped at random."""
    generator, (cause, effect) = np.random.default_rng(seed), pair.columns
    count = max(rows for rows in PAIR_ROWS if rows <= len(pair)) or len(pair)
    rows = np.sort(generator.permutation(len(pair))[:count])
    dag, _ = timed_dag(pair.iloc[rows, generator.permutation(2)], nonlinear=True)
    return dag.edge_probabilities.loc[cause, effect], dag.edge_probabilities.loc[effect, cause]


def faithful_and_abalone(harness: Harness) -> None:
    """probabilities of the paper's direction and its reverse"""
    abalone = harness.table("abalone.csv")
    pairs = [abalone[["rings", name]] for name in ("length", "diameter", "whole_weight")]
    for pair in [harness.table("faithful.csv")[["duration", "interval"]], *pairs]:
        right, wrong = direction(pair, harness.options.first_seed)
        print(f"{' -> '.join(pair.columns)}: {right:.2f} against {wrong:.2f}", flush=True)


def pairs(harness: Harness) -> None:
    """every cause-effect pair that pairs/meta.csv lists"""
    meta, verdicts = harness.table("pairs/meta.csv"), []
    for seed, pair in enumerate(meta.itertuples(), harness.options.first_seed):
        columns = ["x", "y"] if pair.cause == "x" else ["y", "x"]
        right, wrong = direction(harness.table(f"pairs/{pair.pair}.csv")[columns], seed)
        print(f"{pair.pair}: {right:.2f} against {wrong:.2f}", flush=True)
        verdicts.append(right > wrong)
    weighted = np.average(verdicts, weights=meta["weight"])
    print(f"{sum(verdicts)} of {len(verdicts)} right; weighted {weighted:.2f}")


if __name__ == "__main__":
    studies = (paper_example, nonlinear, linear_data, large, faithful_and_abalone, pairs)
    Harness(__doc__, studies).run()
