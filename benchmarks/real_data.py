"""The default `fit_dag` on tables with a known answer, beside peers and the empty graph."""

import argparse
import hashlib
from pathlib import Path
from typing import Any

import designs
import numpy as np
import pandas as pd
import real
from data_folder import SACHS_OBSERVATIONAL_ROWS, Skipped
from fits import timed_dag
from harness import Harness
from store import Store, source_hash
from tables import Row

import slimjax

PEERS = ("FLOP", "DirectLiNGAM")
METHODS = ("slimjax", *PEERS, "empty graph")
MAX_ROWS = 1000
_SCORES = ["relative_errors", "link_f1", "average_precision", "brier", "right"]
_FIT = ["converged", "coarsened", "seconds"]
Result = dict[str, Any]


def iid(harness: Harness) -> None:
    """The sets of independent rows. Seconds include compilation, as most shapes occur once."""
    cases, rows = iid_cases(harness), []
    ours = Store(harness.options.out, source_hash(Path(slimjax.__file__).parent))
    stores = {"slimjax": ours} | dict.fromkeys(PEERS, Store(harness.options.out, _peers_hash()))
    for name, case in cases.items():
        label, own = {"set": name, "rows": len(case.data), "columns": case.data.shape[1]}, []
        for method in designs.chosen(harness, METHODS):
            if result := _result(harness, stores.get(method), method, name, case.data):
                matrix = pd.DataFrame(result["probabilities"], case.data.columns, case.data.columns)
                scores = real.score(matrix, case) | {key: result.get(key, np.nan) for key in _FIT}
                own.append(label | {"method": method} | dict.fromkeys(_SCORES, np.nan) | scores)
        harness.report(*own, table="sets")
        rows += own
    if not rows:
        raise Skipped("no set could be scored.")
    shared = fitted_by_all(rows)
    if left_out := sorted({row["set"] for row in rows} - {row["set"] for row in shared}):
        harness.note(f"The summaries leave out what some method lacks: {', '.join(left_out)}.")
    if shared:
        harness.report(*summarise(shared, ["origin", "method"]), table="origins")
        harness.report(*summarise(shared, ["method"]), table="summary")


def iid_cases(harness: Harness) -> dict[str, real.Case]:
    """The chosen sets of independent rows, by name."""
    root, cases = harness.data.path("real"), {}
    for name in chosen_sets(harness, root):
        case = real.load(name, root, SACHS_OBSERVATIONAL_ROWS if name == "sachs" else MAX_ROWS)
        if case.truth.to_numpy().any():
            cases[name] = case
        else:
            harness.note(f"{name} was left out: nothing is known of its numeric columns.")
    return cases


def fitted_by_all(rows: list[Row]) -> list[Row]:
    """Keep the sets that every method has, so that the methods' means can be compared."""
    methods = pd.DataFrame(rows).groupby("set")["method"].nunique()
    return [row for row in rows if methods[row["set"]] == len({own["method"] for own in rows})]


def summarise(rows: list[Row], keys: list[str]) -> list[Row]:
    """Average the scores over origins, and pool the shares of arrows and of fits, for each key."""
    summaries = []
    for label, group in pd.DataFrame(rows).groupby(keys, sort=False):
        scores = group[["origin", "judged", "sure", "sure_right", *_SCORES]]
        summary = real.summary(scores.to_dict("records"))
        # A share of no arrows is unknown, not zero.
        if not group["sure"].any():
            summary["sure_right"] = np.nan
        if not group["judged"].any():
            summary["sure_share"] = np.nan
        counts = {"sets": len(group), "with a graph": int(group["link_f1"].count())}
        fits = group[_FIT].astype(float).mean()
        summaries.append({**dict(zip(keys, label, strict=True)), **counts, **summary, **fits})
    return summaries


def chosen_sets(harness: Harness, root: Path, kind: str = "iid") -> list[str]:
    """The sets of one kind that --sets names; by default, those of the size."""
    names, wanted = real.names(kind, root), harness.options.sets or []
    if unknown := [name for name in wanted if not (root / name / "about.json").exists()]:
        raise ValueError(f"--sets has {', '.join(unknown)}; choose from {', '.join(names)}.")
    return [name for name in wanted if name in names] if wanted else names[:: harness.pick(8, 1, 1)]


def _result(
    harness: Harness, store: Store | None, method: str, name: str, data: pd.DataFrame
) -> Result | None:
    """A method's kept result, or a new one. If there can be none, the page says why."""
    if store is None:
        return {"probabilities": 0.0}
    result = store.get(data, method)
    if result is None and (result := _fit(harness, method, name, data)):
        store.put(data, method, result)
    return result


def _fit(harness: Harness, method: str, name: str, data: pd.DataFrame) -> Result | None:
    if method in PEERS:
        for fit in harness.peer(method, [data]):
            return {"probabilities": fit.probabilities.to_numpy().tolist(), "seconds": fit.seconds}
        return None
    try:
        dag, seconds = timed_dag(data)
    except slimjax.DataError as error:
        harness.note(f"slimjax refused {name}: {error}")
        return None
    return {
        "probabilities": dag.edge_probabilities.loc[data.columns, data.columns].to_numpy().tolist(),
        "converged": bool(dag.diagnostics().converged),
        "coarsened": bool(dag.coarsened),
        "seconds": seconds,
    }


def _peers_hash() -> str:
    files = [Path(__file__).with_name(name) for name in ("peers.py", "peer-requirements.txt")]
    return "peers-" + hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:12]


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sets", nargs="+", help="folders of real/; by default, set by the size")
    methods = dict.fromkeys([*METHODS, *designs.OURS, *designs.PEERS])
    parser.add_argument(
        "--methods", nargs="+", choices=methods, help="for the sets of real/, groups and series"
    )
    parser.add_argument(
        "--time-limit", type=int, default=300, help="processor seconds for a peer's fit to those"
    )


STUDIES = [iid]

if __name__ == "__main__":
    Harness(__doc__, STUDIES, add_options).run()
