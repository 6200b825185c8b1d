"""What a DAG implies: total effects, and rows with or without an intervention."""

import jax.numpy as jnp
import numpy as np
from jax import random

from slimjax._core.sites import Draws
from slimjax._core.sources import Sources, hidden_sources
from slimjax._dag.terms.basis import curve_sums
from slimjax._numerics.splitmix import fast_key


def edges_of(draws: Draws) -> np.ndarray:
    """Where each draw has an edge among the variables, straight or curved."""
    straight = draws["weights"][..., : draws["weights"].shape[-1], :] != 0
    return straight | (draws["curves"] != 0).any(-1) if "curves" in draws else straight


def inherited(draw: Draws, x: np.ndarray) -> np.ndarray:
    """Rows x variables: what each cell takes from its parents among the variables."""
    straight = x @ draw["weights"][: x.shape[1]]
    return straight + curve_sums(draw["curves"], x.T).T if "curves" in draw else straight


def total_effects(weights: np.ndarray) -> np.ndarray:
    """W + W² + ... for each draw. Unlike an inverse, it is exactly zero where no path runs."""
    totals = np.empty_like(weights)
    for number, draw in enumerate(weights):
        total = power = draw.astype(float)
        for _ in range(draw.shape[-1].bit_length()):
            total, power = total + total @ power, power @ power
        totals[number] = total
    return totals


def simulate_rows(
    draws: Draws, sources: Sources, num_rows: int, fixed: dict[int, float], seed: int
) -> np.ndarray:
    """Standardised rows, each from a draw of its own. `fixed` columns lose their equations."""
    choice_key, noise_key, hidden_key = random.split(fast_key(random.key(seed)), 3)
    chosen = np.asarray(random.randint(choice_key, (num_rows,), 0, len(draws["weights"])))
    size = draws["intercept"].shape[1]
    unit = np.asarray(sources.sample(noise_key, jnp.asarray(draws["source_shape"][chosen])), float)
    rows = draws["intercept"][chosen] + np.sqrt(draws["noise_variance"][chosen]) * unit
    if "hidden_shape" in draws:
        hidden = hidden_sources(sources).sample(
            hidden_key, jnp.asarray(draws["hidden_shape"][chosen])
        )
        rows += np.einsum("nc,nct->nt", hidden, draws["weights"][chosen, size:])
    rows[:, list(fixed)] = list(fixed.values())
    is_free = ~np.isin(np.arange(size), list(fixed))
    for number in np.unique(chosen):
        draw, own = {name: values[number] for name, values in draws.items()}, chosen == number
        x, edges, unsettled = rows[own], edges_of(draw) & is_free, np.ones(size, bool)
        # Each pass settles one more generation.
        while (unsettled := edges[unsettled].any(0)).any():
            x = rows[own] + is_free * inherited(draw, x)
        rows[own] = x
    return rows
