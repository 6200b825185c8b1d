"""Answers to causal questions on simulations: `effect`, `next_experiments` and `forecast`."""

from functools import cache
from itertools import permutations

import networkx
import numpy as np
import pandas as pd
import problems
from fits import found_edges, means, timed_dag
from harness import Harness
from mechanisms import Mechanism
from real import SURE
from tables import Row

import slimjax

INTERVAL, TRUE_ROWS = 0.9, 100_000
CHOICES = ("next_experiments", "at random among the open", "at random")
EXPERIMENT_ROWS, ALL_ROWS = 75, 600
STEPS = 10


def linear_effects(harness: Harness) -> None:
    """How often 90 % intervals hold the true effect of going from quartile to quartile: d=6, N=300.

    Where no path runs the truth is exactly zero, which most intervals hold, so the kinds of pair
    are counted apart.
    """
    _report_effects(harness, ("linear", "normal"), harness.seeds(2, 20, 60))


def nonlinear_effects(harness: Harness) -> None:
    """The same with curved links, and with binary columns."""
    _report_effects(harness, ("curved", "binary"), harness.seeds(2, 12, 60))


def _report_effects(harness: Harness, forms: tuple[str, ...], seeds: range) -> None:
    for form in forms:
        pairs = [row for seed in seeds for row in _effect_rows(seed, form)]
        for has_path, rows in pd.DataFrame(pairs).groupby("path"):
            label = {"system": form, "pairs": "with a path" if has_path else "without"}
            harness.report(label | _coverage(rows))


def _effect_rows(seed: int, form: str) -> list[Row]:
    system, rows = Mechanism.random(seed, 6, form), []
    dag, graph = timed_dag(system.rows(seed, 300))[0], networkx.DiGraph(sorted(system.edges))
    graph.add_nodes_from(system.names)
    for source, target in permutations(system.names, 2):
        found, truth = dag.effect(source, target, interval=INTERVAL), 0.0
        if has_path := networkx.has_path(graph, source, target):
            low, high = (system.rows(0, TRUE_ROWS, {source: own}) for own in found.attrs["values"])
            truth = (high[target] - low[target]).mean()
        covered, width = found["lower"] <= truth <= found["upper"], found["upper"] - found["lower"]
        rows.append({"seed": seed, "path": has_path, "covered": covered, "width": width})
    return rows


def _coverage(rows: pd.DataFrame) -> Row:
    """The standard error allows for the dependence within a seed."""
    share = rows["covered"].mean()
    error = np.sqrt(((rows["covered"] - share).groupby(rows["seed"]).sum() ** 2).sum()) / len(rows)
    return {"count": len(rows), "covered": share, "standard error": error} | {
        "median width": rows["width"].median()
    }


def experiments(harness: Harness) -> None:
    """Experiments until no direction is open, in normal trees of eight variables.

    Each sets one variable in 75 more of the 600 rows, and a linear DAG is then fitted again.
    """
    for choice in CHOICES:
        rows = [_experiment_until_settled(seed, choice) for seed in harness.seeds(2, 12, 40)]
        error = pd.DataFrame(rows)["experiments"].sem()
        harness.report({"choice": choice} | means(rows) | {"standard error of experiments": error})


@cache
def _fit_after(seed: int, done: tuple[str, ...]) -> slimjax.DagFit:
    block = np.arange(ALL_ROWS) // EXPERIMENT_ROWS
    values = 2 * np.random.default_rng([seed, 99]).standard_normal(ALL_ROWS)
    do = {name: np.where(block == at, values, np.nan) for at, name in enumerate(done)}
    data = Mechanism.tree(seed, 8).rows(seed, ALL_ROWS, do)
    marks = pd.DataFrame(do).notna() if do else None
    options = {"nonlinear": False, "bagging": False, "num_warmup": 150, "num_samples": 250}
    return timed_dag(data, interventions=marks, **options)[0]


def _experiment_until_settled(seed: int, choice: str) -> Row:
    system, rng, done = Mechanism.tree(seed, 8), np.random.default_rng(seed), []
    while True:
        dag = _fit_after(seed, tuple(done))
        open_links = dag.links().query(f"direction < {SURE}")
        left = [name for name in dag.next_experiments()["variable"] if name not in done]
        if open_links.empty or not left:
            return {
                "experiments": len(done),
                "errors": problems.shd(found_edges(dag), system.edges),
            }
        if choice == "at random among the open":
            left = sorted({*open_links["source"], *open_links["target"]} & {*left}) or left
        done.append(left[0] if choice == "next_experiments" else str(rng.choice(sorted(left))))


def forecasts(harness: Harness) -> None:
    """How often 90 % bands hold the next ten steps of `lagged`, d=6, fitted with two lags."""
    for form in ("200 steps", "a tenth missing", "trend and season", "20 subjects of 20 steps"):
        cells = pd.concat(_forecast_cells(seed, form) for seed in harness.seeds(2, 20, 60))
        for steps, rows in {"1": cells[cells["step"] == 0], f"1 to {STEPS}": cells}.items():
            harness.report({"series": form, "steps": steps} | _coverage(rows))


def _forecast_cells(seed: int, form: str) -> pd.DataFrame:
    subjects, length = (20, 20) if "subjects" in form else (1, 200)
    case, rng = problems.lagged(seed, 6, length + STEPS, 2, subjects), np.random.default_rng(seed)
    data, step = case.data, np.tile(np.arange(length + STEPS), subjects)
    if form == "trend and season":
        season = np.sin(2 * np.pi * step[:, None] / 12 + rng.uniform(0, 7, 6))
        data = data + season + np.outer(step / length, rng.normal(0, 2, 6))
    seen, future = data[step < length], data[step >= length].to_numpy()
    if form == "a tenth missing":
        seen = seen.mask(rng.random(seen.shape) < 0.1)
    subject = case.groups[step < length] if subjects > 1 else None
    dag = timed_dag(seen, lags=2, subject=subject)[0]
    _, lower, upper = (frame.to_numpy() for frame in dag.forecast(STEPS, interval=INTERVAL))
    cells = {"covered": (lower <= future) & (future <= upper), "width": upper - lower}
    ahead = (step[step >= length] - length).repeat(6)
    return pd.DataFrame({name: own.ravel() for name, own in cells.items()}).assign(
        seed=seed, step=ahead
    )


STUDIES = [linear_effects, nonlinear_effects, experiments, forecasts]

if __name__ == "__main__":
    Harness(__doc__, STUDIES).run()
