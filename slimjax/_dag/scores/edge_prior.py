"""The prior odds of each edge in a score table, as sources x targets."""

import numpy as np
from scipy.special import logit

# At lag one: the chance of a variable's own past, and the other variables expected to act.
_OWN_PAST, _LAGGED_PARENTS = 0.7, 0.7
_DECAY = 0.4
_PRIOR_EDGES = 1.0


def edge_log_odds(size: int, lags: int, density: float) -> np.ndarray:
    """Instant edges have the `density`. That of a lagged edge falls with its delay."""
    first = np.where(np.eye(size), _OWN_PAST, min(0.4, _LAGGED_PARENTS / (size - 1)))
    lagged = (first * _DECAY**lag for lag in range(lags))
    return logit(np.vstack([np.full((size, size), density), *lagged]))


def learned_log_odds(edges: np.ndarray, log_odds: np.ndarray, instant: bool) -> np.ndarray:
    """Move each lag's odds, and the `instant` ones if asked to, towards their share in `edges`."""
    size = edges.shape[1]
    edges, learned = edges.reshape(-1, size, size), log_odds.reshape(-1, size, size).copy()
    if instant:
        count = edges[0].sum()
        learned[0] = np.log(min(1, (count + 1) / (size * (size - 1) / 2 - count + 2)))
    for found, own in zip(edges[1:], learned[1:], strict=True):
        for kind in (np.eye(size, dtype=bool), ~np.eye(size, dtype=bool)):
            count, weight = found[kind].sum(), _PRIOR_EDGES * np.exp(-own[kind][0])
            own[kind] = np.log((count + _PRIOR_EDGES) / (kind.sum() - count + weight))
    return learned.reshape(-1, size)
