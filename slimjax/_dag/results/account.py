"""What a DAG's result needs to know of how it was reached."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Account(NamedTuple):
    """The names are part of the file format. Files before format 4 have none of it.

    Attributes
    ----------
    directed
        Source x target: where the user's knowledge rules out the reverse edge.
    transforms
        Each column's: `"none"`, `"log"` or `"learned"`.
    effective_rows
        In a coarsened fit, the rows whose evidence it claims.
    sampled_edges
        If they come from a score table, chains x draws x source x target: the graphs, ungraded.
    """

    directed: np.ndarray | None = None
    transforms: Sequence[str] | None = None
    effective_rows: int | None = None
    sampled_edges: np.ndarray | None = None
