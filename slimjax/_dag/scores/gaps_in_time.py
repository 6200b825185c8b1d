"""Fill the gaps of a series, each from the rows before and after it."""

import numpy as np
import pandas as pd

from slimjax._dag.scores.underlying import with_ordered_levels
from slimjax._data.kinds import ColumnKinds

_ROUNDS = 25


def filled_in_time(
    x: np.ndarray, previous: np.ndarray, kinds: ColumnKinds, generator: np.random.Generator
) -> np.ndarray:
    """Draw from a normal vector autoregression that is fitted along the way, by stochastic EM.

    `x` is variables x rows, and `previous` is lags x rows, with -1 where a row has no such past. A
    discrete cell takes the nearest value that occurs.
    """
    missing = np.isnan(x)
    if not missing.any():
        return x
    ordered = with_ordered_levels(x, kinds.is_categorical)
    centre, scale = np.nanmean(ordered, 1)[:, None], np.nanstd(ordered, 1)[:, None] + 1e-9
    known = pd.DataFrame((ordered - centre).T / scale.T)
    z = known.interpolate(limit_direction="both").fillna(0).to_numpy().T.copy()
    rows = np.flatnonzero((previous >= 0).all(0))
    copies = np.vstack([rows, previous[:, rows]])
    # Lags x rows: the equation in which a row appears at each lag. The last one is a spare.
    later = np.full((len(copies), x.shape[1]), len(rows))
    np.put_along_axis(later, copies, np.arange(len(rows)), 1)
    for _ in range(_ROUNDS):
        _redraw(z, missing, copies, later, generator)
    whole = np.where(missing, centre + scale * z, x)
    for column in np.flatnonzero(kinds.is_discrete & missing.any(1) & ~missing.all(1)):
        gaps = missing[column]
        places, first = np.unique(ordered[column, ~gaps], return_index=True)
        nearest = np.searchsorted((places[1:] + places[:-1]) / 2, whole[column, gaps])
        whole[column, gaps] = x[column, ~gaps][first[nearest]]
    return whole


def _redraw(
    z: np.ndarray,
    missing: np.ndarray,
    copies: np.ndarray,
    later: np.ndarray,
    generator: np.random.Generator,
) -> None:
    """Fit the autoregression, and then draw each missing cell of `z` given all others."""
    size, (period, count) = len(z), copies.shape
    past = np.vstack([*z[:, copies[1:]].swapaxes(0, 1), np.ones(count)])
    slopes = np.linalg.solve(past @ past.T + 0.1 * np.eye(len(past)), past @ z[:, copies[0]].T).T
    noise = z[:, copies[0]] - slopes @ past
    covariance = (noise @ noise.T + 0.01 * np.eye(size)) / max(count - len(past), count / 4)
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    white = np.vstack([(root @ noise).T, np.zeros(size)])
    effects = (root @ np.hstack([np.eye(size), -slopes[:, :-1]])).T.reshape(period, size, size)
    for column in np.flatnonzero(missing.any(1)):
        effect, gaps = effects[:, column], np.flatnonzero(missing[column])
        # Cells a whole period apart share no equation.
        for rows in (gaps[gaps % period == phase] for phase in range(period)):
            equations = later[:, rows]
            counts = equations < count
            # A row with no equation of its own is standard normal.
            precision = (effect**2).sum(1) @ counts + ~counts[0]
            pull = np.einsum("lre,le->r", white[equations], effect) + ~counts[0] * z[column, rows]
            change = generator.standard_normal(len(rows)) / np.sqrt(precision) - pull / precision
            z[column, rows] += change
            white[equations] += (counts * change)[..., None] * effect[:, None]
