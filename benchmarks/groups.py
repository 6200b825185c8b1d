"""`fit_dag` with `groups`, beside GnIES, MultiGroupDirectLiNGAM and the same rows pooled."""

import sys

import numpy as np
import pandas as pd
import problems
import real
import real_data
from designs import OURS, Design, Found, chosen, fit, fit_each
from fits import means
from harness import Harness
from problems import Problem
from tables import Row

METHODS = (*OURS, "GnIES", "GnIES uncentred", "MultiGroupDirectLiNGAM")
SACHS = "sachs_conditions"


def environments(harness: Harness) -> None:
    """Mean errors on `environments`: d=10, six groups of 200 rows, normal noise, no targets given.

    GnIES names the variables that change, but not the groups in which they do.
    """
    cases = [problems.environments(seed, 10, 200) for seed in harness.seeds(2, 10, 40)]
    designs = [Design(case.data, case.groups) for case in cases]
    for method, results in fit_each(harness, METHODS, designs):
        rows = [_environment_scores(*pair) for pair in zip(results, cases, strict=True)]
        harness.report({"method": method} | means(rows))


def _environment_scores(found: Found, case: Problem) -> Row:
    row = {"errors": problems.shd(found.edges, case.edges), "seconds": found.result["seconds"]}
    changed = [found.names[int(number)] for number in found.result.get("changed", [])]
    if "shifts" in found.result:
        shifts = set(map(tuple, found.result["shifts"]))
        changed = [variable for _, variable in shifts]
        row["F1 of shifts"] = problems.f1(shifts, case.shifted)
    if {"shifts", "changed"} & set(found.result):
        truth = frozenset(variable for _, variable in case.shifted)
        row["F1 of changed variables"] = problems.f1(set(changed), truth)
    return row


def batches(harness: Harness) -> None:
    """False links among six unrelated variables, when each batch shifts every column."""
    for count, size in [(4, 150), (40, 10)]:
        cases = [problems.batches(seed, 6, size, count) for seed in harness.seeds(2, 10, 40)]
        designs = [Design(case.data, case.groups) for case in cases]
        for method, results in fit_each(harness, METHODS, designs):
            rows = [{"edges": len(own.edges), "at 0.9 or more": own.sure_links} for own in results]
            harness.report({"batches": f"{count} of {size} rows", "method": method} | means(rows))


def reagents(harness: Harness) -> None:
    """Errors on all 7466 Sachs rows, with the reagents' targets. The empty graph makes 20."""
    case = real.load(SACHS, harness.data.path("real"), sys.maxsize)
    conditions = harness.data.table("sachs/conditions.csv").dropna(subset="target")
    harness.skip_if_quick()
    targets = {row.condition: [row.target] for row in conditions.itertuples()}
    for values, data in {"raw": case.data, "logarithms": np.log(case.data)}.items():
        _report_set(harness, {"values": values}, case, Design(data, case.groups, targets=targets))


def grouped_sets(harness: Harness) -> None:
    """The other sets with groups, on all their rows, with no targets given."""
    root = harness.data.path("real")
    harness.skip_if_quick()
    for name in real_data.chosen_sets(harness, root, "groups"):
        if name != SACHS or harness.options.sets:
            case = real.load(name, root, sys.maxsize)
            _report_set(harness, {"set": name}, case, Design(case.data, case.groups))


def _report_set(harness: Harness, label: Row, case: real.Case, design: Design) -> None:
    for method in chosen(harness, METHODS):
        if found := fit(harness, method, design):
            scores = pd.Series(real.score(found.matrix(), case))
            shown = scores.reindex(["errors", "relative_errors", "link_f1", "brier"]).to_dict()
            harness.report(
                label | {"method": method} | shown | {"seconds": found.result["seconds"]}
            )


STUDIES = [environments, batches, reagents, grouped_sets]

if __name__ == "__main__":
    Harness(__doc__, STUDIES, real_data.add_options).run()
