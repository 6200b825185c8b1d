"""The processor time of one chain's start and sweeps, beside a floor."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple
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


class Model(NamedTuple):
    """A way to fit, and the table that it makes of continuous data."""

    fit: Callable[..., Any]
    options: dict[str, Any]
    table: Callable[[pd.DataFrame], pd.DataFrame] = lambda data: data


def _factors(table: Callable[[pd.DataFrame], pd.DataFrame], **options: Any) -> Model:
    return Model(slimjax.fit_factors, {"num_factors": NUM_FACTORS, **options}, table)


MODELS = {
    "DAG": Model(slimjax.fit_dag, {}),
    "hidden causes": Model(slimjax.fit_dag, {"num_latent": 2}),
    "non-linear": Model(slimjax.fit_dag, {"nonlinear": True}),
    "factors": _factors(lambda data: data),
    "series": _factors(lambda data: data.assign(time=np.arange(len(data))), time="time"),
    "correlated factors of ratings": _factors(
        lambda data: np.ceil(5 * data.rank(pct=True)), correlated=True
    ),
    "factors with groups": _factors(
        lambda data: data.assign(group=np.arange(len(data)) % 5), groups="group"
    ),
}


def timed(program: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    with serial_blas:
        start = time.process_time()
        return jax.block_until_ready(program(*arguments)), time.process_time() - start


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
    fit, options, table = MODELS[model]
    with mock.patch.object(Chains, "_fresh", autospec=True, side_effect=StopIteration) as start:
        with suppress(StopIteration):
            fit(table(data), **options)
        return start.call_args.args[0]


def one_chain(model: str, data: pd.DataFrame, repeats: int) -> Row:
    chains = chains_of(model, data)
    arguments = chains._placed[0]
    programs = compiled(chains._sampler, chains._layout, arguments)
    state, starting = timed(programs.start(), chains._seeds[0], arguments)
    sweep = min(timed(programs.advance(state), state, arguments)[1] for _ in range(repeats))
    row = {"start, s": starting, "sweep, ms": 1e3 * sweep / CHUNK, **peak_memory()}
    num_factors = MODELS[model].options.get("num_factors")
    return row | {"floor, ms": 1e3 * floor_seconds(*data.shape, num_factors)}
