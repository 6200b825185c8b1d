"""Fit slimjax or a peer to rows in groups or in time, and keep each result on disk."""

import hashlib
import json
import os
import signal
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from design_peers import METHODS as PEERS
from fits import timed_dag
from harness import Harness, PeerFit
from problems import Edge
from store import Store, source_hash

import slimjax

# The default fit, the fit with bagging=False, and one that is told nothing of the rows.
OURS = ("slimjax", "slimjax exact", "slimjax pooled")
Result = dict[str, Any]


@dataclass(frozen=True)
class Design:
    """A table, and what a method is told of its rows."""

    data: pd.DataFrame
    labels: pd.Series | None = None  # each row's group; with lags, its subject
    lags: int = 0
    targets: dict[str, list[str]] = field(default_factory=dict)

    def options(self, method: str) -> dict[str, Any]:
        """The arguments of `fit_dag`. A pooled fit is told nothing."""
        if method == "slimjax pooled":
            return {}
        options: dict[str, Any] = {"bagging": False} if method == "slimjax exact" else {}
        if self.labels is not None:
            options["subject" if self.lags else "groups"] = self.labels.tolist()
        return options | {
            key: getattr(self, key) for key in ("lags", "targets") if getattr(self, key)
        }


@dataclass(frozen=True)
class Found:
    """What a method found. A peer's probabilities are 0 or 1, or 0.5 each way if undirected."""

    result: Result
    names: pd.Index

    def matrix(self, lag: int = 0) -> pd.DataFrame:
        return pd.DataFrame(self.result["graphs"][lag], self.names, self.names)

    @property
    def ranks(self) -> pd.DataFrame:
        return pd.DataFrame(self.result["ranks"], self.names, self.names)

    @property
    def edges(self) -> set[Edge]:
        if "edges" in self.result:
            return set(map(tuple, self.result["edges"]))
        return PeerFit(self.matrix(), 0).edges

    @property
    def lagged(self) -> set[tuple[str, str, int]]:
        found = np.argwhere(np.array(self.result["graphs"]) >= 0.5)
        return {(self.names[i], self.names[j], int(lag)) for lag, i, j in found if lag}

    @property
    def sure_links(self) -> int:
        """How many pairs of different variables have an edge at 0.9 or more, at some lag."""
        is_sure = (np.array(self.result["graphs"]) >= 0.9).any(0)
        return int(np.triu(is_sure | is_sure.T, 1).sum())


def chosen(harness: Harness, methods: tuple[str, ...]) -> list[str]:
    """The methods of a study that --methods names; by default, all but the exact sampler."""
    wanted = harness.options.methods or set(methods) - {"slimjax exact"}
    return [method for method in methods if method in wanted]


def fit_each(
    harness: Harness, methods: tuple[str, ...], designs: list[Design]
) -> Iterator[tuple[str, list[Found]]]:
    """Each chosen method's results, if it has one for every design."""
    for method in chosen(harness, methods):
        results = []
        for design in designs:
            if (found := fit(harness, method, design)) is None:
                break
            results.append(found)
        else:
            yield method, results


def fit(harness: Harness, method: str, design: Design) -> Found | None:
    """A method's kept result, or a new one. If there can be none, the page says why."""
    is_peer = method in PEERS
    code = _peers_hash() if is_peer else source_hash(Path(slimjax.__file__).parent)
    store, settings = Store(harness.options.out, code), [method, design.options(method)]
    result = store.get(design.data, settings)
    limit = harness.options.time_limit
    if result is None or result.get("limit", limit) < limit:
        result = _peer(harness, method, design) if is_peer else _ours(harness, method, design)
        if result is None:
            return None
        store.put(design.data, settings, result)
    if "limit" in result:
        shape = " x ".join(map(str, design.data.shape))
        harness.note(f"{method} did not finish a table of {shape} in {result['limit']} s.")
        return None
    if is_peer:
        harness.note(f"{method} is from {result['package']}.")
    return Found(result, design.data.columns)


def _ours(harness: Harness, method: str, design: Design) -> Result | None:
    options, names = design.options(method), design.data.columns
    try:
        dag, seconds = timed_dag(design.data, **options)
    except slimjax.DataError as error:
        harness.note(f"{method} refused a table: {error}")
        return None

    def square(matrix: pd.DataFrame) -> np.ndarray:
        return matrix.reindex(index=names, columns=names, fill_value=0.0).to_numpy()

    graphs = np.zeros((design.lags + 1, len(names), len(names)))
    graphs[0] = square(dag.edge_probabilities)
    if "lags" in options:
        for edge in dag.lagged_edges(0).itertuples():
            place = edge.lag, names.get_loc(edge.source), names.get_loc(edge.target)
            graphs[place] = edge.probability
    result = {
        "graphs": graphs.tolist(),
        "ranks": square(
            dag.any_lag_probabilities if "lags" in options else dag.edge_probabilities
        ).tolist(),
        "edges": dag.edges()[["source", "target"]].to_numpy().tolist(),
        "converged": bool(dag.diagnostics().converged),
        "seconds": seconds,
    }
    if "groups" in options:
        result["shifts"] = dag.shifts()[["group", "variable"]].to_numpy().tolist()
    return result


def _peer(harness: Harness, method: str, design: Design) -> Result | None:
    data = (design.data - design.data.mean()) / design.data.std()
    labels = np.zeros(len(data)) if design.labels is None else design.labels.to_numpy()
    aimed = {name for names in design.targets.values() for name in names}
    request = {
        "blocks": [rows.to_numpy().tolist() for _, rows in data.groupby(labels, sort=False)],
        "lags": design.lags,
        "targets": [number for number, name in enumerate(data) if name in aimed],
        "limit": harness.options.time_limit,
    }
    script = Path(__file__).with_name("design_peers.py")
    try:
        process = subprocess.run(
            [harness.options.peer_python, str(script), method],
            input=json.dumps(request),
            capture_output=True,
            text=True,
            # Idle BLAS threads spin, which would count against the limit.
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        )
    except OSError:
        harness.note(f"{method} was left out: the peers' Python was not found; see --peer-python.")
        return None
    if process.returncode == -signal.SIGXCPU:
        return {"limit": request["limit"]}
    if process.returncode:
        lines = process.stderr.strip().splitlines() or [f"exit status {process.returncode}"]
        harness.note(f"{method} was left out where it failed: {lines[-1]}")
        return None
    return json.loads(process.stdout)


def _peers_hash() -> str:
    files = [Path(__file__).with_name(n) for n in ("design_peers.py", "peer-requirements.txt")]
    return "peers-" + hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:12]
