"""Call compiled code from one thread for each core. JAX computes outside the GIL."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import jax
from threadpoolctl import ThreadpoolController


class _SerialBlas:
    """Holds BLAS to one thread for as long as any thread is inside.

    JAX solves triangular systems with SciPy's BLAS, whose workers spin while they wait for one
    another. With chains on every core, that can make a sweep tens of times slower.
    """

    def __init__(self) -> None:
        self._lock, self._num_inside = threading.Lock(), 0

    @cached_property
    def _libraries(self) -> ThreadpoolController:
        # Only libraries that are loaded are found.
        import scipy.linalg  # noqa: F401

        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._num_inside:
                self._limit = self._libraries.limit(limits=1)
            self._num_inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._num_inside -= 1
            if not self._num_inside:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()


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

    with serial_blas, ThreadPoolExecutor(num_cores()) as pool:
        return list(pool.map(call, *arguments))
