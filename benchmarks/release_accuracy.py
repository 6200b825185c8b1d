"""Errors and calibration beside a release, paired by seed. Finished fits are kept and reused."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import problems
import scores
from harness import Harness
from problems import Problem
from release_sides import Side, Worker, both_sides, is_to_run
from store import Store

Result = dict[str, Any]


def dense(harness: Harness) -> None:
    """`dense`, d=10, N=500, heavy noise."""
    compare(harness, "dense", partial(problems.dense, d=10, n=500), harness.seeds(2, 20, 60))


def sparse(harness: Harness) -> None:
    """`sparse`, d=20, N=200, mixed noise."""
    compare(harness, "sparse", partial(problems.sparse, d=20, n=200), harness.seeds(2, 12, 40))


def nonlinear(harness: Harness) -> None:
    """`nonlinear`, d=10, N=300, fitted with `nonlinear=True`."""
    simulate = partial(problems.nonlinear, d=10, n=300)
    compare(harness, "nonlinear", simulate, harness.seeds(2, 8, 30), nonlinear=True)


def confounded(harness: Harness) -> None:
    """`confounded`, d=5, N=500, fitted with `num_latent=2`."""
    compare(harness, "confounded", problems.confounded, harness.seeds(2, 16, 50), num_latent=2)


def factors(harness: Harness) -> None:
    """`factors`, d=20, N=200, with 5 factors and a bound of 10."""
    simulate = partial(problems.factors, d=20, n=200, k=5)
    compare(harness, "factors", simulate, harness.seeds(2, 8, 30), "factors", num_factors=10)


def calibration(harness: Harness) -> None:
    """`sparse`, d=10, N=100, where many edges stay in doubt."""
    for noise in ("mixed", "gaussian"):
        simulate = partial(problems.sparse, d=10, n=100, noise=noise)
        compare(harness, f"{noise} noise", simulate, harness.seeds(2, 12, 50))


def compare(
    harness: Harness,
    title: str,
    simulate: Callable[[int], Problem],
    seeds: range,
    kind: str = "dag",
    **options: Any,
) -> None:
    """Report each side's means and calibration, and the differences, current minus release."""
    cases, score = {seed: simulate(seed) for seed in seeds}, _SCORES[kind]
    scored = {}
    for side in both_sides(harness):
        if results := _results(harness, side, cases, kind, options):
            scored[side.name] = {seed: score(own, cases[seed]) for seed, own in results.items()}
    # A run of one side may find only some of the other's fits.
    shared = [seed for seed in seeds if all(seed in own for own in scored.values())]
    tables = {
        name: pd.DataFrame([own[seed][0] for seed in shared], shared, dtype=float)
        for name, own in scored.items()
    }
    rows = []
    for measure in next(iter(tables.values())):
        columns = {name: table[measure] for name, table in tables.items()}
        row = {"problem": title, "measure": measure, "count": len(shared)}
        row |= {name: column.mean() for name, column in columns.items()}
        rows.append(row | (scores.paired(*columns.values()) if len(columns) == 2 else {}))
    harness.report(*rows)
    for name, own in scored.items():
        label = {"problem": title, "side": name}
        bands = scores.calibration_bands(pd.concat([own[seed][1] for seed in shared]))
        harness.report(*(label | band for band in bands), table="calibration")
        harness.report(*(label | {"seed": seed} | own[seed][0] for seed in shared), table="fits")


def _results(
    harness: Harness, side: Side, cases: dict[int, Problem], kind: str, options: dict[str, Any]
) -> dict[int, Result]:
    """The side's kept results by seed. If the side is to run, it first makes the missing ones."""
    store, results = Store(harness.options.out, side.code), {}
    with Worker(side) as worker:
        for seed, problem in cases.items():
            result = store.get(problem.data, [kind, options])
            if result is None and is_to_run(harness, side):
                result = worker.fit(kind, problem.data, options)
                store.put(problem.data, [kind, options], result)
                print(f"{side.name}, seed {seed}: {result['seconds']:.0f} s", flush=True)
            if result is not None:
                results[seed] = result
    return results


def _score_dag(result: Result, problem: Problem) -> tuple[dict[str, float], pd.DataFrame]:
    outcomes = scores.edge_outcomes(pd.DataFrame(**result["probabilities"]), problem.edges)
    row = {"errors": problems.shd(set(map(tuple, result["edges"])), problem.edges)}
    if problem.confounded:
        row["F1 of confounded columns"] = problems.f1(set(result["confounded"]), problem.confounded)
    return row | _shared_scores(result, outcomes) | {"bagged": result["bagged"]}, outcomes


def _score_factors(result: Result, problem: Problem) -> tuple[dict[str, float], pd.DataFrame]:
    true, found = problem.loadings.to_numpy(), np.array(result["loadings"])
    cosine, own, partners = scores.match_factors(true, found)
    # The loadings of a factor that was missed have probability zero.
    probabilities = np.zeros(true.shape)
    probabilities[:, own] = np.array(result["probabilities"])[:, partners]
    outcomes = pd.DataFrame({"probability": probabilities.ravel(), "true": true.ravel() != 0})
    number = found.shape[1]
    row = {"cosine": cosine, "factors": number, "right number": number == true.shape[1]}
    return row | _shared_scores(result, outcomes), outcomes


def _shared_scores(result: Result, outcomes: pd.DataFrame) -> dict[str, float]:
    return {
        "Brier score": scores.brier(outcomes),
        "overconfidence": scores.overconfidence(outcomes),
        "converged": result["converged"],
    }


_SCORES = {"dag": _score_dag, "factors": _score_factors}
STUDIES = [dense, sparse, nonlinear, confounded, factors, calibration]
