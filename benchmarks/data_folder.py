"""Read the folder of real data, whose layout docs/benchmarks.md describes."""

from pathlib import Path

import pandas as pd
from problems import Edge, Problem

SACHS_OBSERVATIONAL_ROWS = 1755
SACHS_ORDER = ["pip3", "plc", "pip2", "pkc", "pka", "raf", "mek", "erk", "akt", "p38", "jnk"]


class Skipped(Exception):
    """A study cannot run as asked, which is no failure. The message says why."""


class DataFolder:
    """The folder that holds `sachs/`, `real/` and the rest, or a parent that has it as `data/`."""

    def __init__(self, root: Path | None) -> None:
        self._root = root

    def path(self, name: str) -> Path:
        """Find a file or folder, or skip the study that asks for it."""
        if self._root is None:
            raise Skipped("it needs the data folder. Give DATA=DIR, or --data DIR to a script.")
        for path in (self._root / name, self._root / "data" / name):
            if path.exists():
                return path
        raise Skipped(f"the data folder has no {name}.")

    def table(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.path(name))

    def edges(self, name: str) -> frozenset[Edge]:
        return frozenset(self.table(name).itertuples(index=False, name=None))

    def sachs(self) -> Problem:
        """The two general conditions, with the 20 consensus edges."""
        data = self.table("sachs/sachs.csv").drop(columns="condition")[:SACHS_OBSERVATIONAL_ROWS]
        return Problem(data, self.edges("sachs/edges.csv"))
