"""The kinds of a table's columns, as a result shows them."""

import numpy as np
import pandas as pd

from slimjax._data.checks.finding import number
from slimjax._data.table import Table
from slimjax._results.text import some

_HEADINGS = {
    "binary": "Binary",
    "ordinal": "Ordinal",
    "categorical": "Categorical",
    "count": "Counts",
    "censored": "Censored",
}


def kinds_of(table: Table) -> pd.Series:
    """By column. A continuous one that has a limit is "censored"."""
    names = np.where(table.kinds.has_limit, "censored", table.kinds.names).tolist()
    return pd.Series(names, table.names, name="kind")


def kind_sentences(table: Table) -> str:
    """The columns that are not plainly continuous, by kind. Empty if there are none."""
    kinds, sentences = kinds_of(table).to_numpy(), []
    for kind, heading in _HEADINGS.items():
        positions = np.flatnonzero(kinds == kind).tolist()
        named = [f"{table.names[at]}{limit_words(table, at)}" for at in positions]
        if named:
            is_every = len(named) == len(kinds) and kind != "censored"
            sentences.append(f"{heading}: {'every column' if is_every else some(named)}.")
    return " ".join(sentences)


def limit_words(table: Table, position: int) -> str:
    """Such as " (at or below 0.05)". Empty for a column with no limit."""
    ends = zip(("below", "above"), table.kinds.limits[:, position], strict=True)
    parts = [f"at or {side} {number(limit)}" for side, limit in ends if not np.isnan(limit)]
    return f" ({' and '.join(parts)})" if parts else ""


def level_names(table: Table, position: int) -> list[str]:
    """A column's levels as the user writes them. A count or a continuous column has none."""
    kinds = table.kinds
    if (labels := kinds.labels[position]) is not None:
        return list(map(str, labels))
    return [] if kinds.names[position] == "count" else list(map(number, kinds.levels[position]))


def kinds_frame(table: Table) -> pd.DataFrame:
    """A row for each column: its `kind`, its `levels` as text, and its limits."""
    return pd.DataFrame(
        {
            "variable": table.names.to_numpy(),
            "kind": kinds_of(table).to_numpy(),
            "levels": [" | ".join(level_names(table, at)) for at in range(len(table.names))],
            "lower_limit": table.kinds.limits[0],
            "upper_limit": table.kinds.limits[1],
        }
    )
