"""What a DAG implies: total effects, and rows with or without an intervention."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import random

from slimjax._core.sites import Draws
from slimjax._core.sources import Sources, hidden_sources
from slimjax._dag.discrete import Discrete
from slimjax._dag.node import solve
from slimjax._dag.terms.hidden import HiddenCauses
from slimjax._dag.terms.registry import terms_of
from slimjax._dag.transform import Transforms
from slimjax._numerics.splitmix import fast_key


def edges_of(draws: Draws) -> np.ndarray:
    """... x source x target: where each draw has an edge among the variables, of any kind."""
    terms = terms_of(draws)
    return terms.by_variable(terms.included(draws)).swapaxes(-1, -2)


def each_draw(draws: Draws) -> list[Draws]:
    return [{name: own[at] for name, own in draws.items()} for at in range(len(draws["weights"]))]


def paths(edges: np.ndarray) -> np.ndarray:
    """Draws x source x target: where a directed path runs."""
    reached = edges.copy()
    for own in reached:
        count = 0
        while count < (count := int(own.sum())):
            steps = own.astype(np.float32)
            own |= steps @ steps > 0
    return reached


def reaches(edges: np.ndarray, source: int) -> np.ndarray:
    """Draws x targets: the row of `paths` for one source."""
    reached, count = edges[:, source], 0
    while count < (count := int(reached.sum())):
        reached = reached | (edges & reached[..., None]).any(1)
    return reached


def total_effects(weights: np.ndarray) -> np.ndarray:
    """W + W² + ... for each draw. Unlike an inverse, it is exactly zero where no path runs."""
    totals = np.empty_like(weights)
    for number, draw in enumerate(weights):
        total = power = draw.astype(float)
        for _ in range(draw.shape[-1].bit_length()):
            total, power = total + total @ power, power @ power
        totals[number] = total
    return totals


def responses(instant: np.ndarray, lagged: np.ndarray, steps: int) -> Iterator[np.ndarray]:
    """Draws x source x target: the moving-average coefficients, from step 0 to `steps`.

    Θ₀ = (I - W)⁻¹ and Θₖ = Σₗ Θₖ₋ₗ Aₗ Θ₀, for `lagged` weights A of draws x lags x source x target.
    """
    first = np.eye(instant.shape[-1]) + total_effects(instant.astype(float))
    latest = [first]
    yield first
    for _ in range(steps):
        pushed = sum(own @ lagged[:, lag] for lag, own in enumerate(latest))
        latest = [pushed @ first, *latest][: lagged.shape[1]]
        yield latest[0]


def simulate_rows(
    draws: Draws,
    sources: Sources,
    num_rows: int,
    fixed: dict[int, float],
    seed: int,
    given: Draws | None = None,
) -> np.ndarray:
    """Standardised rows, each from a draw of its own. `fixed` columns lose their equations.

    `given` has what `Terms.read` takes of each row.
    """
    choice_key, noise_key, hidden_key = random.split(fast_key(random.key(seed)), 3)
    chosen = np.asarray(random.randint(choice_key, (num_rows,), 0, len(draws["weights"])))
    terms, by_row, generator = terms_of(draws), dict(given or {}), np.random.default_rng(seed)
    rows = np.array(sources.sample(noise_key, jnp.asarray(draws["source_shape"][chosen])), float)
    if terms.has(HiddenCauses):
        shapes = jnp.asarray(draws["hidden_shape"][chosen])
        by_row["hidden"] = np.asarray(hidden_sources(sources).sample(hidden_key, shapes), float)
    is_set = np.isin(np.arange(terms.size), list(fixed))[:, None]
    values = np.array([[fixed.get(column, 0.0)] for column in range(terms.size)])
    for number in np.unique(chosen):
        draw, where = {name: values[number] for name, values in draws.items()}, chosen == number
        own_terms = terms.read(draw | {name: values[where] for name, values in by_row.items()})
        transforms, discrete = Transforms.of(draw), Discrete.of(draw)
        held = values if transforms is None else transforms.forward(values)
        z = solve(terms.nodes(draw), own_terms, rows[where].T, is_set, held, discrete, generator)
        rows[where] = (z if transforms is None else transforms.inverse(z)).T
    return rows
