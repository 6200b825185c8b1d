"""Rows in time. A run is a stretch of consecutive steps, and its rows share a code."""

from typing import Any

import numpy as np
from jax import lax

from slimjax._numerics.arrays import namespace, side_by_side


def delayed(values: Any, lag: int) -> Any:
    """`values` (... x rows) as they were `lag` rows before, or after if it is negative; else 0."""
    xp, count = namespace(values), min(abs(lag), values.shape[-1])
    zeros = xp.zeros_like(values[..., :count])
    parts = [zeros, values[..., : values.shape[-1] - count]]
    return side_by_side(parts if lag >= 0 else [values[..., count:], zeros])


def steps_into_run(run: Any) -> Any:
    """How many rows of its run come before each row. A run ends wherever the code changes."""
    xp = namespace(run)
    rows = xp.arange(len(run))
    starts = xp.where(run != xp.roll(run, 1), rows, 0)
    return rows - (np.maximum.accumulate(starts) if xp is np else lax.cummax(starts))


def first_rows(run: Any, lags: int) -> Any:
    """Which rows lack some of their past, and so are conditioned on."""
    return steps_into_run(run) < lags


def earlier(x: Any, run: Any, lags: int) -> Any:
    """From variables x rows to (lags x variables) x rows, with zeros before a run's start."""
    xp, steps = namespace(x, run), steps_into_run(run)
    return xp.concatenate([delayed(x, lag) * (steps >= lag) for lag in range(1, lags + 1)])
