"""Run a row model over many draws and rows, in bounded memory."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jax import Array, lax, random

from slimjax._numerics.splitmix import fast_key
from slimjax.models._curves import NUM_FEATURES
from slimjax.models._rows import MORE_FOR_CURVES, RowModel, dag_row
from slimjax.models._sites import Draws
from slimjax.models._sources import Sources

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
    on_device = jax.device_put(draws)
    for start in range(0, len(x), batch):
        # The last batch wraps around, so that all have one shape and one compilation.
        rows = np.arange(start, start + batch) % len(x)
        result = _estimate(
            random.key(start),
            on_device,
            x[rows],
            outside[rows],
            model,
            sources,
            field,
            max_gaps,
            count,
        )
        yield np.asarray(result, float)[:, : len(x) - start]


@partial(jax.jit, static_argnums=(4, 6, 7, 8))
def _estimate(
    key: Array,
    draws: dict[str, Array],
    x: Array,
    outside: Array,
    model: RowModel,
    sources: Sources,
    field: str,
    max_gaps: int,
    count: int,
) -> Array:
    def for_draw(inputs: tuple[Array, dict[str, Array]]) -> Array:
        def for_row(row_key: Array, row: Array, marks: Array) -> Array:
            return getattr(model(row_key, inputs[1], row, marks, sources, max_gaps, count), field)

        return jax.vmap(for_row)(random.split(inputs[0], len(x)), x, outside)

    with jax.default_matmul_precision("highest"):
        return lax.map(for_draw, (random.split(fast_key(key), len(draws["intercept"])), draws))
