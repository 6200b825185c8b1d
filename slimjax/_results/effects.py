"""What a linear DAG implies: total effects, and rows with or without an intervention."""

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from slimjax._numerics.splitmix import fast_key
from slimjax.models._sites import Draws
from slimjax.models._sources import Sources, hidden_sources


def total_effects(weights: np.ndarray) -> np.ndarray:
    """W + W² + ... for each draw. Unlike an inverse, it is exactly zero where no path runs."""
    totals = np.empty_like(weights)
    for number, draw in enumerate(weights):
        total = power = draw.astype(float)
        for _ in range(len(draw).bit_length()):
            total, power = total + total @ power, power @ power
        totals[number] = total
    return totals


def simulate_rows(
    draws: Draws, sources: Sources, num_rows: int, fixed: dict[int, float], seed: int
) -> np.ndarray:
    """Standardised rows, each from a draw of its own. `fixed` columns lose their equations."""
    choice_key, noise_key, hidden_key = random.split(fast_key(random.key(seed)), 3)
    chosen = np.asarray(random.randint(choice_key, (num_rows,), 0, len(draws["weights"])))
    unit, size = (
        _draw(noise_key, sources, draws["source_shape"][chosen]),
        draws["intercept"].shape[1],
    )
    rows = draws["intercept"][chosen] + np.sqrt(draws["noise_variance"][chosen]) * unit
    if "hidden_shape" in draws:
        hidden = _draw(hidden_key, hidden_sources(sources), draws["hidden_shape"][chosen])
        rows += np.einsum("nc,nct->nt", hidden, draws["weights"][chosen, size:])
    rows[:, list(fixed)] = list(fixed.values())
    for number in np.unique(chosen):
        weights = draws["weights"][number, :size].astype(float)
        weights[:, list(fixed)] = 0
        own = chosen == number
        rows[own] += rows[own] @ total_effects(weights[None])[0]
    return rows


def _draw(key: Array, sources: Sources, shapes: np.ndarray) -> np.ndarray:
    mixing_key, noise_key = random.split(key)
    shape = jnp.asarray(shapes)
    mixing = sources.mixing_prior(shape).expand(shape.shape).sample(mixing_key)
    mean, variance = sources.moments(shape, mixing)
    return np.asarray(mean + jnp.sqrt(variance) * random.normal(noise_key, shape.shape), float)
