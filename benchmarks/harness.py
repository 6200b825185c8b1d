"""What the benchmark scripts share: their options, the problem suite, and the peers' process."""

import argparse
import importlib.util
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

import slimjax

Edges = set[tuple[str, str]]
SIZES = ("quick", "standard", "full")
SACHS_OBSERVATIONAL_ROWS = 1755
SACHS_ORDER = ["pip3", "plc", "pip2", "pkc", "pka", "raf", "mek", "erk", "akt", "p38", "jnk"]


class Harness:
    """The parsed command line, with the data and the peers that it points to."""

    def __init__(self, description: str, functions: Sequence[Callable[["Harness"], None]]):
        studies = {study.__name__: study for study in functions}
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("studies", nargs="*", help=f"of {', '.join(studies)}; by default all")
        parser.add_argument(
            "--data", type=Path, required=True, help="folder with suite/problems.py and data/"
        )
        parser.add_argument("--peer-python", default=".venv-peers/bin/python")
        parser.add_argument("--first-seed", type=int, default=100)
        parser.add_argument("--max-seeds", type=int, default=sys.maxsize)
        parser.add_argument(
            "--size", choices=SIZES, default="standard", help="of the paper's studies"
        )
        self.options = parser.parse_args()
        if unknown := set(self.options.studies) - set(studies):
            parser.error(f"unknown studies {sorted(unknown)}")
        self.problems = _import_file(self.options.data / "suite" / "problems.py")
        self._studies = {name: studies[name] for name in self.options.studies or studies}

    def run(self) -> None:
        print(", ".join(f"{name} {version(name)}" for name in ("slimjax", "jax", "numpyro")))
        for name, study in self._studies.items():
            print(f"\n== {name}: {study.__doc__}", flush=True)
            start = time.perf_counter()
            study(self)
            print(f"({time.perf_counter() - start:.0f} s)", flush=True)

    def seeds(self, count: int) -> range:
        first = self.options.first_seed
        return range(first, first + min(count, self.options.max_seeds))

    def pick(self, *by_size: Any) -> Any:
        """One of a quick, a standard and a full choice."""
        return by_size[SIZES.index(self.options.size)]

    def table(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.options.data / "data" / name)

    def true_edges(self, name: str) -> frozenset[tuple[str, str]]:
        return frozenset(self.table(name).itertuples(index=False, name=None))

    def sachs(self) -> Any:
        data = self.table("sachs/sachs.csv").drop(columns="condition")[:SACHS_OBSERVATIONAL_ROWS]
        return self.problems.Problem(data, self.true_edges("sachs/edges.csv"))

    def peer(self, method: str, tables: list[pd.DataFrame]) -> list[tuple[Edges, float]]:
        """A peer's edges and seconds for each table. Its pins clash with JAX, so it runs apart."""
        command = [self.options.peer_python, str(Path(__file__).with_name("peers.py")), method]
        request = json.dumps([table.to_dict("list") for table in tables])
        reply = subprocess.run(
            command, input=request, stdout=subprocess.PIPE, text=True, check=True
        )
        return [(set(map(tuple, edges)), seconds) for edges, seconds in json.loads(reply.stdout)]


def _import_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(path.stem, path)
    if spec is None or spec.loader is None or not path.exists():
        sys.exit(f"{path} is missing. Give --data the folder that holds suite/ and data/.")
    module = sys.modules[path.stem] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def timed_dag(data: pd.DataFrame, **options: Any) -> tuple[slimjax.DagFit, float]:
    start = time.perf_counter()
    return slimjax.fit_dag(data, progress_bar=False, **options), time.perf_counter() - start


def peak_memory() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB at the peak"


def found_edges(dag: slimjax.DagFit, threshold: float = 0.5) -> Edges:
    return set(dag.edges(threshold)[["source", "target"]].itertuples(index=False, name=None))


def report_errors(
    harness: Harness, name: str, problems: list[Any], peers: tuple[str, ...] = (), **options: Any
) -> None:
    """One line: mean errors, then how slimjax's confident edges and diagnostics came out."""
    shd, rows = harness.problems.shd, []
    for problem in problems:
        dag, seconds = timed_dag(problem.data, **options)
        confident = found_edges(dag, 0.9)
        rows.append(
            {
                "slimjax": shd(found_edges(dag), problem.edges),
                "confident": len(confident),
                "of them right": len(confident & problem.edges),
                "converged": dag.diagnostics().converged,
                "bagged": dag.bagged,
                "seconds": seconds,
            }
        )
    table = pd.DataFrame(rows)
    for peer in peers:
        found = harness.peer(peer, [problem.data for problem in problems])
        table[peer] = [shd(edges, p.edges) for (edges, _), p in zip(found, problems, strict=True)]
    means = ", ".join(f"{column} {value:.3g}" for column, value in table.mean().items())
    print(f"{name} ({len(problems)}): {means}", flush=True)
