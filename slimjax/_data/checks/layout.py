"""Find tables whose rows are not observations: matrices of pairs, and transposed tables."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from slimjax._data.checks.finding import Finding
from slimjax._data.checks.scores import evenly_spaced, rank_scores
from slimjax._input.cells import cell_numbers
from slimjax._input.messages import DataError, listed

_LEAST_SIZE, _MOST_LABEL_COLUMNS = 3, 2
_FEATURES = re.compile(
    r"(^|[^a-z])(gene|probe|transcript|protein|peptide|metabolite|otu|asv|taxon|feature|variable|"
    r"analyte|ensembl|id_ref)",
    re.IGNORECASE,
)
_FEATURE_LABEL = re.compile(
    r"ENS[A-Z]*[GTP]\d{6}|\d+_(\w_)?at$|ILMN_\d|cg\d{8}|(gene|otu)_?\d", re.I
)
_SAMPLE_NAME = re.compile(
    r"(GSM|[SED]RR)\d|TCGA-|GTEX-|(sample|patient|subject|participant|donor|mouse)[ _.-]?\d+$", re.I
)
_MOST = 0.8
_ALIKE, _LEAST_COLUMNS_ALIKE, _MOST_CELLS_A_SIDE = 0.95, 8, 200


def refuse_matrix_of_pairs(frame: pd.DataFrame) -> None:
    """Raise a `DataError` for a correlation, covariance or distance matrix, or a half of one."""
    size = len(frame)
    if size < _LEAST_SIZE or not 0 <= frame.shape[1] - size <= _MOST_LABEL_COLUMNS:
        return
    # A corner settles it for nearly every table, at no cost.
    first = frame.shape[1] - size
    for count in (min(size, 8), size):
        part = frame.iloc[:count, first : first + count]
        x = np.column_stack([_numbers(column) for _, column in part.items()])
        if not _is_symmetric(x):
            return
    diagonal, largest = np.diag(x), np.nanmax(np.abs(x))
    if largest <= 1.001 and not (np.abs(diagonal - 1) > 1e-3).any():
        kind = "a correlation matrix"
    else:
        kind = "a covariance matrix" if (diagonal > 0).all() else "a matrix of distances or links"
    raise DataError(
        f"The table is {kind}: it is square and symmetric. Give the observations that it was "
        "computed from, one in each row; directions and factors are read from their shapes, which "
        "such a matrix has lost. If these are observations, give screen=False or --no-screen."
    )


def transposed_findings(frame: pd.DataFrame, numbers: pd.DataFrame) -> list[Finding]:
    """`frame` is the table as it was given, and `numbers` are its columns in use."""
    labels = _row_labels(frame, numbers.columns)
    names = list(map(str, numbers.columns))
    if labels is None or len(names) < _LEAST_SIZE:
        return []
    some = labels[evenly_spaced(len(labels), _MOST_CELLS_A_SIDE)]
    are_features = (
        _FEATURES.search(str(labels.name or ""))
        or np.mean([bool(_FEATURE_LABEL.match(label)) for label in some]) >= _MOST
    )
    are_numbered = np.mean([any(map(str.isdigit, name)) for name in names]) >= _MOST
    are_samples = np.mean([bool(_SAMPLE_NAME.match(name)) for name in names]) >= _MOST
    is_wide = len(names) > max(len(labels), _LEAST_COLUMNS_ALIKE)
    if not (
        are_samples
        or (are_features and are_numbered)
        or ((are_features or is_wide) and _columns_are_alike(numbers.to_numpy()))
    ):
        return []
    message = (
        f"The table looks transposed: its rows ({listed(labels[:2])}, ...) seem to be variables, "
        f"and its columns ({listed(names[:2])}, ...) samples. Each column is fitted as a variable. "
        "To turn it, use read_table(..., transpose=True) or --transpose, or a frame's .T."
    )
    return [Finding("transposed", message)]


def _numbers(column: pd.Series) -> np.ndarray:
    is_readable = types.is_numeric_dtype(column) or all(
        isinstance(cell, str | float | int | None) for cell in column
    )
    return cell_numbers(column)[0].to_numpy() if is_readable else np.full(len(column), np.nan)


def _is_symmetric(x: np.ndarray) -> bool:
    if np.isinf(x).any():
        return False
    above = np.triu_indices(len(x), 1)
    upper, lower = x[above], x.T[above]
    for half, other in ((upper, lower), (lower, upper)):
        if np.isnan(half).any() or len(np.unique(half)) < 2:
            continue
        is_half = np.isnan(other).all() and np.abs(half).max() <= 1
        if is_half or np.allclose(half, other, rtol=1e-4, atol=0):
            return True
    return False


def _row_labels(frame: pd.DataFrame, in_use: pd.Index) -> pd.Index | None:
    """Text that differs in every row: the first column, or else the index."""
    candidates = [frame.index]
    if frame.columns[0] not in in_use:
        candidates.insert(0, pd.Index(frame.iloc[:, 0], tupleize_cols=False))
    for labels in candidates:
        is_text = types.infer_dtype(labels, skipna=False) == "string" and not labels.hasnans
        if is_text and labels.nunique() > _MOST * len(labels):
            return labels
    return None


def _columns_are_alike(x: np.ndarray) -> bool:
    """Samples of the same variables all rank those variables in nearly the same way."""
    rows, columns = (evenly_spaced(count, _MOST_CELLS_A_SIDE) for count in x.shape)
    ranks = rank_scores(x[np.ix_(rows, columns)])
    correlations = (ranks.T @ ranks / len(ranks))[np.triu_indices(len(columns), 1)]
    return bool(np.median(correlations) > _ALIKE)
