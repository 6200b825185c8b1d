"""Write a study's results as Markdown and CSV, with the versions and the machine."""

import os
import platform
import subprocess
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

ROOT = Path(__file__).resolve().parent.parent
INDEX = "README.md"
Row = dict[str, Any]


class Page:
    """One study's notes and tables. Each change is written at once, so a crash loses nothing."""

    def __init__(self, folder: Path, name: str, description: str) -> None:
        self._folder, self._name, self._description = folder, name, description
        self._notes: list[str] = []
        self._tables: dict[str, list[Row]] = {}
        self._footer = "Not finished."
        folder.mkdir(parents=True, exist_ok=True)
        for stale in folder.glob(f"{name}.*csv"):
            stale.unlink()
        self._write()

    def note(self, text: str) -> None:
        if text not in self._notes:
            print(text, flush=True)
            self._notes.append(text)
            self._write()

    def add(self, *rows: Row, table: str = "") -> None:
        """Append rows to the main table, or to a named one."""
        if rows:
            print(markdown(pd.DataFrame(rows)), end="\n\n", flush=True)
            self._tables.setdefault(table, []).extend(rows)
            self._write()

    def finish(self, seconds: float) -> None:
        self._footer = f"Took {seconds:.0f} s."
        if not self._tables:
            # A reader of the CSV files alone also learns why there are no figures.
            notes = pd.DataFrame({"note": self._notes})
            notes.to_csv(self._folder / f"{self._name}.csv", index=False)
        self._write()

    def _write(self) -> None:
        parts = [f"## {self._name}", self._description, *self._notes]
        for title, rows in self._tables.items():
            frame, stem = pd.DataFrame(rows), f"{self._name}.{title}".rstrip(".")
            frame.to_csv(self._folder / f"{stem}.csv", index=False)
            parts += [f"### {title}", markdown(frame)] if title else [markdown(frame)]
        parts.append(f"{self._footer} {datetime.now(UTC):%Y-%m-%d %H:%M} UTC. {environment()}")
        (self._folder / f"{self._name}.md").write_text("\n\n".join(parts) + "\n", "utf-8")
        pages = [p.read_text("utf-8") for p in sorted(self._folder.glob("*.md")) if p.name != INDEX]
        (self._folder / INDEX).write_text("\n".join(["# Results\n", *pages]), "utf-8")


def markdown(frame: pd.DataFrame) -> str:
    """A pipe table, with four significant digits and blanks for missing values."""
    lines = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines)


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return " ".join(str(value).split()).replace("|", "\\|")


@cache
def environment() -> str:
    """The versions and the machine, in two sentences."""
    commit, processor = "unknown", platform.processor() or platform.machine()
    with suppress(OSError, subprocess.CalledProcessError):
        command = ["git", "describe", "--always", "--dirty"]
        commit = subprocess.check_output(command, cwd=ROOT, text=True, stderr=subprocess.DEVNULL)
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).partition(": ")[2]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpyro", "numpy"))
    return (
        f"slimjax at commit {commit.strip()}, {packages}, Python {platform.python_version()}. "
        f"{platform.system()} on {processor}; cores: {cores}; "
        f"memory: {psutil.virtual_memory().total / 1e9:.0f} GB."
    )
