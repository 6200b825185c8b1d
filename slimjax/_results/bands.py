"""Draws of a curve, summarised point by point."""

from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np
import pandas as pd

from slimjax._core.sources import Sources
from slimjax._running.forks import require_own_threads

_SHAPE_POINTS = np.linspace(-4.5, 4.5, 181)


def band(x: Any, draws: np.ndarray) -> pd.DataFrame:
    """`x`, and the `median` and 95 % limits `lower` and `upper` of draws x points."""
    levels = np.quantile(draws, [0.5, 0.025, 0.975], axis=0)
    return pd.DataFrame({"x": x, **dict(zip(("median", "lower", "upper"), levels, strict=True))})


def shape_bands(
    sources: Sources, shapes: np.ndarray, names: Iterable[Hashable]
) -> dict[Hashable, pd.DataFrame]:
    """The density of each source, from draws x sources of their shapes' numbers."""
    require_own_threads()
    every = np.arange(shapes.max(initial=0) + 1)[:, None]
    log_density = jax.jit(type(sources).log_density)(sources, _SHAPE_POINTS, every)
    table = np.exp(np.broadcast_to(log_density, (len(every), len(_SHAPE_POINTS))))
    return {
        name: band(_SHAPE_POINTS, table[drawn])
        for name, drawn in zip(names, shapes.T, strict=False)
    }
