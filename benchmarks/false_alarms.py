"""How often the checks of the table speak up on clean tables, and what they catch."""

import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import problems
import real
from harness import Harness

from slimjax import DataWarning
from slimjax._data.preparation import prepare_table
from slimjax._data.table import Table
from slimjax._factor.fit import with_factor_findings

SHAPES = ((5, 15), (5, 50), (5, 300), (10, 500), (30, 1000))


def student_t(seed: int, d: int, n: int, degrees: float) -> problems.Problem:
    """A chain whose noise has tails that fall as a power."""
    x = np.random.default_rng([seed, d, n]).standard_t(degrees, (n, d))
    for i in range(1, d):
        x[:, i] += 0.7 * x[:, i - 1]
    return problems.Problem(pd.DataFrame(x).add_prefix("v"))


SIMULATORS: dict[str, Callable[[int, int, int], problems.Problem]] = {
    "dense": problems.dense,
    "sparse": problems.sparse,
    "confounded": problems.confounded,
    "nonlinear": problems.nonlinear,
    "factors": lambda seed, d, n: problems.factors(seed, d, n, max(2, d // 5)),
    "no_dag": problems.no_dag,
    "scaled": problems.scaled,
    "warped": problems.warped,
    "Student-t, 3 degrees": partial(student_t, degrees=3),
    "Cauchy": partial(student_t, degrees=1),
}


def checked(data: pd.DataFrame) -> Table:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return with_factor_findings(prepare_table(data))


def kinds(table: Table) -> list[str]:
    return sorted({finding.kind for finding in table.findings})


def simulated(harness: Harness) -> None:
    """Clean simulated tables with any finding, from 15 x 5 to 1000 x 30."""
    for name, simulate in SIMULATORS.items():
        seeds = harness.seeds(4, 40, 200)
        found = [kinds(checked(simulate(seed, *shape).data)) for shape in SHAPES for seed in seeds]
        counts = Counter(kind for own in found for kind in own)
        harness.report(
            {
                "simulator": name,
                "tables": len(found),
                "with a finding": sum(map(bool, found)),
                "findings": ", ".join(f"{kind} {count}" for kind, count in counts.most_common()),
            }
        )


def damaged(harness: Harness) -> None:
    """Damage that is caught: `sparse`, d=5, N=300, with a mean of 20 and a deviation of 2."""
    changes: dict[str, tuple[int, Callable[[np.ndarray], object]]] = {
        "one cell times 10": (1, lambda values: 10 * values),
        "one cell over 10": (1, lambda values: values / 10),
        "one cell negated": (1, np.negative),
        "three cells times 1000": (3, lambda values: 1000 * values),
        "six cells of -999": (6, lambda _: -999),
        "six cells of 0": (6, lambda _: 0),
    }
    for name, (count, change) in changes.items():
        seeds, caught = harness.seeds(10, 200, 1000), 0
        for seed in seeds:
            x = (20 + 2 * problems.sparse(seed, 5, 300).data.to_numpy()).round(2)
            marks = np.zeros(x.shape, bool)
            marks[:count, 0] = True
            x[marks] = change(x[marks])
            caught += np.array_equal(checked(pd.DataFrame(x)).set_aside, marks)
        harness.report({"damage": name, "tables": len(seeds), "exactly those set aside": caught})


def real_sets(harness: Harness) -> None:
    """Findings on the real sets. They are not clean, so each message is there to be judged."""
    root = harness.data.path("real")
    for kind in ("iid", "groups", "series"):
        for name in real.names(kind, root):
            table = checked(real.load(name, root).data)
            harness.report(
                {
                    "set": name,
                    "kind": kind,
                    "cells": table.frame.size,
                    "set aside": 0 if table.set_aside is None else int(table.set_aside.sum()),
                    "findings": ", ".join(kinds(table)),
                }
            )
            messages = ({"set": name, "message": own.message} for own in table.findings)
            harness.report(*messages, table="messages")


STUDIES = [simulated, damaged, real_sets]

if __name__ == "__main__":
    Harness(__doc__, STUDIES).run()
