"""Speed beside a release. The sides take turns, since a machine's speed drifts."""

import time
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd
import problems
from harness import Harness
from problems import Problem
from release_sides import SIDES, Side, Worker, both_sides, is_to_run
from tables import Row


def first_fit(harness: Harness) -> None:
    """The first `fit_dag` in a new process with an empty cache: `sparse`, d=10, N=500."""
    sides, rows = _sides_to_run(harness), []
    for seed in harness.seeds(2, 5, 10):
        data = problems.sparse(seed, 10, 500).data
        for side in _in_turn(sides, seed):
            with Worker(side) as worker:
                start = time.perf_counter()
                result = worker.fit("dag", data, {})
                row = {"seed": seed, "side": side.name}
                row["seconds with import"] = time.perf_counter() - start
            rows.append(row | {name: result[name] for name in ("seconds", "CPU seconds")})
            harness.report(rows[-1] | {"converged": result["converged"]}, table="fits")
    harness.report(*ratios(rows))


def default_draws(harness: Harness) -> None:
    """Effective draws a second of a warm default `fit_dag`: `sparse`, d=10, N=500."""
    cases = {seed: problems.sparse(seed, 10, 500) for seed in harness.seeds(2, 8, 20)}
    _compare_draws(harness, cases, {"default length": {}, "2000 draws": {"num_samples": 2000}})


def fixed_order_draws(harness: Harness) -> None:
    """Effective draws a second in a true order, with Laplace noise and a slab centred on zero.

    The problems are `sparse`, d=10, N=500, with heavy noise.
    """
    cases = {}
    for seed in harness.seeds(2, 5, 10):
        problem = problems.sparse(seed, 10, 500, "heavy")
        # Renamed after sorting, so that one `order` serves every problem.
        data = problem.data[problems.true_order(problem)]
        cases[seed] = Problem(data.set_axis(problem.data.columns, axis=1))
    options = {
        "order": list(problem.data),
        "sources": "laplace",
        "prior": {"learn_slab": False},
        "bagging": False,
        "num_warmup": 300,
        "num_samples": 3000,
    }
    _compare_draws(harness, cases, {"3000 draws": options})


def _compare_draws(
    harness: Harness, cases: dict[int, Problem], settings: dict[str, dict[str, Any]]
) -> None:
    harness.note(
        "The seconds are those of the whole call, with its warm-up. Medians and least values are "
        "over the weights that are in more than half of each side's draws."
    )
    sides = _sides_to_run(harness)
    with ExitStack() as stack:
        workers = {side.name: stack.enter_context(Worker(side)) for side in sides}
        for setting, options in settings.items():
            other_data, rows = problems.sparse(2**31, 10, 500).data, []
            for worker in workers.values():
                # This fit compiles, and is not timed.
                worker.fit("mixing", other_data, options)
            for seed, problem in cases.items():
                results = {
                    side.name: workers[side.name].fit("mixing", problem.data, options)
                    for side in _in_turn(sides, seed)
                }
                mostly_in = np.min([own["probabilities"] for own in results.values()], 0) > 0.5
                for name, result in results.items():
                    rows.append({"seed": seed, "side": name} | _rates(result, mostly_in))
                    checks = {key: result[key] for key in ("draws", "converged", "bagged")}
                    harness.report({"setting": setting} | rows[-1] | checks, table="fits")
            harness.report(*({"setting": setting} | row for row in ratios(rows)))


def _rates(result: dict[str, Any], mostly_in: np.ndarray) -> Row:
    row = {}
    for moment in ("means", "squared deviations"):
        rates = np.array(result[moment])[mostly_in] / result["seconds"]
        row |= {f"{moment}, median": np.median(rates), f"{moment}, least": rates.min()}
    return row | {"seconds": result["seconds"]}


def ratios(rows: list[Row]) -> list[Row]:
    """For each measure: each side's median, and the ratio of current to release within a seed."""
    table, summary = pd.DataFrame(rows).set_index(["seed", "side"]), []
    for measure in table:
        values = table[measure].unstack()
        row = {"measure": measure, "count": len(values)}
        row |= {name: values[name].median() for name in SIDES if name in values}
        if values.shape[1] == 2:
            ratio = values["current"] / values["release"]
            row |= {"median ratio": ratio.median(), "lowest": ratio.min(), "highest": ratio.max()}
        summary.append(row)
    return summary


def _sides_to_run(harness: Harness) -> list[Side]:
    return [side for side in both_sides(harness) if is_to_run(harness, side)]


def _in_turn(sides: list[Side], seed: int) -> list[Side]:
    return sides[::-1] if seed % 2 else sides


STUDIES = [first_fit, default_draws, fixed_order_draws]
