"""Run chains through NumPyro's `MCMC` in compiled chunks, with progress between them."""

import sys
from collections.abc import Callable, Generator, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, random
from numpyro.infer import MCMC
from tqdm.auto import tqdm

from slimjax._kernel.gibbs import SlimGibbs, SlimState
from slimjax.models._sites import Draws

CHUNK = 50
"""Sweeps between two returns to Python. Runs of every length share one compilation."""


@dataclass(frozen=True)
class Sampler:
    """All that is fixed at compilation. Equal samplers share their compiled code."""

    model: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]
    fields: tuple[str, ...]
    num_chains: int
    search_orders: bool = False

    def kernel(self) -> SlimGibbs:
        model = partial(self.model, **dict(self.options))
        return SlimGibbs(model, search_orders=self.search_orders)


@dataclass(frozen=True)
class Schedule:
    """`num_warmup` sweeps, then `num_samples` draws that are `thinning` sweeps apart."""

    num_warmup: int
    num_samples: int
    thinning: int

    @property
    def num_sweeps(self) -> int:
        return self.num_warmup + self.num_samples * self.thinning


class Chunk(NamedTuple):
    """Every sweep of a chunk, the draws that the schedule keeps of them, and the state after it."""

    sweeps: Draws
    kept: Draws
    state: SlimState


def run_chains(*arguments: Any, **options: Any) -> Draws:
    """All the draws of `chunks_of_chains`."""
    return joined(chunks_of_chains(*arguments, **options))


def joined(chunks: Iterable[Chunk]) -> Draws:
    pieces = [chunk.kept for chunk in chunks]
    return {name: np.concatenate([piece[name] for piece in pieces], 1) for name in pieces[0]}


def chunks_of_chains(
    key: Array,
    sampler: Sampler,
    schedule: Schedule,
    arguments: Mapping[str, Any],
    *,
    varying: Mapping[str, Any] | None = None,
    start: SlimState | None = None,
    donors: Callable[[Draws], np.ndarray] | None = None,
    label: str,
    progress_bar: bool | None,
) -> Generator[Chunk, None, None]:
    """The sampler's fields, chains x draws x ..., from the first chunk that has a draw onwards.

    `arguments` are the model's. Those in `varying` have a leading axis. Each of their values gets
    its own set of chains in the same vmapped run, and the sets follow one another along the first
    axis. During warm-up, `donors` sees each chunk's sweeps and names the chain that each goes on
    from. Chains go on from `start`, if there is one.
    """
    varying = dict(varying or {})
    num_groups = len(next(iter(varying.values()))) if varying else 1
    arguments, varying = jax.device_put((dict(arguments), varying))
    kept = np.arange(schedule.num_warmup, schedule.num_sweeps)[
        schedule.thinning - 1 :: schedule.thinning
    ]
    with tqdm(
        total=schedule.num_sweeps, desc=label, unit="sweep", disable=not _shows(progress_bar)
    ) as bar:
        state = start or _initial_state(sampler, random.split(key, num_groups), arguments, varying)
        for done in range(0, schedule.num_sweeps, CHUNK):
            state, on_device = _run_chunk(sampler, state, arguments, varying)
            sweeps = jax.device_get(on_device)
            if (
                donors
                and sampler.num_chains > 1
                and CHUNK <= done <= schedule.num_warmup - 2 * CHUNK
            ):
                state = _continued_from(state, donors(sweeps))
            bar.update(min(CHUNK, schedule.num_sweeps - done))
            if done + CHUNK > kept[0]:
                wanted = kept[(kept >= done) & (kept < done + CHUNK)] - done
                try:
                    yield Chunk(sweeps, {name: sweeps[name][:, wanted] for name in sweeps}, state)
                except GeneratorExit:
                    bar.total = bar.n
                    raise


@jax.jit
def _continued_from(states: SlimState, donors: Array) -> SlimState:
    z, info = jax.tree.map(lambda leaf: leaf[:, donors], (states.z, states.info))
    return states._replace(z=z, info=info)


def _shows(progress_bar: bool | None) -> bool:
    if progress_bar is not None:
        return progress_bar
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _for_each_group(function: Callable[..., Any], first: Any, varying: dict[str, Any]) -> Any:
    if varying:
        return jax.vmap(function)(first, varying)
    result = function(jax.tree.map(lambda leaf: leaf[0], first), varying)
    return jax.tree.map(lambda leaf: leaf[None], result)


@partial(jax.jit, static_argnums=0)
def _initial_state(
    sampler: Sampler, keys: Array, arguments: dict[str, Any], varying: dict[str, Any]
) -> SlimState:
    def start(key: Array, own: dict[str, Any]) -> SlimState:
        if sampler.num_chains > 1:
            key = random.split(key, sampler.num_chains)
        return sampler.kernel().init(key, 0, None, (), arguments | own)

    return _for_each_group(start, keys, varying)


# `MCMC` compiles afresh on every run unless it is built inside a function that is itself jitted.
@partial(jax.jit, static_argnums=0)
def _run_chunk(
    sampler: Sampler, states: SlimState, arguments: dict[str, Any], varying: dict[str, Any]
) -> tuple[SlimState, dict[str, Array]]:
    def run(state: SlimState, own: dict[str, Any]) -> tuple[SlimState, dict[str, Array]]:
        mcmc = MCMC(
            sampler.kernel(),
            num_warmup=0,
            num_samples=CHUNK,
            num_chains=sampler.num_chains,
            chain_method="vectorized",
            progress_bar=False,
        )
        mcmc.post_warmup_state = state
        mcmc.run(state.rng_key, extra_fields=("info",), **arguments | own)
        draws = mcmc.get_samples(True) | mcmc.get_extra_fields(True)["info"]
        return mcmc.last_state, {name: draws[name] for name in sampler.fields}

    states, draws = _for_each_group(run, states, varying)
    return states, {name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()}
