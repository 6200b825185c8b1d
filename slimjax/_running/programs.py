"""Compile a sampler for one shape of data, and keep the latest few."""

import gc
import threading
from collections import OrderedDict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np

from slimjax._running.cores import num_cores, on_every_core
from slimjax._running.executables import ProgramFile
from slimjax._running.layouts import Layout, Threaded
from slimjax._running.sampler import Kernel, State

# Each holds a thousand or more of the 65,530 memory maps that Linux allows a process.
_MOST_KEPT = 16
_SMALL_ARRAY = 40_000
_kept: OrderedDict[tuple, "Programs"] = OrderedDict()
_lock = threading.Lock()


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many lasting objects, and collecting among them takes a sixth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Programs:
    """A kernel's `start` and `advance`, for a layout's `run`.

    Their files are read side by side. But each is compiled only when first asked for, since the
    start may show that no sweep is wanted.
    """

    def __init__(self, sampler: Kernel, layout: Layout, arguments: Any, identity: tuple) -> None:
        self._layout, self._sampler, self._lock = layout, sampler, threading.Lock()
        self._arguments = jax.tree.map(_outline, arguments)
        device = layout.devices[0] if isinstance(layout, Threaded) else None
        self._files = {name: ProgramFile((name, identity), device) for name in ("start", "advance")}
        self._start = self._advance = self._lowered = None

    def start(self) -> Any:
        with self._lock:
            if self._start is None:
                self._start, advance = on_every_core(ProgramFile.read, self._files.values())
                self._advance = self._advance or advance
            self._start = self._start or self._compile_start()
            return self._start

    def advance(self, state: State) -> Any:
        """For chains whose states have the shapes of this one."""
        with self._lock:
            self._advance = self._advance or self._files["advance"].read()
            if self._advance is None:
                lowered = self._lowered or self._lower("advance", state)
                self._advance = self._compile("advance", lowered)
            self._lowered = None
            return self._advance

    def _compile_start(self) -> Any:
        start = self._lower("start", np.zeros(2, np.uint32))
        state = self._layout.one_chain(start.out_info)
        with ThreadPoolExecutor(1) as pool:
            compiling = pool.submit(self._compile, "start", start)
            # Tracing takes one core, and so does most of compiling.
            zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), state)
            self._lowered = self._lower("advance", zeros)
            return compiling.result()

    @_collector_paused()
    def _lower(self, name: str, example: Any) -> Any:
        function = self._files[name].unshared(getattr(self._sampler, name))
        first = self._layout.first_argument([example])
        return self._layout.jit(function).lower(first, self._arguments)

    def _compile(self, name: str, lowered: Any) -> Any:
        options = dict(cpu_options()) if self._layout.devices[0].platform == "cpu" else {}
        if max(leaf.size for leaf in jax.tree.leaves(self._arguments)) > _SMALL_ARRAY:
            # The older code generator compiles faster, but some of its loops run far slower.
            options.pop("xla_cpu_use_fusion_emitters", None)
        return self._files[name].write(lowered.compile(options))


def _outline(leaf: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=leaf.sharding)


def compiled(sampler: Kernel, layout: Layout, arguments: Any) -> Programs:
    """`arguments` are those of one call, as the layout placed them."""
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype.name) for leaf in leaves)
    identity = (sampler, tree, shapes, jax.enable_x64.value)
    with _lock:
        found = _kept.pop((layout, identity), None)
        found = _kept[layout, identity] = found or Programs(sampler, layout, arguments, identity)
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return found


@cache
def cpu_options() -> dict[str, Any]:
    """Those of our options that this version of XLA has."""
    options: dict[str, Any] = {
        # These shorten compilation by a third or more.
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 2 * num_cores(),
        # Chains fill the cores. Spreading each one's small steps as well doubles their cost, and
        # would make the order of sums depend on the number of cores.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_cpu_experimental_ynn_fusion_type": "",
    }
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        probe = jax.jit(lambda: None).lower()

    def are_known(chosen: dict[str, Any]) -> bool:
        try:
            probe.compile(chosen)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if are_known(options):
        return options
    return {name: value for name, value in options.items() if are_known({name: value})}
