"""Call compiled code from one thread for each core. JAX computes outside the GIL."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from slimjax._running.blas import serial_blas
from slimjax._running.forks import require_own_threads


def num_cores() -> int:
    """The cores on which JAX can compute. A forked process has none, and gets an error."""
    require_own_threads()
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def on_every_core(
    function: Callable[..., Any], *arguments: Iterable[Any], num_threads: int | None = None
) -> list[Any]:
    """Like `map`, on a thread for each core unless `num_threads` is given."""
    # These settings belong to a thread.
    wide, device = jax.enable_x64.value, jax.default_device.value

    def call(*own: Any) -> Any:
        with jax.enable_x64(wide), jax.default_device(device):
            return function(*own)

    count = num_threads or num_cores()
    with serial_blas, ThreadPoolExecutor(count, initializer=serial_blas.limit_this_thread) as pool:
        return list(pool.map(call, *arguments))
