"""Where chains run: on the cores of one CPU device, or sharded over a mesh of devices."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from slimjax._running.blas import serial_blas
from slimjax._running.cores import num_cores, on_every_core
from slimjax._running.sampler import Arguments

ChainFunction = Callable[[Any, Arguments], Any]
"""From one chain's seed or state, and the model's arguments."""
_CHAINS = PartitionSpec("chain")


def choose_layout(num_chains: int) -> "Layout":
    """All of JAX's devices, or the one that `jax.default_device` names."""
    devices, chosen = jax.devices(), jax.default_device.value
    if chosen is not None:
        devices = jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]
    elif jax.process_count() == 1:
        devices = devices[:num_chains]
    if devices[0].platform != "cpu":
        return Sharded(tuple(devices), -(-num_chains // len(devices)))
    # A CPU gains nothing by vmap.
    return Threaded(tuple(devices)) if len(devices) == 1 else Sharded(tuple(devices), 1)


@dataclass(frozen=True)
class Threaded:
    """One call for each chain, and one thread for each core, or `num_threads` of them."""

    devices: tuple[Any, ...]
    # It has no bearing on the compiled code.
    num_threads: int | None = field(default=None, compare=False)

    @property
    def at_once(self) -> int:
        return self.num_threads or num_cores()

    def jit(self, function: ChainFunction) -> Any:
        return jax.jit(function)

    def place(self, shared: Arguments, own: Sequence[Arguments]) -> list[Any]:
        """The model's arguments for each call, on the device."""
        shared = self._put(shared)
        return [shared | self._put(part) for part in own]

    def first_argument(self, values: Sequence[Any]) -> Any:
        """A call's seeds or states."""
        return self._put(values[0])

    def one_chain(self, shapes: Any) -> Any:
        return shapes

    def run(
        self, program: Any, values: Sequence[Any], placed: list[Any], keep: Callable[[Any], Any]
    ) -> list[Any]:
        """What `keep` makes of each chain's result."""

        def call(value: Any, arguments: Arguments) -> Any:
            return keep(jax.tree.map(np.asarray, program(self._put(value), arguments)))

        return on_every_core(call, values, placed, num_threads=self.at_once)

    def _put(self, tree: Any) -> Any:
        return jax.device_put(_as_arrays(tree), self.devices[0])


@dataclass(frozen=True)
class Sharded:
    """Each call vmaps `per_device` chains on every device. All processes get all the results."""

    devices: tuple[Any, ...]
    per_device: int

    @property
    def at_once(self) -> int:
        return len(self.devices) * self.per_device

    def jit(self, function: ChainFunction) -> Any:
        def on_device(values: Any, arguments: tuple[Arguments, Arguments]) -> Any:
            def one(inputs: tuple[Any, Arguments]) -> Any:
                return function(inputs[0], arguments[0] | inputs[1])

            if self.per_device > 1:
                return jax.vmap(one)((values, arguments[1]))
            result = one(jax.tree.map(lambda leaf: leaf[0], (values, arguments[1])))
            return jax.tree.map(lambda leaf: leaf[None], result)

        spread = jax.shard_map(
            on_device,
            mesh=self._sharding(_CHAINS).mesh,
            in_specs=(_CHAINS, (PartitionSpec(), _CHAINS)),
            out_specs=_CHAINS,
            check_vma=False,
        )
        results = PartitionSpec() if jax.process_count() > 1 else _CHAINS
        return jax.jit(spread, out_shardings=self._sharding(results))

    def place(self, shared: Arguments, own: Sequence[Arguments]) -> list[Any]:
        shared = self._put(shared, PartitionSpec())
        return [(shared, self.first_argument(batch)) for batch in self._batches(own)]

    def first_argument(self, values: Sequence[Any]) -> Any:
        # Repeats fill the last batch.
        filled = [values[number % len(values)] for number in range(self.at_once)]
        return self._put(jax.tree.map(lambda *leaves: np.stack(leaves), *filled), _CHAINS)

    def one_chain(self, shapes: Any) -> Any:
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), shapes)

    def run(
        self, program: Any, values: Sequence[Any], placed: list[Any], keep: Callable[[Any], Any]
    ) -> list[Any]:
        results = []
        for batch, arguments in zip(self._batches(values), placed, strict=False):
            with serial_blas:
                leaves, tree = jax.tree.flatten(program(self.first_argument(batch), arguments))
                by_chain = list(zip(*map(np.asarray, leaves), strict=True))
            results += [keep(jax.tree.unflatten(tree, own)) for own in by_chain[: len(batch)]]
        return results

    def _batches(self, values: Sequence[Any]) -> Iterator[Sequence[Any]]:
        return (values[at : at + self.at_once] for at in range(0, len(values), self.at_once))

    def _sharding(self, spec: PartitionSpec) -> NamedSharding:
        return NamedSharding(Mesh(np.array(self.devices), ("chain",)), spec)

    def _put(self, tree: Any, spec: PartitionSpec) -> Any:
        def put(leaf: np.ndarray) -> jax.Array:
            return jax.make_array_from_callback(leaf.shape, self._sharding(spec), leaf.__getitem__)

        return jax.tree.map(put, _as_arrays(tree))


Layout = Threaded | Sharded


def _as_arrays(tree: Any) -> Any:
    """A Python number would be weakly typed, and would not match an array in its place."""

    def convert(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)

    return jax.tree.map(convert, tree)
