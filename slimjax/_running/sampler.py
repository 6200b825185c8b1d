"""One chain's start, and a chunk of its sweeps through NumPyro's `MCMC`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from jax import Array, random
from numpyro.infer import MCMC

from slimjax._gibbs.kernel import SlimGibbs, SlimState
from slimjax._numerics.splitmix import key_from_data

CHUNK = 50
"""Sweeps between two returns to Python. Runs of every length share one compilation."""

Arguments = dict[str, Any]
State = dict[str, Any]
"""The fields of a `SlimState`, as plain arrays that a file can hold."""


@dataclass(frozen=True)
class Sampler:
    """All that is fixed at compilation. Equal samplers share their compiled code."""

    model: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]
    fields: tuple[str, ...]
    search_orders: bool = False

    def __repr__(self) -> str:
        """The same in every process."""
        return repr((self.model.__name__, self.options, self.fields, self.search_orders))

    def start(self, seed: Array, arguments: Arguments) -> State:
        key = key_from_data(seed)
        return _plain(self._kernel().init(key, 0, None, (), arguments))

    def advance(self, state: State, arguments: Arguments) -> tuple[State, dict[str, Array]]:
        """Call it under `jit`: elsewhere `MCMC` compiles afresh on every run."""
        key = key_from_data(state["rng_key"])
        mcmc = MCMC(self._kernel(), num_warmup=0, num_samples=CHUNK, progress_bar=False)
        mcmc.post_warmup_state = SlimState(state["z"], state["info"], key)
        mcmc.run(key, extra_fields=("info",), **arguments)
        draws = mcmc.get_samples() | mcmc.get_extra_fields()["info"]
        last = _plain(mcmc.last_state)
        # No step reads η. With its old value in the state, the compiler leaves out its draws.
        last["z"] = last["z"] | {"confidence": state["z"]["confidence"]}
        return last, {name: draws[name] for name in self.fields}

    def _kernel(self) -> SlimGibbs:
        model = partial(self.model, **dict(self.options))
        return SlimGibbs(model, search_orders=self.search_orders)


def _plain(state: SlimState) -> State:
    return state._asdict() | {"rng_key": random.key_data(state.rng_key)}
