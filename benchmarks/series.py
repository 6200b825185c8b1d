"""`fit_dag` with `lags`, beside VARLiNGAM and PCMCI+."""

import numpy as np
import pandas as pd
import problems
import real
import real_data
from data_folder import Skipped
from designs import OURS, Design, Found, chosen, fit, fit_each
from fits import cost_of_dag, in_new_process, means
from harness import Harness
from problems import Problem
from scores import calibration_bands, edge_outcomes
from tables import Row

PEERS = ("VARLiNGAM", "PCMCI+")
METHODS = ("slimjax", "slimjax exact", *PEERS)
LAGS_OF_SETS = 3


def lagged(harness: Harness) -> None:
    """Mean errors on `lagged`: d=10, 200 steps and two true lags, with a bound of 2 and of 5."""
    cases = [problems.lagged(seed, 10, 200) for seed in harness.seeds(2, 10, 40)]
    for lags in (2, 5):
        _report_errors(harness, cases, [Design(case.data, lags=lags) for case in cases])


def panels(harness: Harness) -> None:
    """Mean errors on `lagged`: d=10, and 40 subjects of 20 steps, each at its own level."""
    cases = [problems.lagged(seed, 10, 20, subjects=40) for seed in harness.seeds(2, 10, 40)]
    _report_errors(harness, cases, [Design(case.data, case.groups, lags=2) for case in cases])


def _report_errors(harness: Harness, cases: list[Problem], designs: list[Design]) -> None:
    for method, results in fit_each(harness, METHODS, designs):
        label = {"lags": designs[0].lags, "method": method}
        pairs = list(zip(results, cases, strict=True))
        harness.report(label | means([errors(*pair) for pair in pairs]))
        if method in OURS:
            bands = calibration_bands(pd.concat(outcomes(*pair) for pair in pairs))
            harness.report(*(label | band for band in bands), table="calibration")


def errors(found: Found, case: Problem) -> Row:
    """Wrong instant edges, where a reversal counts once, and wrong lagged ones."""
    instant, delayed = problems.shd(found.edges, case.edges), len(found.lagged ^ case.lagged)
    row = {"errors": instant + delayed, "instant": instant, "lagged": delayed}
    return row | {"seconds": found.result["seconds"]}


def outcomes(found: Found, case: Problem) -> pd.DataFrame:
    """Each possible edge's `probability`, at every lag, and whether it is `true`."""
    rows = [
        (value, (*pair, lag) in case.lagged)
        for lag in range(1, len(found.result["graphs"]))
        for pair, value in found.matrix(lag).stack().items()
    ]
    instant = edge_outcomes(found.matrix(), case.edges)
    return pd.concat([instant, pd.DataFrame(rows, columns=instant.columns)])


def walks(harness: Harness) -> None:
    """False links among four unrelated random walks of 500 steps. A pooled fit has no option."""
    cases = [problems.walks(seed, 4, 500) for seed in harness.seeds(2, 10, 40)]
    designs = [Design(case.data, lags=2) for case in cases]
    for method, results in fit_each(harness, (*OURS, *PEERS), designs):
        counts = [found.sure_links for found in results]
        row = {"count": len(counts), "at 0.9 or more": np.mean(counts), "most": max(counts)}
        harness.report({"method": method} | row)


def series_sets(harness: Harness) -> None:
    """Average precision of edges at any lag, with three lags, on 1000 rows at most."""
    root, rows = harness.data.path("real"), []
    for name in real_data.chosen_sets(harness, root, "series"):
        case = real.load(name, root)
        for method in chosen(harness, METHODS):
            if found := fit(harness, method, Design(case.data, case.groups, LAGS_OF_SETS)):
                label = {"set": name, "origin": case.about["origin"], "method": method}
                precision = real.average_precision(found.ranks, case.truth)
                rows.append(label | {"precision": precision, "seconds": found.result["seconds"]})
                harness.report(rows[-1], table="sets")
    if not rows or not (shared := real_data.fitted_by_all(rows)):
        raise Skipped("no set could be scored by every method.")
    if left_out := sorted({row["set"] for row in rows} - {row["set"] for row in shared}):
        harness.note(f"The summary leaves out what some method lacks: {', '.join(left_out)}.")
    origins = pd.DataFrame(shared).pivot_table("precision", "origin", "method", sort=False)
    origins.loc["mean of origins"] = origins.mean()
    harness.report(*origins.reset_index().to_dict("records"), table="origins")


def long_series(harness: Harness) -> None:
    """A fit in a new process at each length: `lagged`, d=20, five lags. Only instant errors."""
    harness.skip_if_quick()
    for method in chosen(harness, ("slimjax", "slimjax exact")):
        for steps in (2500, 5000, 10_000):
            case = problems.lagged(harness.options.first_seed, 20, steps, lags=5)
            cost = in_new_process(cost_of_dag, case, Design(case.data, lags=5).options(method))
            harness.report({"method": method, "steps": steps} | cost)


STUDIES = [lagged, panels, walks, series_sets, long_series]

if __name__ == "__main__":
    Harness(__doc__, STUDIES, real_data.add_options).run()
