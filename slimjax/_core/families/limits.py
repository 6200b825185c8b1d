"""Censoring: a continuous value at or past a limit is known only to lie there."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from slimjax._core.families.columns import Columns
from slimjax._core.families.family import FAR
from slimjax._numerics.arrays import is_traced, namespace


def checked_limits(limits: Any, columns: Columns | None, size: int) -> Any:
    """Check a model's `limits`, and give them as 2 x columns, with NaN where there is none."""
    if limits is None:
        return None
    if np.shape(limits) != (2, size):
        raise ValueError(
            f"limits has shape {np.shape(limits)}; give 2 x {size} lower and upper limits, with "
            "NaN for none."
        )
    if is_traced(limits):
        return jnp.asarray(limits, float)
    limits = np.asarray(limits, float).astype(jnp.result_type(float))
    limits[np.isinf(limits)] = np.nan
    if (wrong := limits[0] >= limits[1]).any():
        raise ValueError(f"The lower limit of column {wrong.argmax()} is not below its upper one.")
    if columns is not None and (wrong := columns.is_discrete & ~np.isnan(limits).all(0)).any():
        raise ValueError(f"Column {wrong.argmax()} is discrete; give limits to continuous ones.")
    return limits


def is_censored(x: Any, limits: Any) -> Any:
    """For ... x columns: whether each cell is at or past a limit."""
    return (x <= limits[0]) | (x >= limits[1])


def censored(x: Any, limits: Any) -> Any:
    """... x columns, as they are recorded: a value past a limit becomes that limit."""
    xp = namespace(x, limits)
    return xp.where(x < limits[0], limits[0], xp.where(x > limits[1], limits[1], x))


def cell_bounds(x: Any, limits: Any) -> Any:
    """2 x ... x columns: the least and the most that a censored or missing cell can be."""
    xp = namespace(x, limits)
    least, most = (
        xp.where(x >= limits[1], limits[1], -FAR),
        xp.where(x <= limits[0], limits[0], FAR),
    )
    return xp.stack([least, most])
