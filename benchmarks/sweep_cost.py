"""Time one chain's start and sweeps, beside a floor."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from fits import peak_memory
from tables import Row

import slimjax
from slimjax._core.updates.regression import MAX_CANDIDATES
from slimjax._numerics.splitmix import fast_key
from slimjax._running.blas import serial_blas
from slimjax._running.chains import Chains
from slimjax._running.programs import compiled, cpu_options
from slimjax._running.sampler import CHUNK

NUM_FACTORS = 5
MODELS: dict[str, tuple[Callable[..., Any], dict[str, Any]]] = {
    "DAG": (slimjax.fit_dag, {}),
    "hidden causes": (slimjax.fit_dag, {"num_latent": 2}),
    "non-linear": (slimjax.fit_dag, {"nonlinear": True}),
    "factors": (slimjax.fit_factors, {"num_factors": NUM_FACTORS}),
    "series": (slimjax.fit_factors, {"num_factors": NUM_FACTORS, "time": "time"}),
    "correlated factors of ratings": (
        slimjax.fit_factors,
        {"num_factors": NUM_FACTORS, "correlated": True},
    ),
    "factors with groups": (slimjax.fit_factors, {"num_factors": NUM_FACTORS, "groups": "group"}),
}


def timed(program: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    with serial_blas:
        start = time.perf_counter()
        return jax.block_until_ready(program(*arguments)), time.perf_counter() - start


def floor_seconds(num_rows: int, size: int, num_factors: int | None) -> float:
    """The least that a Gibbs sweep with mixture sources must do, compiled like a sweep.

    That is each regression's cross products, the residuals, and for each source value four
    exponentials and one random number; for a factor's, also a normal draw.
    """
    width = num_factors or min(size, MAX_CANDIDATES)

    def sweep(sources: jax.Array, key: jax.Array, design: jax.Array, x: jax.Array) -> tuple:
        if num_factors:
            products = sources @ jnp.concatenate([sources, x]).T
            sources = jnp.tanh(products[:, width:]) @ x + jax.random.normal(key, sources.shape)
        else:
            products = sources @ design.T
            sources = x - jnp.tanh(products[:, :size]) @ x / size
        weights = sum(jnp.exp(-((sources - centre) ** 2)) for centre in range(4))
        return weights * jax.random.uniform(key, sources.shape), products.sum()

    def chunk(design: jax.Array, x: jax.Array) -> Any:
        keys = jax.random.split(fast_key(jax.random.key(0)), CHUNK)
        return jax.lax.scan(lambda *own: sweep(*own, design, x), x[: num_factors or size], keys)

    normal = np.random.default_rng(0).normal
    distinct_products = (width + 1) * (width + 4) // 2
    inputs = [jnp.asarray(normal(size=(count, num_rows))) for count in (distinct_products, size)]
    program = jax.jit(chunk).lower(*inputs).compile(cpu_options())
    return min(timed(program, *inputs)[1] for _ in range(3)) / CHUNK


def chains_of(model: str, data: pd.DataFrame) -> Chains:
    """The chains that a fit would run first. It is stopped before it compiles them."""
    function, options = MODELS[model]
    table = np.ceil(5 * data.rank(pct=True)) if "ratings" in model else data
    labels = {"time": np.arange(len(data)), "group": np.arange(len(data)) % 5}
    table = table.assign(**{name: own for name, own in labels.items() if name in options.values()})
    with mock.patch.object(Chains, "_fresh", autospec=True, side_effect=StopIteration) as start:
        with suppress(StopIteration):
            function(table, **options)
        return start.call_args.args[0]


def one_chain(model: str, data: pd.DataFrame, repeats: int) -> Row:
    chains = chains_of(model, data)
    arguments = chains._placed[0]
    programs = compiled(chains._sampler, chains._layout, arguments)
    state, starting = timed(programs.start(), chains._seeds[0], arguments)
    sweep = min(timed(programs.advance(state), state, arguments)[1] for _ in range(repeats))
    row = {"start, s": starting, "sweep, ms": 1e3 * sweep / CHUNK, **peak_memory()}
    num_factors = MODELS[model][1].get("num_factors")
    return row | {"floor, ms": 1e3 * floor_seconds(*data.shape, num_factors)}
