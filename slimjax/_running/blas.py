"""Hold BLAS to one thread while chains run.

JAX solves triangular systems with SciPy's BLAS, whose workers spin while they wait for one
another. With chains on every core, that can make a sweep tens of times slower.
"""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

from threadpoolctl import ThreadpoolController


class _SerialBlas:
    """Limits the whole process for as long as any thread is inside, whichever leaves last."""

    def __init__(self) -> None:
        self._lock, self._num_inside = threading.Lock(), 0
        self._originals: list[tuple[Any, int]] = []

    @cached_property
    def _libraries(self) -> ThreadpoolController:
        # Only libraries that are loaded are found.
        import scipy.linalg  # noqa: F401

        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._num_inside:
                shared = filter(_has_shared_limit, self._libraries.lib_controllers)
                self._originals = [(library, library.num_threads) for library in shared]
                self._set([(library, 1) for library, _ in self._originals])
            self._num_inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._num_inside -= 1
            if not self._num_inside:
                self._set(self._originals)

    def limit_this_thread(self) -> None:
        """Limit libraries that count for each thread apart. Call it in one that ends inside."""
        for library in self._libraries.lib_controllers:
            if library.num_threads != 1:
                library.set_num_threads(1)

    def _set(self, limits: list[tuple[Any, int]]) -> None:
        for library, count in limits:
            _shared_setter(library)(count)
        # Threadpoolctl lets only the thread that set a limit change it, until that thread leaves
        # a `with` block. This block changes nothing, and frees the limit for the other threads.
        with self._libraries.limit(limits=None):
            pass


serial_blas = _SerialBlas()


def _has_shared_limit(library: Any) -> bool:
    """OpenBLAS on OpenMP has none: each thread has a limit of its own."""
    layer = getattr(library, "threading_layer", None)
    return (library.internal_api, layer) != ("openblas", "openmp")


def _shared_setter(library: Any) -> Callable[[int], Any]:
    """Threadpoolctl limits MKL for the calling thread alone, but JAX computes on its own."""
    if library.internal_api == "mkl":
        return getattr(library.dynlib, "MKL_Set_Num_Threads", library.set_num_threads)
    return library.set_num_threads
