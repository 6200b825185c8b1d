"""What draws of the factors' paths imply for other times, and for the rows measured then."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from slimjax._core.problem import Sites
from slimjax._core.rows import IMPORTANCE_SAMPLES, RowEstimates
from slimjax._core.sites import Draws
from slimjax._factor.predictive import estimate_row
from slimjax._factor.responses import Responses
from slimjax._factor.time import TimeAxis, time_axis
from slimjax._numerics import matern
from slimjax._numerics.linalg import inverse_root
from slimjax._results.rows import FLOATS_AT_ONCE
from slimjax._running.forks import require_own_threads

_FLOATS_A_STEP = 64
_ROW_FIELDS = (
    "intercept",
    "loadings",
    "noise_variance",
    "family_parameters",
    "family",
    "levels",
    "limits",
    "group_levels",
    "subject_levels",
)

Codes = dict[str, Any]
"""Each row's `"group"` and `"subject"` under each draw, if the fit has any."""


class FactorNormals(NamedTuple):
    """Normal factors, as draws x rows x factors. No `variance` means that they are known."""

    mean: np.ndarray
    variance: np.ndarray | None
    codes: Codes | None = None


def baseline(draw: Any, codes: Codes | None) -> Any:
    """The intercept plus the levels, for one draw and the codes of one row or several."""
    levels = (draw[f"{name}_levels"][own] for name, own in (codes or {}).items())
    return sum(levels, draw["intercept"])


def whole_batch(count: int, most: int) -> int:
    """The largest size up to `most` that divides `count`, as a remainder is compiled apart."""
    return max(size for size in range(1, max(1, min(most, count)) + 1) if count % size == 0)


def factors_at(
    draws: Draws, fitted: np.ndarray, times: np.ndarray, subject: np.ndarray | None = None
) -> FactorNormals:
    """The factors at given times. At NaN, each has the mean and spread of its fitted path.

    `subject` has the codes of the fitted rows, and then of the others.
    """
    require_own_threads()
    joined = np.append(fitted, np.nan_to_num(times))
    scale = np.sqrt(draws["factor_variance"] * draws.get("path_mixing", 1))
    axis, unit = time_axis(joined, len(joined), subject), draws["factors"] / scale[:, None]
    mean, variance = (
        np.asarray(part).reshape(*scale.shape, -1).swapaxes(1, 2)
        for part in _interpolate(
            axis, np.concatenate(unit.swapaxes(1, 2)), draws["roughness"].ravel()
        )
    )
    untimed = np.isnan(times)[:, None]
    return FactorNormals(
        np.where(untimed, draws["factor_mean"][:, None], mean * scale[:, None]),
        np.where(untimed, draws["factors"].var(1, keepdims=True), variance * scale[:, None] ** 2),
    )


