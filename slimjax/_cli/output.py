"""Write a command's files, all of them or none."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import pandas as pd

from slimjax import Analysis, DagFit, FactorFit
from slimjax._results.kinds import kinds_frame
from slimjax._storage.atomic import replacing_all

Writer = Callable[[Path], None]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SAVED_FITS = ("dag.nc", "factors.nc")
# Files that not every run writes, and the saved fits that they describe.
_DESCRIBED = {
    "latent_edges.csv": {"dag.nc"},
    "shifts.csv": {"dag.nc"},
    "lagged_edges.csv": {"dag.nc"},
    "any_lag_probabilities.csv": {"dag.nc"},
    "group_levels.csv": {"factors.nc"},
    "factor_activity.csv": {"factors.nc"},
    "factor_correlations.csv": {"factors.nc"},
    "comparison.csv": {"dag.nc", "factors.nc"},
}


def files_of(result: Analysis | DagFit | FactorFit) -> dict[str, pd.DataFrame | Writer]:
    if isinstance(result, Analysis):
        comparison = {"comparison.csv": result.comparison.reset_index()}
        return files_of(result.dag) | files_of(result.factor_model) | comparison
    kinds = {"kinds.csv": kinds_frame(result._table)}
    if isinstance(result, DagFit):
        hidden = {"latent_edges.csv": result.latent_edges()} if result._has_hidden else {}
        graphs = dict.fromkeys(("dag.graphml", "dag.dot"), result.write_graph)
        tables = {
            "links.csv": result.links(),
            "edges.csv": result.edges(),
            "transforms.csv": result.transforms.rename_axis("variable").reset_index(),
            "next_experiments.csv": result.next_experiments(),
        }
        if result._table.groups is not None:
            tables["shifts.csv"] = result.shifts()
        if result._table.lags:
            tables["lagged_edges.csv"] = result.lagged_edges()
            matrix = result.any_lag_probabilities
            tables["any_lag_probabilities.csv"] = matrix.reset_index(allow_duplicates=True)
        return {**tables, **kinds, **hidden, "dag.nc": result.save, **graphs}
    tables = {
        "loadings.csv": result.loadings.reset_index(),
        "variance_explained.csv": result.variance_explained.reset_index(),
    }
    if result._kept.correlations is not None:
        correlations = result.factor_correlations.rename_axis("factor")
        tables["factor_correlations.csv"] = correlations.reset_index(allow_duplicates=True)
    if result._table.groups is not None:
        tables["group_levels.csv"] = result.group_levels.reset_index(allow_duplicates=True)
        if result._table.time is None:
            activity = result.factor_activity
            tables["factor_activity.csv"] = activity.reset_index(allow_duplicates=True)
    return {**tables, **kinds, "factors.nc": result.save}


def write_files(folder: Path, files: Mapping[str, pd.DataFrame | Writer]) -> None:
    """Replace the folder's result with `files`, or leave it as it was. A frame becomes CSV."""
    if blocked := [name for name in files if (folder / name).is_dir()]:
        raise IsADirectoryError(f"{folder / blocked[0]} is a folder. Move it, or change --out.")
    folder.mkdir(parents=True, exist_ok=True)
    with replacing_all(folder, _outdated(folder, files)) as drafts:
        for name, content in files.items():
            if isinstance(content, pd.DataFrame):
                safe = content.map(_as_text).rename(columns=_as_text)
                safe.to_csv(drafts / name, index=False)
            else:
                content(drafts / name)


def other_fits(folder: Path, written: Collection[str]) -> list[str]:
    """The saved fits in `folder` that an earlier run of another command left there."""
    return [name for name in _SAVED_FITS if name not in written and (folder / name).is_file()]


def _outdated(folder: Path, written: Collection[str]) -> list[str]:
    """Files that describe a fit which is being replaced. Without that fit, they are not ours."""
    return [
        name
        for name, fits in _DESCRIBED.items()
        if name not in written
        and fits.intersection(written)
        and all((folder / own).is_file() for own in (name, *fits))
    ]


def _as_text(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
