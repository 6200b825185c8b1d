"""Keep finished fits on disk, so that an interrupted study goes on where it stopped."""

import hashlib
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


class Store:
    """The results of one version of one method, each keyed by its data and its settings."""

    def __init__(self, out: Path, code: str) -> None:
        self._folder = out / "fits" / code

    def get(self, data: pd.DataFrame, settings: Any) -> dict[str, Any] | None:
        path = self._path(data, settings)
        return json.loads(path.read_text()) if path.exists() else None

    def put(self, data: pd.DataFrame, settings: Any, result: dict[str, Any]) -> None:
        path = self._path(data, settings)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".draft")
        draft.write_text(json.dumps(result))
        draft.replace(path)

    def _path(self, data: pd.DataFrame, settings: Any) -> Path:
        # Single precision, since the last bits of simulated data can depend on the BLAS.
        values = data.to_numpy(np.float32).tobytes()
        labels = json.dumps([list(data), settings], sort_keys=True).encode()
        return self._folder / f"{hashlib.sha256(values + labels).hexdigest()[:24]}.json"


def source_hash(package: Path) -> str:
    """A hash of a package's Python files, and of the versions of the libraries that sample."""
    digest = hashlib.sha256(" ".join(map(version, ("jax", "numpyro"))).encode())
    for path in sorted(package.rglob("*.py")):
        digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:12]
