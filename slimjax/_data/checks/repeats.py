"""Find rows that are copies of other rows."""

import numpy as np
import pandas as pd

from slimjax._data.checks.finding import Finding

_LEAST_COPIES, _LEAST_SHARE, _LEAST_DISTINCT = 3, 0.02, 5


def repeat_findings(x: np.ndarray, index: pd.Index) -> list[Finding]:
    """Coarse values repeat by chance, but then rows that differ in just one cell are commoner."""
    filled = np.flatnonzero((~np.isnan(x)).sum(1) >= 2)
    codes = _cell_codes(x[filled])
    _, first, group, counts = np.unique(
        codes.sum(1), return_index=True, return_inverse=True, return_counts=True
    )
    num_copies, num_repeated = len(filled) - len(first), int((counts > 1).sum())
    if num_copies < max(_LEAST_COPIES, _LEAST_SHARE * len(x)) or len(first) < _LEAST_DISTINCT:
        return []
    codes = codes[first]
    totals = codes.sum(1)
    near = sum(len(first) - len(np.unique(totals - column)) for column in codes.T)
    # Rows that nearly all repeat are copies even if a few of them are alike.
    if near >= num_repeated * (0.5 if num_repeated < 0.9 * len(first) else 0.9):
        return []
    copy = np.flatnonzero(first[group] != np.arange(len(filled)))[0]
    unit = "line" if index.name == "line" else "row"
    message = (
        f"Repeated rows: {num_copies} of {len(x)} are copies of others, as {unit} "
        f"{index[filled[copy]]} is of {unit} {index[filled[first[group[copy]]]]}. Each counts as "
        "new evidence, so chance passes for edges and factors. Unless they are separate "
        "measurements, drop them, as with data.drop_duplicates()."
    )
    return [Finding("repeats", message)]


def _cell_codes(x: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each cell and its column, so that a row's sum identifies the row."""
    bits = np.where(np.isnan(x), np.inf, x + 0.0).view(np.uint64)
    salts = np.random.default_rng(0).integers(2**64, size=x.shape[1], dtype=np.uint64)
    return pd.util.hash_array((bits ^ salts).ravel()).reshape(x.shape)
