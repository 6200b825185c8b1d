"""Silence XLA's log while a stored program loads.

On a processor with AVX-512, jaxlib 0.10 takes two hints to its own compiler for instructions that
the machine lacks. It prints a page of false errors, and then loads the program all the same.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import jax
from jaxlib import utils

_JAX_DEFAULT, _FATAL_ONLY = 1, 3
_lock, _num_inside = threading.Lock(), 0


@contextmanager
def quiet_xla_log() -> Iterator[None]:
    """Log only fatal errors until the last thread leaves, unless the user has chosen a level."""
    _count(1)
    try:
        yield
    finally:
        _count(-1)


def _count(change: int) -> None:
    global _num_inside
    is_default = os.getenv("TF_CPP_MIN_LOG_LEVEL") == str(_JAX_DEFAULT)
    is_default &= jax.config.values.get("jax_logging_level") in (None, "NOTSET")
    with _lock:
        _num_inside += change
        if is_default and hasattr(utils, "absl_set_min_log_level"):
            utils.absl_set_min_log_level(_FATAL_ONLY if _num_inside else _JAX_DEFAULT)
