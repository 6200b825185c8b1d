"""Refuse to compute in a forked process, where JAX would wait for ever for its lost threads."""

import os
import sys

_jax_has_started = False
_jax_started_in_parent = False


def require_own_threads() -> None:
    """Call this before JAX is first used."""
    global _jax_has_started
    if _jax_started_in_parent:
        raise RuntimeError(
            "This process was forked from one that had used JAX, and JAX would hang in it. Start "
            'workers with "spawn", as in multiprocessing.get_context("spawn").Pool() or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    _jax_has_started = True


def _after_fork() -> None:
    global _jax_started_in_parent
    # The parent may have used JAX without slimjax. Only a private module knows, so it may be gone.
    backends = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", _jax_has_started)
    _jax_started_in_parent = bool(backends)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
