"""Summaries of sampled orders, which are rows of column numbers."""

from collections import Counter

import jax.numpy as jnp
import numpy as np
import pandas as pd

from slimjax._numerics.permutations import respecting


def most_visited(orders: np.ndarray, limit: int | None = None) -> pd.DataFrame:
    """Each distinct `order` with its `share` of the draws, most frequent first."""
    distinct, counts = zip(*Counter(map(tuple, orders.tolist())).most_common(limit), strict=True)
    return pd.DataFrame({"order": distinct, "share": np.array(counts) / len(orders)})


def best_order(candidates: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The first candidate that agrees with the acyclic `edges`, or else the nearest, mended."""
    position = np.argsort(candidates)
    source, target = np.nonzero(edges)
    conflicts = (position[:, source] > position[:, target]).sum(1)
    nearest = candidates[conflicts.argmin()]
    if not conflicts.min():
        return nearest
    return np.asarray(respecting(jnp.asarray(nearest), jnp.asarray(edges)))
