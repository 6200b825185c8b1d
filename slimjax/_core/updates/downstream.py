"""Steps for a block that has followers: sites elsewhere in the model that depend on its own."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, random

from slimjax._core.updates.corrections import accept_rows
from slimjax._core.updates.shared import Step
from slimjax._core.updates.views import Sites
from slimjax._numerics.variates import accept

Followers = Callable[[Sites], Array]
"""From a block's sites to its followers' log densities, as one vector."""


def as_a_whole(step: Step, followers: Followers) -> Step:
    """A reversible step, accepted or rejected by the followers."""

    def corrected(key: Array, z: Sites, problem: Any) -> Sites:
        step_key, accept_key = random.split(key)
        proposal = z | step(step_key, z, problem)
        moved = accept(accept_key, (followers(proposal) - followers(z)).sum())
        return jax.tree.map(partial(jnp.where, moved), proposal, z)

    return corrected


def row_by_row(step: Step, name: str, followers: Followers) -> Step:
    """The same for a step that moves each row of the site `name` reversibly, and by itself."""

    def corrected(key: Array, z: Sites, problem: Any) -> Sites:
        step_key, accept_key = random.split(key)
        proposal = step(step_key, z, problem)[name]
        rows = accept_rows(accept_key, z[name], proposal, lambda rows: followers(z | {name: rows}))
        return {name: rows}

    return corrected


def for_one(step: Callable[..., Sites], choose: Callable[[Array, Any], Array]) -> Step:
    """A step that takes a mask of what may move, with a random one. One entry moves reversibly."""

    def restricted(key: Array, z: Sites, problem: Any) -> Sites:
        choice_key, step_key = random.split(key)
        return step(step_key, z, problem, choose(choice_key, problem))

    return restricted
