"""The default `fit_dag` on pairs of variables, one of which causes the other."""

from pathlib import Path

import numpy as np
import pandas as pd
import real
from fits import timed_dag
from harness import Harness
from store import Store, source_hash
from tables import Row

import slimjax

# Each number of rows is compiled anew, so a pair is cut to the largest of these that it has.
ROWS = (160, 340, 500)


def simulated(harness: Harness) -> None:
    """Other teams' simulated pairs: the sets of kind `pairs` in `real/`."""
    root = harness.data.path("real")
    harness.skip_if_quick()
    for name in real.names("pairs", root):
        data, meta = (pd.read_csv(root / name / f"{part}.csv") for part in ("data", "meta"))
        meta = meta[: len(harness.seeds(2, 20, 1000))]
        tables = [data.loc[data["pair"] == pair, ["x", "y"]] for pair in meta["pair"]]
        _report(harness, name, tables, meta)


def tuebingen(harness: Harness) -> None:
    """The Tuebingen pairs, with their published weights. No setting was chosen on them."""
    meta = harness.data.table("pairs/meta.csv")[: len(harness.seeds(2, 1000, 1000))]
    harness.skip_if_quick()
    tables = [harness.data.table(f"pairs/{pair}.csv")[["x", "y"]] for pair in meta["pair"]]
    _report(harness, "Tuebingen", tables, meta)


def _report(harness: Harness, name: str, tables: list[pd.DataFrame], meta: pd.DataFrame) -> None:
    counts = [max((n for n in ROWS if n <= len(own)), default=len(own)) for own in tables]
    tables = [own.sample(n, random_state=0) for own, n in zip(tables, counts, strict=True)]
    store = Store(harness.options.out, source_hash(Path(slimjax.__file__).parent))
    fits = pd.DataFrame([_fit(store, own) for own in tables])
    matrices = {"slimjax": [pd.DataFrame(own) for own in fits.pop("probabilities")]}
    if peers := harness.peer("DirectLiNGAM", tables):
        matrices["DirectLiNGAM"] = [fit.probabilities for fit in peers]
    rows = [{"set": name, "method": key} | scores(own, meta) for key, own in matrices.items()]
    harness.report(rows[0] | dict(fits.mean()), *rows[1:])


def _fit(store: Store, table: pd.DataFrame) -> Row:
    """A kept fit, or a new one. So an interrupted study goes on where it stopped."""
    if (result := store.get(table, "pair")) is None:
        dag, seconds = timed_dag(table)
        result = {
            "probabilities": dag.edge_probabilities.to_dict(),
            "converged": bool(dag.diagnostics().converged),
            "coarsened": dag.coarsened,
            "seconds": seconds,
        }
        store.put(table, "pair", result)
    return result


def scores(matrices: list[pd.DataFrame], meta: pd.DataFrame) -> Row:
    """Weighted scores of the true direction's probability. Without a link it is one half."""
    forward, back = np.array([[own.loc["x", "y"], own.loc["y", "x"]] for own in matrices]).T
    right = 0.5 + np.where(meta["cause"] == "x", 1, -1) * (forward - back) / 2
    sure, weights = abs(right - 0.5) >= real.SURE - 0.5, meta["weight"] / meta["weight"].sum()
    return {
        "count": len(right),
        "right": weights @ (np.sign(right - 0.5) / 2 + 0.5),
        "brier": weights @ (1 - right) ** 2,
        "sure": int(sure.sum()),
        "sure and right": int((right[sure] > 0.5).sum()),
    }


STUDIES = [simulated, tuebingen]

if __name__ == "__main__":
    Harness(__doc__, STUDIES).run()
