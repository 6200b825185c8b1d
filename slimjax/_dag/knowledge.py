"""What is known of a DAG before the data: edges that must or cannot exist, and tiers."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from slimjax._numerics.arrays import is_traced


class Knowledge(NamedTuple):
    """Prior knowledge, as source x target.

    `before` marks pairs ordered by an edge or by tiers. `barred` marks those that have no effect at
    any lag: they are forbidden, or run to an earlier tier.
    """

    required: Array
    forbidden: Array
    before: Array
    barred: Array


def checked_knowledge(
    names: Sequence[Any], required: Any, forbidden: Any, tiers: Any, order: Any
) -> Knowledge:
    """Build `Knowledge` from the arguments of `models.dag`. Errors name variables by `names`."""
    size = len(names)
    xp: Any = jnp if is_traced(required, forbidden, tiers, order) else np
    required, forbidden = (
        xp.zeros((size, size), bool) if value is None else xp.asarray(value, bool)
        for value in (required, forbidden)
    )
    tiers = xp.full(size, -1) if tiers is None else xp.asarray(tiers)
    if (required.shape, forbidden.shape, tiers.shape) != ((size, size), (size, size), (size,)):
        raise ValueError(
            f"With {size} variables, required and forbidden must be {size} x {size}, and tiers "
            f"must have {size} entries."
        )
    earlier = (tiers[:, None] >= 0) & (tiers[:, None] < tiers)
    if xp is np:
        _require_consistent([str(name) for name in names], required, forbidden, earlier, order)
    parts = required, forbidden, required | earlier, forbidden | earlier.T
    return Knowledge(*map(jnp.asarray, parts))


def _require_consistent(
    names: list[str], required: np.ndarray, forbidden: np.ndarray, earlier: np.ndarray, order: Any
) -> None:
    def refuse(pairs: np.ndarray, message: str) -> None:
        if pairs.any():
            raise ValueError(message.format(*(names[end] for end in np.argwhere(pairs)[0])))

    refuse(required & forbidden, "{!r} -> {!r} is both required and forbidden. Keep one.")
    refuse(required & earlier.T, "{!r} -> {!r} is required, but runs to an earlier tier. Keep one.")
    before = required | earlier
    try:
        TopologicalSorter(dict(enumerate(map(np.flatnonzero, before.T)))).prepare()
    except CycleError as error:
        cycle = " -> ".join(repr(names[place]) for place in error.args[1])
        causes = "required edges and tiers" if earlier.any() else "required edges"
        raise ValueError(f"The {causes} hold a cycle: {cycle}. Remove one of its links.") from None
    if order is not None:
        position = np.argsort(order)
        refuse(
            before & (position[:, None] > position),
            "required or tiers put {!r} ahead of {!r}, but order does not. Change one of them.",
        )