@jax.jit
def _interpolate(axis: TimeAxis, paths: Array, roughness: Array) -> tuple[Array, Array]:
    num_fitted, total = paths.shape[1], len(axis.order)

    def one_path(inputs: tuple[Array, Array]) -> tuple[Array, ...]:
        values = jnp.pad(inputs[0], (0, total - num_fitted))[axis.order]
        moments = matern.interpolate(axis.steps(inputs[1]), values, axis.order < num_fitted)
        return tuple(moment[axis.rank[num_fitted:]] for moment in moments)

    batch = whole_batch(len(paths), FLOATS_AT_ONCE // (_FLOATS_A_STEP * total))
    with jax.default_matmul_precision("highest"):
        return lax.map(one_path, (paths, roughness), batch_size=batch)


def expected_rows(
    draws: Draws, normals: FactorNormals, levels: list[float], noise: bool
) -> np.ndarray:
    """The mean, then each quantile, as rows x variables. `noise` widens them for new rows."""
    generator, loadings = np.random.default_rng(0), draws["loadings"].swapaxes(1, 2)
    num_rows, pieces = normals.mean.shape[1], []
    assert normals.variance is not None
    for rows in _batches(num_rows, draws["intercept"].size):
        mean = draws["intercept"][:, None] + normals.mean[:, rows] @ loadings
        for name, codes in (normals.codes or {}).items():
            mean += np.take_along_axis(draws[f"{name}_levels"], codes[:, rows, None], 1)
        variance = (
            normals.variance[:, rows] @ loadings**2 + noise * draws["noise_variance"][:, None]
        )
        sample = mean + np.sqrt(variance) * generator.standard_normal(mean.shape)
        pieces.append(
            np.concatenate([mean.mean(0, keepdims=True), np.quantile(sample, levels, axis=0)])
        )
    return np.concatenate(pieces, axis=1)


def drawn_rows(draws: Draws, normals: FactorNormals) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For columns of any kind: draws x rows x variables of expected values, and of new ones.

    They come in batches of rows. A categorical column has no expected value, and repeats its new
    one.
    """
    require_own_threads()
    parameters = row_fields(draws)
    for rows in _batches(normals.mean.shape[1], draws["intercept"].size):
        batch = jax.tree.map(lambda part, rows=rows: part[:, rows], normals)
        expected, new = _drawn_rows(parameters, batch)
        yield np.asarray(expected, float), np.asarray(new, float)


@jax.jit
def _drawn_rows(parameters: Sites, normals: FactorNormals) -> tuple[Array, Array]:
    def for_draw(inputs: tuple) -> tuple[Array, Array]:
        key, draw, (mean, variance, codes) = inputs
        factor_key, cell_key = random.split(key)
        responses = Responses.of_draw(draw)
        assert responses is not None
        size = len(draw["family"] if "family" in draw else draw["intercept"])
        # One normal number for all the times keeps a curve smooth.
        factors = mean + jnp.sqrt(variance) * random.normal(factor_key, mean.shape[1:])
        predictor = (baseline(draw, codes) + factors @ draw["loadings"].T).T
        given = predictor, draw["noise_variance"], draw.get("family_parameters")
        new = responses.values(responses.sample(cell_key, *given), size)
        return responses.by_column(responses.expected(*given), new).T, new.T

    keys = random.split(random.key(0), len(normals.mean))
    with jax.default_matmul_precision("highest"):
        return lax.map(for_draw, (keys, parameters, normals))


def row_fields(draws: Draws) -> Sites:
    return jax.device_put({name: draws[name] for name in _ROW_FIELDS if name in draws})


def rows_given_normals(
    draws: Draws, normals: FactorNormals, x: np.ndarray, field: str
) -> Iterator[np.ndarray]:
    """One field of `RowEstimates`, for a batch of rows at a time."""
    require_own_threads()
    parameters = row_fields(draws)
    done = 0
    # Rows with discrete or censored cells are integrated by sampling, one draw at a time.
    working = draws["loadings"][0].size + IMPORTANCE_SAMPLES * draws["intercept"].shape[1]
    for rows in _batches(len(x), max(draws["intercept"].size, working)):
        batch = jax.tree.map(lambda part, rows=rows: part[:, rows], normals)
        yield np.asarray(_estimate(random.key(done), parameters, batch, x[rows], field), float)
        done += len(rows)


def _batches(num_rows: int, floats_a_row: int) -> list[np.ndarray]:
    count = min(num_rows, -(-num_rows * floats_a_row // FLOATS_AT_ONCE))
    return np.array_split(np.arange(num_rows), count)


@partial(jax.jit, static_argnums=4)
def _estimate(key: Array, parameters: Sites, normals: FactorNormals, x: Array, field: str) -> Array:
    def for_draw(inputs: tuple) -> Array:
        draw_key, draw, (mean, variance, codes) = inputs

        def row(own: Codes | None, *rest: Any) -> RowEstimates:
            intercept = baseline(draw, own)
            if "family" in draw or "limits" in draw:
                return _row_of_any_kind(draw | {"intercept": intercept}, *rest)
            return _row(intercept, draw["loadings"], draw["noise_variance"], *rest)

        rows = jax.vmap(row)(codes, random.split(draw_key, len(x)), mean, variance, x)
        return getattr(rows, field)

    with jax.default_matmul_precision("highest"):
        return lax.map(for_draw, (random.split(key, len(normals.mean)), parameters, normals))


def _row_of_any_kind(
    draw: Sites, key: Array, mean: Array, variance: Array | None, x: Array
) -> RowEstimates:
    """As `_row`, but by importance sampling. Known factors need no more than one sample."""
    spread, count = jnp.zeros_like(mean), 1
    if variance is not None:
        spread, count = jnp.sqrt(variance), IMPORTANCE_SAMPLES
    centred = draw | {"intercept": draw["intercept"] + draw["loadings"] @ mean}
    row = estimate_row(key, centred, (draw["loadings"] * spread).T, x, None, count)
    return row._replace(factors=mean + spread * row.factors)


def _row(
    intercept: Array,
    loadings: Array,
    noise_variance: Array,
    key: Array,
    mean: Array,
    variance: Array | None,
    x: Array,
) -> RowEstimates:
    factor_key, noise_key = random.split(key)
    observed, scale = ~jnp.isnan(x), jnp.sqrt(noise_variance)
    residual = jnp.where(observed, x - intercept - loadings @ mean, 0) / scale
    log_density, sample = -jnp.log(2 * jnp.pi * noise_variance) @ observed / 2, mean
    if variance is not None:
        spread = jnp.sqrt(variance)
        design = loadings * spread * (observed / scale)[:, None]
        root = inverse_root(design.T @ design + jnp.eye(len(mean)), jnp.ones(len(mean), bool))
        step = root @ (residual @ design) @ root
        residual -= design @ step
        log_density += jnp.log(jnp.diagonal(root)).sum() - step @ step / 2
        mean += spread * step
        sample = mean + spread * (random.normal(factor_key, mean.shape) @ root)
    cells = intercept + loadings @ sample + scale * random.normal(noise_key, x.shape)
    return RowEstimates(
        log_density - residual @ residual / 2,
        jnp.where(observed, x, intercept + loadings @ mean),
        jnp.where(observed, x, cells),
        mean,
    )
