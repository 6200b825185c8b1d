"""Call compiled code from one thread for each core. JAX computes outside the GIL."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax


def num_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def on_every_core(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """Like `map`."""
    # This setting belongs to a thread.
    wide = jax.enable_x64.value

    def call(*own: Any) -> Any:
        with jax.enable_x64(wide):
            return function(*own)

    with ThreadPoolExecutor(num_cores()) as pool:
        return list(pool.map(call, *arguments))
