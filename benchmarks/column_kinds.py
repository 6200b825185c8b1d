"""`fit_dag` on tables with binary, ordinal, categorical, count and censored columns."""

import numpy as np
import pandas as pd
import problems
import real
from fits import cost_of_dag, found_edges, in_new_process, means, peer_errors, timed_dag
from harness import Harness
from real_data import MAX_ROWS, add_options, chosen_sets
from scores import calibration_bands, edge_outcomes

import slimjax

CHAIN = {("a", "b"), ("b", "c")}
_WEIGHT = 0.8


def mixed(harness: Harness) -> None:
    """`mixed_kinds`, d=10, N=1000, with no option given."""
    cases = [problems.mixed_kinds(seed, 10, 1000) for seed in harness.seeds(2, 20, 60)]
    rows, outcomes = [], []
    for case in cases:
        dag, seconds = timed_dag(case.data)
        errors = problems.shd(found_edges(dag), case.edges)
        rows.append({"slimjax": errors, "converged": dag.diagnostics().converged})
        rows[-1] |= {"coarsened": dag.coarsened, "seconds": seconds}
        outcomes.append(edge_outcomes(dag.edge_probabilities, case.edges))
    harness.report(means(rows) | peer_errors(harness, ("DirectLiNGAM", "FLOP", "LiM"), cases))
    harness.report(*calibration_bands(pd.concat(outcomes)), table="calibration")


def cost(harness: Harness) -> None:
    """Seconds for d=10, N=1000: `mixed_kinds`, and `sparse` of the same degree, in turn.

    The first of each is in a new process, and the others are warm.
    """
    harness.skip_if_quick()
    makers = {
        "mixed": lambda seed: problems.mixed_kinds(seed, 10, 1000),
        "continuous": lambda seed: problems.sparse(seed, 10, 1000, degree=1.5),
    }
    first, *seeds = harness.seeds(2, 6, 12)
    cold = {name: in_new_process(cost_of_dag, make(first), {}) for name, make in makers.items()}
    harness.report(
        {"fit": "first"} | {name: cold[name]["seconds with compilation"] for name in cold}
    )
    warm = [
        {n: timed_dag(make(seed).data)[1] for n, make in makers.items()} for seed in (first, *seeds)
    ]
    harness.report({"fit": "warm"} | means(warm[1:]))


def chain_ends(harness: Harness) -> None:
    """a -> b -> c, N=500, where c has a floor or a ceiling, or is a label for its top tenth."""
    harness.skip_if_quick()
    for end in ("floor", "ceiling", "label"):
        rows = []
        for seed in harness.seeds(1, 6, 20):
            data, limits = _chain(seed, end)
            row = {"sure and wrong": len(found_edges(timed_dag(data)[0], 0.9) - CHAIN)}
            if limits:
                edges = timed_dag(data, limits=limits)[0].edges(0).set_index(["source", "target"])
                row["error of the weight"] = abs(edges["weight"].get(("b", "c"), 0) - _WEIGHT)
            rows.append(row)
        worst = pd.DataFrame(rows).max().add_prefix("most: ")
        harness.report({"end": end} | means(rows) | dict(worst))


def binary_pairs(harness: Harness) -> None:
    """Two dependent binary columns, N=500: the least sure link, and the surest direction."""
    links = []
    for seed in harness.seeds(2, 20, 100):
        rng = np.random.default_rng([seed, 13])
        a = rng.random(500) < rng.uniform(0.15, 0.85)
        b = rng.random(500) < rng.uniform(0.05, 0.3) + a * rng.uniform(0.3, 0.6)
        links.append(timed_dag(pd.DataFrame({"a": a, "b": b}))[0].links(0).iloc[0])
    found = pd.DataFrame(links)
    harness.report(
        {
            "count": len(found),
            "link": found["probability"].min(),
            "direction": found["direction"].max(),
        }
    )


def real_tables(harness: Harness) -> None:
    """The `iid` sets with discrete or text columns: as they are, and with every column continuous.

    For the latter, the labels of a text column are numbered in alphabetical order.
    """
    root, scores = harness.data.path("real"), {"all": [], "continuous": []}
    harness.skip_if_quick()
    for name in chosen_sets(harness, root):
        case = real.load(name, root, MAX_ROWS, numeric=False)
        if not any(case.about.get(key) for key in ("discrete", "nominal", "text")):
            continue
        text = case.data.select_dtypes(exclude="number")
        numbered = case.data.assign(**{own: pd.factorize(text[own], sort=True)[0] for own in text})
        try:
            fits = timed_dag(case.data, kinds="all"), timed_dag(numbered, kinds="continuous")
        except slimjax.DataError as error:
            harness.note(f"slimjax refused {name}: {error}")
            continue
        for (kinds, own), (dag, seconds) in zip(scores.items(), fits, strict=True):
            own.append(real.score(dag.edge_probabilities, case))
            harness.report(
                {"set": name, "kinds": kinds, "seconds": seconds} | own[-1], table="sets"
            )
    harness.report(*({"kinds": kinds, **real.summary(own)} for kinds, own in scores.items()))


def _chain(seed: int, end: str) -> tuple[pd.DataFrame, dict | None]:
    rng = np.random.default_rng([seed, 14])
    a, b, c, d = (problems.draw_noise(rng, "mixed", 500) for _ in range(4))
    b += _WEIGHT * a
    c += _WEIGHT * b
    share, limits = rng.uniform(0.2, 0.6), None
    if end == "label":
        c = c > np.quantile(c, 0.9)
    else:
        limit = np.quantile(c, share if end == "floor" else 1 - share)
        limits = {"c": (limit, None) if end == "floor" else (None, limit)}
        c = c.clip(*limits["c"])
    return pd.DataFrame({"c": c, "a": a, "d": d, "b": b}), limits


STUDIES = [mixed, cost, chain_ends, binary_pairs, real_tables]

if __name__ == "__main__":
    Harness(__doc__, STUDIES, add_options).run()
