"""The two sides of a comparison, a release and the working tree, each in its own process."""

import compileall
import io
import json
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from functools import cache
from pathlib import Path
from typing import Any, Self

import pandas as pd
from harness import Harness
from store import source_hash
from tables import ROOT

SIDES = ("release", "current")


class Side:
    """A copy of the package at a commit, or of the working tree, which later edits leave alone."""

    def __init__(self, name: str, commit: str | None) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self.name, self.package = name, Path(self._folder.name, "slimjax")
        if commit is None:
            shutil.copytree(ROOT / "slimjax", self.package, ignore=lambda *_: ["__pycache__"])
        else:
            zipfile.ZipFile(io.BytesIO(_archive(commit))).extractall(self._folder.name)
        # An installed package has its bytecode, so making that is not timed.
        compileall.compile_dir(self.package, quiet=1)
        self.code = source_hash(self.package)


class Worker:
    """A new process with an empty cache, which fits with one side. It starts at the first job."""

    def __init__(self, side: Side) -> None:
        self._side, self._cache = side, tempfile.TemporaryDirectory()
        self._process: subprocess.Popen[str] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process:
            self._process.kill()
            self._process.communicate()
        self._cache.cleanup()

    def fit(self, kind: str, data: pd.DataFrame, options: dict[str, Any]) -> dict[str, Any]:
        """Run one job of `release_worker.py`."""
        process = self._process = self._process or self._start()
        job = {"kind": kind, "data": data.to_dict("list"), "options": options}
        print(json.dumps(job), file=process.stdin, flush=True)
        if reply := process.stdout.readline():
            return json.loads(reply)
        raise RuntimeError(f"the {self._side.name} side stopped with status {process.wait()}.")

    def _start(self) -> subprocess.Popen[str]:
        script, package = Path(__file__).with_name("release_worker.py"), self._side.package
        environment = os.environ | {
            "PYTHONPATH": str(package.parent),
            "SLIMJAX_CACHE_DIR": self._cache.name,
            "JAX_COMPILATION_CACHE_DIR": "",
        }
        command, pipe = [sys.executable, script, package], subprocess.PIPE
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, text=True)


def both_sides(harness: Harness) -> tuple[Side, Side]:
    """The release and the working tree. The study's page notes which they are."""
    release, current = _copies(harness.options.release)
    harness.note(
        f"The release is {harness.options.release}, with source hash {release.code}. "
        f"The current source has hash {current.code}."
    )
    return release, current


def is_to_run(harness: Harness, side: Side) -> bool:
    return harness.options.side in ("both", side.name)


@cache
def _copies(commit: str) -> tuple[Side, Side]:
    return Side("release", commit), Side("current", None)


def _archive(commit: str) -> bytes:
    command = ["git", "archive", "--format=zip", commit, "slimjax"]
    process = subprocess.run(command, cwd=ROOT, capture_output=True)
    if process.returncode:
        raise RuntimeError(
            f"git could not extract {commit} ({process.stderr.decode().strip()}). "
            "Give --release a commit that this clone has."
        )
    return process.stdout
