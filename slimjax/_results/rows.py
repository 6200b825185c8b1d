"""Run a row model over many draws and rows, in bounded memory."""

import hashlib
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jax import Array, lax, random

from slimjax._core.families.limits import is_censored
from slimjax._core.rows import RowModel
from slimjax._core.sites import Draws
from slimjax._core.sources import Sources
from slimjax._numerics.splitmix import key_from_data
from slimjax._running.cores import num_cores, on_every_core

FLOATS_AT_ONCE = 2**23
_MISSING_SLOTS = np.array([0, *(4**power for power in range(1, 8))])


def estimate_rows(
    model: RowModel,
    draws: Draws,
    x: np.ndarray,
    is_set: np.ndarray,
    sources: Sources,
    field: str,
    count: int,
    given: Draws | None = None,
) -> Iterator[np.ndarray]:
    """One field of `RowEstimates`, for a batch of rows at a time so that memory stays bounded.

    A row's random numbers come from its own cells. So its estimate is the same in any table and
    at any place in it, while the Monte Carlo errors of different rows are independent. `given`
    holds what else is known of each row, such as its `"group"`. The model finds it in its draw.
    """
    num_draws, size = draws["intercept"].shape
    slots = _missing_slots(x, draws) if model.samples_missing else np.zeros(len(x), int)
    floats_a_row = max(
        model.floats_a_row(draws, int(slots.max()), count),
        size * (1 if field == "log_density" else num_draws),
    )
    num_batches = min(len(x), -(-len(x) * floats_a_row // FLOATS_AT_ONCE))
    batches = np.array_split(np.arange(len(x)), num_batches)
    # Rows with equally many slots are padded to one width, so that they compile once.
    widths = {
        int(kind): max(int((slots[rows] == kind).sum()) for rows in batches)
        for kind in np.unique(slots)
    }
    # Each core takes a share of the draws. The last wraps around.
    share = -(-num_draws // (num_cores() if jax.default_backend() == "cpu" else 1))
    shares = [np.arange(at, at + share) % num_draws for at in range(0, num_draws, share)]
    placed = [(part, jax.device_put({n: v[part] for n, v in draws.items()})) for part in shares]

    def estimate(rows: np.ndarray, max_missing: int) -> np.ndarray:
        padded = np.resize(rows, widths[max_missing])
        own = {name: values[padded] for name, values in (given or {}).items()}
        inputs = (_row_seeds(x[padded], is_set[padded]), x[padded], is_set[padded], own, sources)
        fixed = (model, field, max_missing, count)
        program = _estimate.lower(*placed[0], *inputs, *fixed).compile()
        results = on_every_core(lambda part: np.asarray(program(*part, *inputs), float), placed)
        return np.concatenate(results)[:num_draws, : len(rows)]

    for rows in batches:
        groups = {kind: group for kind in widths if len(group := rows[slots[rows] == kind])}
        found = np.concatenate([estimate(group, kind) for kind, group in groups.items()], 1)
        yield found[:, np.argsort(np.concatenate(list(groups.values())))]


def _missing_slots(x: np.ndarray, draws: Draws) -> np.ndarray:
    """Room for each row's unknown values, in a few sizes. It sets which random numbers are used."""
    is_unknown = np.isnan(x)
    if "limits" in draws:
        # Rounded as the model may round them, which can put a cell on its limit.
        with np.errstate(over="ignore"):
            is_unknown |= is_censored(x.astype("f4"), np.asarray(draws["limits"][0], "f4"))
    counts = is_unknown.sum(1)
    return np.minimum(_MISSING_SLOTS[np.searchsorted(_MISSING_SLOTS, counts)], x.shape[1])


def _row_seeds(x: np.ndarray, is_set: np.ndarray) -> np.ndarray:
    """Rows x 2 words: a hash of each row, blind to the sign of a zero and the bits of a NaN."""
    with np.errstate(over="ignore"):
        cells = np.hstack([np.where(np.isnan(x), np.nan, x + 0.0), is_set]).astype("<f4")
    digests = b"".join(hashlib.blake2b(row.tobytes(), digest_size=8).digest() for row in cells)
    return np.frombuffer(digests, "<u4").astype(np.uint32).reshape(-1, 2)


@partial(jax.jit, static_argnums=(7, 8, 9, 10))
def _estimate(
    numbers: Array,
    draws: dict[str, Array],
    seeds: Array,
    x: Array,
    is_set: Array,
    given: dict[str, Array],
    sources: Sources,
    model: RowModel,
    field: str,
    max_missing: int,
    count: int,
) -> Array:
    def for_draw(inputs: tuple[Array, dict[str, Array]]) -> Array:
        number, draw = inputs

        def for_row(seed: Array, row: Array, marks: Array, own: dict[str, Array]) -> Array:
            key = random.fold_in(key_from_data(seed), number)
            return getattr(
                model.estimate(key, draw | own, row, marks, sources, max_missing, count), field
            )

        return jax.vmap(for_row)(seeds, x, is_set, given)

    with jax.default_matmul_precision("highest"):
        return lax.map(for_draw, (numbers, draws))
