"""Write a command's files, all of them or none."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_folder(folder: Path) -> None:
    """Fail now, not after the fit, if `folder` cannot be made or written to. Leaves no trace."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise ValueError(
            f"Cannot write to {folder}: {error.strerror}. Give --out another folder."
        ) from None


def write_tables(folder: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    """Each table as NAME.csv. Earlier files are replaced only once every new one is complete."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as staging:
        for name, table in tables.items():
            safe = table.map(_as_text).rename(columns=_as_text)
            safe.to_csv(Path(staging, f"{name}.csv"), index=False)
        for path in list(Path(staging).iterdir()):
            os.replace(path, folder / path.name)


def _as_text(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
