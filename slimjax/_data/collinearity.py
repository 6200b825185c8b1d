"""Refuse columns that are exact linear functions of one another: a DAG has no density for them."""

import numpy as np

from slimjax._data.table import Table
from slimjax._input.messages import DataError, listed

# Relative to a column's spread. It is above float32 rounding and below any measurement's noise.
_TOLERANCE = 1e-6
_MEMBER_SHARE = 1e-4


def require_independent_columns(table: Table) -> None:
    """Raise a `DataError` that names every column in an exact linear relation."""
    # The codes of categories are no amounts, so a sum of them means nothing.
    is_amount = ~table.kinds.is_categorical
    x, names = table.standardised[:, is_amount], table.names[is_amount]
    if len(names) < 2:
        return
    involved = _in_related_pairs(x) | _in_relations(x)
    if involved.any():
        raise DataError(
            f"The columns {listed(sorted(map(str, names[involved])))} are exactly collinear: "
            "one can be computed from the others. Drop the derived column to fit a DAG."
        )


def _in_relations(x: np.ndarray) -> np.ndarray:
    """Needs more complete rows than columns, or every column would be a function of the rest."""
    involved = np.zeros(x.shape[1], bool)
    gaps = np.isnan(x).sum(0)
    # Columns with many gaps are set aside in steps, so that they hide no relation among the rest.
    for most_gaps in np.unique(np.quantile(gaps, np.linspace(0, 1, 9), method="higher")):
        columns = gaps <= most_gaps
        complete = x[:, columns][~np.isnan(x[:, columns]).any(1)]
        complete = np.unique(complete, axis=0)
        if len(complete) <= columns.sum() + 1:
            continue
        centred = complete - complete.mean(0)
        _, singular, right = np.linalg.svd(centred / len(centred) ** 0.5, full_matrices=False)
        in_null_space = np.linalg.norm(right[singular < _TOLERANCE], axis=0) > _MEMBER_SHARE
        involved[columns] |= in_null_space & (centred.std(0) > _TOLERANCE)
    return involved


def _in_related_pairs(x: np.ndarray) -> np.ndarray:
    """Works on the rows that each pair shares, however wide the table is."""
    present, filled = (~np.isnan(x)).astype(float), np.nan_to_num(x)
    count = np.maximum(present.T @ present, 1)
    mean = filled.T @ present / count
    variance = (filled**2).T @ present / count - mean**2
    covariance = filled.T @ filled / count - mean * mean.T
    related = covariance**2 > (1 - _TOLERANCE**2) * variance * variance.T
    related &= (count > 3) & (np.minimum(variance, variance.T) > _TOLERANCE)
    np.fill_diagonal(related, False)
    return related.any(1)
