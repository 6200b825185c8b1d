"""The change in a target's mean when a source is set to one value and not another."""

import numpy as np

from slimjax._dag.results.context import given_of, modelled_rows
from slimjax._dag.results.simulator import Simulator
from slimjax._data.table import Table

_POINTS = 1024
_CELLS_AT_ONCE = 2**22


def simulated_contrasts(
    simulator: Simulator, table: Table, source: int, target: int, values: np.ndarray
) -> np.ndarray:
    """For each draw, standardised. For a categorical target: the share of rows that change level.

    Both values, and all draws, get the same Sobol' points. Their small error is thus much the same
    in every draw, and does not widen an interval. Each point takes the context of a fitted row.
    """
    from scipy.stats.qmc import Sobol  # Slow to import.

    points = Sobol(1 + simulator.num_uniforms, seed=0).random(_POINTS).T
    rows = modelled_rows(table)
    if table.groups is not None:
        rows = rows[np.argsort(table.groups.codes[rows], kind="stable")]
    given = given_of(table, rows[(points[0] * len(rows)).astype(int)])
    past, held = given.pop("past", None), np.full((len(table.names), 1), np.nan)
    width = len(held) * (2 + table.lags) + (len(table.groups.labels) if table.groups else 0)
    num_batches, sums = -(-_POINTS * simulator.count * width // _CELLS_AT_ONCE), []
    for batch in np.array_split(np.arange(_POINTS), min(num_batches, _POINTS)):
        context = {name: own[batch] for name, own in given.items()}
        before = None if past is None else np.moveaxis(past[batch], 0, -1)[None]
        means = []
        for value in values:
            held[source] = value
            found = simulator.rows(points[None, 1:, batch], context, held, before, target)
            means.append(simulator.expected(found, target))
        sums.append((means[1] - means[0]).sum(2, dtype=float))
    changes = np.sum(sums, axis=0) / _POINTS
    return abs(changes).sum(1) / 2 if table.kinds.is_categorical[target] else changes[:, 0]
