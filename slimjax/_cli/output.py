"""Write a command's files, all of them or none."""

import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

from slimjax import Analysis, DagFit, FactorFit

Writer = Callable[[Path], None]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def files_of(result: Analysis | DagFit | FactorFit) -> dict[str, pd.DataFrame | Writer]:
    if isinstance(result, Analysis):
        comparison = {"comparison.csv": result.comparison.reset_index()}
        return files_of(result.dag) | files_of(result.factor_model) | comparison
    if isinstance(result, DagFit):
        hidden = {"latent_edges.csv": result.latent_edges()} if result._has_hidden else {}
        graphs = dict.fromkeys(("dag.graphml", "dag.dot"), result.write_graph)
        return {"edges.csv": result.edges(), **hidden, "dag.nc": result.save, **graphs}
    return {"loadings.csv": result.loadings.reset_index(), "factors.nc": result.save}


def write_files(folder: Path, files: Mapping[str, pd.DataFrame | Writer]) -> None:
    """A frame is written as CSV. Earlier files are replaced only once every new one is complete."""
    if blocked := [name for name in files if (folder / name).is_dir()]:
        raise IsADirectoryError(f"{folder / blocked[0]} is a folder. Move it, or change --out.")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as staging:
        for name, content in files.items():
            if isinstance(content, pd.DataFrame):
                safe = content.map(_as_text).rename(columns=_as_text)
                safe.to_csv(Path(staging, name), index=False)
            else:
                content(Path(staging, name))
        for name in files:
            os.replace(Path(staging, name), folder / name)


def _as_text(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
