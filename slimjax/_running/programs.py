"""Compile a sampler for one shape of data, and keep the latest few."""

import gc
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from slimjax._running.cores import num_cores
from slimjax._running.layouts import ChainFunction, Layout, Threaded
from slimjax._running.sampler import Sampler
from slimjax._running.traces import stored

# Each holds a thousand or more of the 65,530 memory maps that Linux allows a process.
_MOST_KEPT = 12
_SMALL_ARRAY = 20_000
_SPLIT_COUNT = "xla_cpu_parallel_codegen_split_count"
_kept: OrderedDict[Hashable, "Programs"] = OrderedDict()
_lock = threading.Lock()


class Programs(NamedTuple):
    """`Sampler.start` and `Sampler.advance`, for a layout's `run`."""

    start: Any
    advance: Any


def compiled(sampler: Sampler, layout: Layout, arguments: Any) -> Programs:
    """`arguments` are those of one call, as the layout placed them."""
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype.name) for leaf in leaves)
    identity = (sampler, tree, shapes, jax.enable_x64.value)
    with _lock:
        found = _kept.pop((layout, identity), None)
        found = _kept[layout, identity] = found or _compile(sampler, layout, arguments, identity)
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return found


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


@_collector_paused()
def _compile(sampler: Sampler, layout: Layout, arguments: Any, identity: tuple) -> Programs:
    def lower(name: str, function: ChainFunction, example: Any) -> Any:
        first = layout.first_argument([example])
        if isinstance(layout, Threaded):
            function = stored(function, (first, arguments), (name, identity))
        # JAX keeps compiled code as long as the function lives, so this one is not shared.
        return layout.jit(lambda *inputs: function(*inputs)).lower(first, arguments)

    options = dict(_cpu_options()) if layout.devices[0].platform == "cpu" else {}
    if max(leaf.size for leaf in jax.tree.leaves(arguments)) > _SMALL_ARRAY:
        # The older code generator compiles faster, but some of its loops run far slower.
        options.pop("xla_cpu_use_fusion_emitters", None)
    start = lower("start", sampler.start, np.zeros(2, np.uint32))
    with ThreadPoolExecutor(1) as pool:
        # One core stays free to trace the sweep meanwhile.
        aside = {_SPLIT_COUNT: max(1, num_cores() - 1)} if _SPLIT_COUNT in options else {}
        starting = pool.submit(start.compile, options | aside)
        state = jax.tree.map(
            lambda leaf: np.zeros(leaf.shape, leaf.dtype), layout.one_chain(start.out_info)
        )
        advance = lower("advance", sampler.advance, state).compile(options)
        return Programs(starting.result(), advance)


@cache
def _cpu_options() -> dict[str, Any]:
    """Those of our options that this version of XLA has."""
    options: dict[str, Any] = {
        # These shorten compilation by a third or more.
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_use_fusion_emitters": False,
        _SPLIT_COUNT: 2 * num_cores(),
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
