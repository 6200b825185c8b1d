"""Find a column that was left out of a fit, and whose labels explain the fit's residuals."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from scipy import special

from slimjax._data.checks.scores import rank_scores
from slimjax._data.row_labels import UNKNOWN, read_labels
from slimjax._data.table import Table
from slimjax._input.messages import listed

_MOST_CANDIDATES, _LEAST_ROWS_A_LABEL = 20, 3
_FALSE_ALARM, _LEAST_SHARE = 1e-4, 0.03


def candidate_codes(frame: pd.DataFrame, names: Iterable[Hashable]) -> dict[str, np.ndarray]:
    """The codes of those columns whose labels could be groups, since each has several rows."""
    candidates: dict[str, np.ndarray] = {}
    for name in names:
        labels = read_labels(frame, name, "groups")
        if 1 < len(labels.labels) <= (labels.codes != UNKNOWN).sum() / _LEAST_ROWS_A_LABEL:
            candidates[str(name)] = labels.codes
        if len(candidates) == _MOST_CANDIDATES:
            break
    return candidates


def batch_warnings(table: Table, residuals: np.ndarray) -> list[str]:
    """Suggest the best candidate as `groups`, if any explains rows x variables `residuals`.

    Each variable's ranks are tested for a difference in level (Kruskal and Wallis, 1952), and
    the ranks of their distances from the middle for one in spread. NaN is no residual.
    """
    if not table.candidates:
        return []
    ranks = np.where(np.isnan(residuals), np.nan, rank_scores(residuals))
    level = _FALSE_ALARM / (2 * ranks.shape[1] * len(table.candidates))
    shares = {
        name: np.maximum(_explained(ranks, codes, level), _explained(np.abs(ranks), codes, level))
        for name, codes in table.candidates.items()
    }
    name = max(shares, key=lambda own: shares[own].sum())
    if not shares[name].any():
        return []
    order = np.argsort(-shares[name], kind="stable")[: np.count_nonzero(shares[name])]
    remedy = f"Give groups={name!r} or --groups"
    if table.groups is not None:
        remedy = "Make it part of the groups' labels"
    if table.series is None or not table.series.has_subjects:
        remedy += f"; or subject={name!r}, if it marks separate series" * bool(table.lags)
    return [
        f"The column {name!r} was left out, but its labels explain part of what the fit leaves "
        f"over in {listed(table.names[order])}. Batches or conditions that are pooled make false "
        f"edges. {remedy}."
    ]


def _explained(values: np.ndarray, codes: np.ndarray, level: float) -> np.ndarray:
    """Each column's share of the ranks' variance beyond chance, or zero if it is not clear."""
    values = values[codes != UNKNOWN]
    ranks = pd.DataFrame(np.where(np.isnan(values), np.nan, rank_scores(values)))
    by_label = ranks.groupby(codes[codes != UNKNOWN])
    counts, means = by_label.count().to_numpy(), by_label.mean().fillna(0).to_numpy()
    statistic, freedom = (counts * means**2).sum(0), np.maximum((counts > 0).sum(0) - 1, 1)
    share = (statistic - freedom) / np.maximum(counts.sum(0) - freedom, 1)
    return share * ((special.chdtrc(freedom, statistic) < level) & (share > _LEAST_SHARE))
