"""Run a row model over many draws and rows, in bounded memory."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jax import Array, lax, random

from slimjax._core.rows import MORE_FOR_CURVES, RowModel, dag_row
from slimjax._core.sites import Draws
from slimjax._core.sources import Sources
from slimjax._dag.terms.basis import NUM_FEATURES
from slimjax._numerics.splitmix import fast_key
from slimjax._running.cores import num_cores, on_every_core

FLOATS_AT_ONCE = 2**23


def estimate_rows(
    model: RowModel,
    draws: Draws,
    x: np.ndarray,
    outside: np.ndarray,
    sources: Sources,
    field: str,
    count: int,
) -> Iterator[np.ndarray]:
    """One field of `RowEstimates`, for a batch of rows at a time so that memory stays bounded.

    The random numbers are fixed, so the same question always gets the same answer.
    """
    num_draws, size = draws["intercept"].shape
    max_gaps = int(np.isnan(x).sum(1).max()) if model is dag_row else 0
    num_latents = max_gaps + sum(
        draws[name].shape[1] for name in ("factor_variance", "hidden_shape") if name in draws
    )
    if "curves" in draws and max_gaps:
        size, count = size + NUM_FEATURES, count * MORE_FOR_CURVES
    floats_a_row = size * max(num_latents + count, 1 if field == "log_density" else num_draws)
    num_batches = -(-len(x) * floats_a_row // FLOATS_AT_ONCE)
    batch = -(-len(x) // num_batches)
    # Each core takes a share of the draws. The last wraps around too.
    share = -(-num_draws // (num_cores() if jax.default_backend() == "cpu" else 1))
    shares = [np.arange(at, at + share) % num_draws for at in range(0, num_draws, share)]
    placed = [(own, jax.device_put({n: v[own] for n, v in draws.items()})) for own in shares]
    for start in range(0, len(x), batch):
        # The last batch wraps around, so that all have one shape and one compilation.
        rows = np.arange(start, start + batch) % len(x)
        inputs = (start, x[rows], outside[rows], sources)
        program = _estimate.lower(*placed[0], *inputs, model, field, max_gaps, count).compile()
        results = on_every_core(
            lambda own, program=program, inputs=inputs: np.asarray(program(*own, *inputs), float),
            placed,
        )
        yield np.concatenate(results)[:num_draws, : len(x) - start]


@partial(jax.jit, static_argnums=(6, 7, 8, 9))
def _estimate(
    numbers: Array,
    draws: dict[str, Array],
    seed: Array,
    x: Array,
    outside: Array,
    sources: Sources,
    model: RowModel,
    field: str,
    max_gaps: int,
    count: int,
) -> Array:
    def for_draw(inputs: tuple[Array, dict[str, Array]]) -> Array:
        def for_row(row_key: Array, row: Array, marks: Array) -> Array:
            return getattr(model(row_key, inputs[1], row, marks, sources, max_gaps, count), field)

        return jax.vmap(for_row)(random.split(inputs[0], len(x)), x, outside)

    with jax.default_matmul_precision("highest"):
        keys = jax.vmap(random.fold_in, (None, 0))(fast_key(random.key(seed)), numbers)
        return lax.map(for_draw, (keys, draws))
