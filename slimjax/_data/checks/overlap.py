"""Find pairs of columns that are never measured in the same row."""

import numpy as np
import pandas as pd

from slimjax._data.checks.finding import Finding, several

# Any two points lie on a line.
_MOST_SHARED = 2
_MOST_COLUMNS = 1000


def overlap_findings(x: np.ndarray, names: pd.Index) -> list[Finding]:
    known = ~np.isnan(x)
    counts = known.sum(0)
    # Two columns that fill more than the table between them must meet.
    sparse = np.flatnonzero(counts + counts.min() <= known.any(1).sum() + _MOST_SHARED)
    sparse = np.sort(sparse[np.argsort(counts[sparse], kind="stable")[:_MOST_COLUMNS]])
    indicators = known[:, sparse].astype(np.float32)
    shared = indicators.T @ indicators
    shown = [
        f"{str(names[sparse[a]])!r} and {str(names[sparse[b]])!r} share "
        + ("no row", "only one row", "only two rows")[int(shared[a, b])]
        for a, b in np.argwhere(np.triu(shared <= _MOST_SHARED, 1))
    ]
    if not shown:
        return []
    message = (
        f"A link cannot be judged where {several(shown)}. Its probability is the model's guess, "
        "and an edge to a third column may stand for a path through the pair. Add rows that have "
        "both, or drop one of the two."
    )
    return [Finding("overlap", message)]
