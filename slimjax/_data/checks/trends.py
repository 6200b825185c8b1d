"""Find columns that drift along the rows, as trends and random walks do."""

import math

import numpy as np
import pandas as pd
from scipy import special

from slimjax._data.checks.finding import Finding
from slimjax._data.checks.labels import names_a_time
from slimjax._data.checks.scores import rank_scores
from slimjax._data.sorting import sort_keys, without_keys
from slimjax._input.messages import listed

_FALSE_ALARM = 1e-4
_LEAST_AUTOCORRELATION, _LEAST_TREND = 0.5, 0.4
# A rest that is nearly nothing is the error of the smooth function that was taken out.
_LEAST_REST = 0.05


def trend_findings(
    x: np.ndarray, names: pd.Index, judged: np.ndarray, strata: np.ndarray
) -> list[Finding]:
    """Only the columns that are `judged` can be named. Sorting by a measurement is no trend.

    Nor is a difference between groups or subjects, whose rows share a code in `strata`.
    """
    limit = -special.ndtri(_FALSE_ALARM / (2 * x.shape[1])) / math.sqrt(len(x))
    if limit >= 1:
        return []
    keys, is_pooled = sort_keys(x), not np.ptp(strata)
    if not is_pooled:
        x, strata = x[np.argsort(strata, kind="stable")], np.sort(strata)
        keys = [key - 1 for key in sort_keys(np.column_stack([strata, x])) if key]
        x = _ranks_within(x, strata)
    scores = rank_scores(x)
    drifts = judged & _drifts(scores, limit)
    drifts[keys] = False
    if drifts.any() and keys and not names_a_time(names[keys[0]]):
        drifts &= _drifts(without_keys(scores, x[:, keys]) * ~np.isnan(x), limit)
    if not drifts.any():
        return []
    batches = " or in batches" * is_pooled
    message = (
        f"A trend or slow drift runs along the rows of {listed(names[drifts])}, as in a time "
        f"series{batches}. Columns that drift look linked even if they are unrelated. For a "
        "series, give lags= to a DAG, with time= unless the rows are at even steps; or time= "
        "to fit_factors." + " For batches, give groups=." * is_pooled
    )
    return [Finding("trend", message)]


def _drifts(scores: np.ndarray, limit: float) -> np.ndarray:
    count = len(scores)
    total = np.maximum((scores**2).sum(0), _LEAST_REST * count)
    position = (np.arange(count) - (count - 1) / 2) / math.sqrt(count * (count**2 - 1) / 12)
    is_slow = (scores[1:] * scores[:-1]).sum(0) / total > max(limit, _LEAST_AUTOCORRELATION)
    return is_slow | (np.abs(position @ scores) / np.sqrt(total) > max(limit, _LEAST_TREND))


def _ranks_within(x: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """From 0 to 1 among the rows that share a code, whatever their level and spread."""
    by_code = pd.DataFrame(x).groupby(strata)
    return ((by_code.rank() - 0.5) / by_code.transform("count")).to_numpy()
