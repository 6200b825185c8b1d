"""From draws of the missing cells to values that their columns can take."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from slimjax._data.table import Table


def discrete_estimates(table: Table, samples: np.ndarray) -> np.ndarray:
    """Rows x columns, from standardised draws x rows x columns. NaN in continuous columns.

    An ordinal column or a count gets its median, which is steadier than its mode if the draws are
    few or noisy. A column with no order gets its mode.
    """
    kinds, estimates = table.kinds, np.full(samples.shape[1:], np.nan)
    for position in np.flatnonzero(kinds.is_discrete):
        own = samples[..., position]
        if kinds.is_categorical[position]:
            codes = np.arange(len(kinds.levels[position]))
            estimates[:, position] = (own.round()[..., None] == codes).sum(0).argmax(-1)
        else:
            # Of two values, the median is the mode.
            estimates[:, position] = np.quantile(own, 0.5, axis=0, method="inverted_cdf")
    return estimates


def quantiles(table: Table, samples: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """Shares x rows x columns. A discrete column's are among its draws, and so are levels."""
    values, is_discrete = np.quantile(samples, shares, axis=0), table.kinds.is_discrete
    if is_discrete.any():
        own = samples[..., is_discrete]
        values[..., is_discrete] = np.quantile(own, shares, axis=0, method="inverted_cdf")
    return values


def filled_frame(table: Table, rows: np.ndarray, estimates: np.ndarray) -> pd.DataFrame:
    """The table in the user's terms, with the standardised `estimates` in these rows' gaps."""
    known = table.known.to_numpy()
    values = known.copy()
    values[rows] = np.where(
        np.isnan(known[rows]), table.centre + estimates * table.scale, known[rows]
    )
    frame = table.labelled(values, table.frame.index)
    # A recorded cell stays as it is, even past a limit.
    for position in np.flatnonzero(table.kinds.has_limit).tolist():
        own = known[:, position]
        frame.isetitem(position, np.where(np.isnan(own), frame.iloc[:, position], own))
    return frame
