"""The density of each row given all earlier ones, by a Kalman filter on all factors at once.

Cells enter one at a time (Durbin and Koopman, 2012, section 6.4). That is exact for continuous
cells. After a discrete or censored one, a normal with the same mean and covariance stands in for
the state's distribution: assumed density filtering (Minka, 2001).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

from slimjax._core.families.counts import LOG_MEAN_A_UNIT, Counts
from slimjax._core.families.ordinal import log_normal_mass
from slimjax._core.problem import Sites
from slimjax._core.sites import Draws
from slimjax._factor.responses import Responses
from slimjax._factor.results.forecasts import Codes, baseline, row_fields, whole_batch
from slimjax._factor.time import length_scale
from slimjax._numerics import matern
from slimjax._results.rows import FLOATS_AT_ONCE
from slimjax._running.forks import require_own_threads

_GRID, _LEAST_VARIANCE = np.linspace(-7, 7, 43), 1e-3
_FLOATS_A_FACTOR, _FLOATS_A_CELL, _MOST_AT_ONCE = 80, 8, 50


class Update(NamedTuple):
    """A cell's log density, with its slope and minus its curvature in the predictor's mean."""

    log_density: Array
    slope: Array
    curvature: Array


def densities_ahead(
    draws: Draws, x: np.ndarray, gaps: np.ndarray, codes: Codes, is_new: np.ndarray
) -> np.ndarray:
    """Draws x rows, for rows in the order of a `TimeAxis` with these `gaps`.

    The levels of a subject that `is_new` are part of the state, so its first rows reveal them.
    """
    require_own_threads()
    # Factors without loadings would only make the state larger.
    in_use = (draws["loadings"] != 0).any(1)
    kept = np.argsort(~in_use, axis=1, kind="stable")[:, : max(1, in_use.sum(1).max())]
    scale = np.sqrt(draws["factor_variance"] * draws.get("path_mixing", 1))
    own = {
        "loadings": np.take_along_axis(draws["loadings"] * scale[:, None], kept[:, None], 2),
        "length": np.take_along_axis(length_scale(draws["roughness"]), kept, 1),
    }
    if is_new.any():
        own |= {name: draws[name] for name in ("subject_variance", "subject_directions")}
    floats = _FLOATS_A_FACTOR * kept.shape[1] + _FLOATS_A_CELL * draws["intercept"].shape[1]
    batch = whole_batch(len(kept), min(_MOST_AT_ONCE, FLOATS_AT_ONCE // (floats * len(x))))
    return np.asarray(_filter_all(row_fields(draws) | own, codes, x, gaps, is_new, batch), float)


@partial(jax.jit, static_argnums=5)
def _filter_all(
    draws: Sites, codes: Codes, x: Array, gaps: Array, is_new: Array, batch: int
) -> Array:
    with jax.default_matmul_precision("highest"):
        return lax.map(
            lambda own: _filter(own[0], own[1], x, gaps, is_new), (draws, codes), batch_size=batch
        )


def _filter(draw: Sites, codes: Codes, x: Array, gaps: Array, is_new: Array) -> Array:
    transitions, shocks, reading = jax.vmap(matern.state_space, out_axes=(1, 1, None))(
        gaps / draw["length"][:, None]
    )
    design, offsets = jnp.kron(draw["loadings"], reading[None]), baseline(draw, codes)
    offsets, levels = jnp.broadcast_to(offsets, (len(x), len(design))), jnp.zeros((0, 0))
    if "subject_variance" in draw:
        directions = draw["subject_directions"]
        levels = directions @ directions.T + jnp.diag(draw["subject_variance"])
        design = jnp.hstack([design, jnp.eye(len(design))])
        offsets -= is_new[:, None] * draw["subject_levels"][codes["subject"]]
    responses, parameters = Responses.of_draw(draw), draw.get("family_parameters")
    cells = {"value": x.T if responses is None else responses.cells(x.T)}
    columns = {"design": design, "noise": draw["noise_variance"]}
    if responses is not None:
        cells["low"], cells["high"] = responses.bounds(cells["value"], parameters)
        cells["is_interval"] = responses.is_interval(cells["value"])
        if parameters is not None:
            columns |= {"is_count": responses.is_count, "parameters": parameters}

    def take_cell(state: tuple[Array, Array], cell: Sites) -> tuple[tuple[Array, Array], Array]:
        mean, spread = state
        shared = (spread * cell["design"]).sum(1)
        update = _update(cell, cell["offset"] + mean @ cell["design"], shared @ cell["design"])
        density, slope, curvature = (jnp.where(jnp.isnan(cell["value"]), 0, own) for own in update)
        return (mean + slope * shared, spread - curvature * shared * shared[:, None]), density

    def take_row(state: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], Array]:
        row, transition, shock, is_first, has_new_levels = inputs
        transition = _joined(transition, ~is_first * jnp.eye(len(levels)))
        spread = transition @ state[1] @ transition.T
        spread = (spread + spread.T) / 2 + _joined(shock, is_first * has_new_levels * levels)
        state, densities = lax.scan(take_cell, (transition @ state[0], spread), row | columns)
        return state, densities.sum()

    rows = {name: own.T for name, own in cells.items()} | {"offset": offsets}
    start = jnp.zeros(design.shape[1]), jnp.zeros((design.shape[1],) * 2)
    return lax.scan(take_row, start, (rows, transitions, shocks, jnp.isinf(gaps), is_new))[1]


def _joined(blocks: Array, last: Array) -> Array:
    """A block diagonal matrix."""
    count, width, _ = blocks.shape
    matrix = (blocks[:, :, None] * np.eye(count)[:, None, :, None]).reshape(count * width, -1)
    return jnp.pad(matrix, (0, len(last))) + jnp.pad(last, (len(matrix), 0))


def _update(cell: Sites, mean: Array, variance: Array) -> Update:
    """For a predictor that is N(`mean`, `variance`)."""
    value, total = jnp.nan_to_num(cell["value"]), jnp.maximum(variance, 0) + cell["noise"]
    scale = jnp.sqrt(total)
    update = Update(norm.logpdf(value, mean, scale), (value - mean) / total, 1 / total)
    if "is_interval" in cell:
        bounds = (jnp.stack([cell["low"], cell["high"]]) - mean) / scale
        log_mass = log_normal_mass(*bounds)
        heights = jnp.exp(norm.logpdf(bounds) - log_mass) * np.array([1, -1])
        shrinkage = jnp.clip(heights.sum() ** 2 - heights @ bounds, 0, 1)
        truncated = Update(log_mass, heights.sum() / scale, shrinkage / total)
        update = jax.tree.map(partial(jnp.where, cell["is_interval"]), truncated, update)
    if "is_count" in cell:
        count = _count_update(value.clip(0), cell["parameters"], mean, variance)
        update = jax.tree.map(partial(jnp.where, cell["is_count"]), count, update)
    return update


def _count_update(count: Array, parameters: Array, mean: Array, variance: Array) -> Update:
    """By quadrature, on a grid about the posterior that a normal log count would give."""
    variance, log_size = jnp.maximum(variance, _LEAST_VARIANCE), Counts().log_size(parameters)[0]
    measured = (jnp.log(count + 0.5) - parameters[0]) / LOG_MEAN_A_UNIT
    noise = (1 / (count + 0.5) + jnp.exp(-log_size)) / LOG_MEAN_A_UNIT**2
    gain = variance / (variance + noise)
    steps = gain * (measured - mean) + jnp.sqrt(gain * noise) * _GRID
    log_weights = Counts().log_prob(count, (mean + steps)[None], parameters)
    log_weights += norm.logpdf(steps, 0, jnp.sqrt(variance)) + jnp.log(steps[1] - steps[0])
    weights = jax.nn.softmax(log_weights)
    step = weights @ steps
    remaining = weights @ (steps - step) ** 2
    return Update(logsumexp(log_weights), step / variance, (variance - remaining) / variance**2)
