"""A factor chain's first state, from rotated principal components. This is not a sampler."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from slimjax._core.families.counts import LOG_MEAN_A_UNIT, Counts
from slimjax._core.families.family import FAR
from slimjax._core.prior import roughness_prior, smoothness_prior
from slimjax._core.sources import LearnedShapes, StudentT
from slimjax._factor.common_factors import common_factors
from slimjax._factor.groups import Levels, Partition
from slimjax._factor.moves.gibbs import update_mixing
from slimjax._factor.problem import FactorProblem
from slimjax._factor.responses import Responses
from slimjax._factor.state import FactorState
from slimjax._numerics.arrays import select
from slimjax._numerics.linalg import inverse_root, row_sums
from slimjax._numerics.rotations import best_rotation
from slimjax._numerics.variates import truncated_normal

_START_NOISE, _START_SHARE = 0.05, 0.99
_MOST_ROWS, _MOST_COLUMNS = 2000, 500
_CLEAR_EVIDENCE, _MUCH = 6.0, 0.2
_MASKED_ROUNDS, _RIDGE = 40, 0.05


def initial_state(key: PRNGKeyArray, problem: FactorProblem) -> FactorState:
    """Start from factors that this chain searches for. Those in use get every allowed loading."""
    responses = problem.responses
    if responses is None or not responses.columns.is_discrete.any():
        return _start_from(key, problem.x.T, problem)
    score_key, start_key = random.split(key)
    parameters, scores, spread = _normal_scores(score_key, problem.x.T, responses)
    state = _start_from(start_key, scores, problem)
    # From scores of unit variance to predictors, whose noise has that.
    stretch = jnp.where(responses.is_ordinal, lax.rsqrt(state.noise_variance), spread)
    is_cut = responses.is_ordinal[:, None] & (parameters < FAR)
    return state._replace(
        loadings=state.loadings * stretch[:, None],
        intercept=jnp.where(responses.columns.is_discrete, 0, state.intercept),
        levels=tuple(replace(own, levels=own.levels * stretch) for own in state.levels),
        noise_variance=jnp.where(responses.columns.is_discrete, 1, state.noise_variance),
        family_parameters=jnp.where(is_cut, parameters * stretch[:, None], parameters),
    )


def _normal_scores(key: Array, cells: Array, responses: Responses) -> tuple[Array, Array, Array]:
    """The families' parameters if there were no factors, and scores that are about normal.

    Also returns the spread of each count's predictor, and one for any other response.
    """
    codes, known, columns = jnp.nan_to_num(cells), 1.0 - jnp.isnan(cells), responses.columns
    parameters = columns.select(lambda own: jax.vmap(own.start)(codes, known, columns.unused), FAR)
    latent_key, filler_key = random.split(key)
    uniform = random.uniform(latent_key, cells.shape)
    latent = truncated_normal(uniform, *responses.bounds(cells, parameters))
    logs = jnp.log(cells + 0.5) - Counts().log_mean(jnp.zeros((1, 1)), parameters)
    spread = jnp.nan_to_num(jnp.nanstd(logs, 1)) + _START_NOISE
    scores = jnp.where(responses.is_interval(cells), latent, cells)
    scores = jnp.where(responses.is_count[:, None], logs / spread[:, None], scores)
    spread = jnp.where(responses.is_count, spread / LOG_MEAN_A_UNIT, 1)
    # A contrast has many gaps. Filled with its mean, they would pass for a non-normal factor.
    is_filled = (responses.level >= 0)[:, None] & jnp.isnan(cells)
    return parameters, jnp.where(is_filled, random.normal(filler_key, cells.shape), scores), spread


def _start_from(key: Array, x: Array, problem: FactorProblem) -> FactorState:
    """As if the variables x rows `x` were continuous."""
    factor_key, mixing_key = random.split(key)
    prior, count, included = problem.prior, problem.num_factors, problem.mask
    intercept = jnp.nan_to_num(jnp.nanmean(x, axis=1))
    centred, levels = x - intercept[:, None], []
    for place, partition in enumerate(problem.partitions):
        levels.append(_mean_levels(random.fold_in(key, 2 + place), centred, partition))
        centred -= levels[-1].levels.T[:, partition.codes]
    centred = jnp.nan_to_num(centred)
    if problem.is_masked:
        factors = masked_factors(factor_key, centred, problem.mask)
    elif problem.is_correlated or (problem.is_coarse and problem.time is None):
        factors, active = common_factors(factor_key, centred, count, problem.is_correlated)
        included &= active
    else:
        order = None if problem.time is None else problem.time.order
        factors, active = rotated_factors(factor_key, centred, count, order)
        if (problem.responses is not None or levels) and order is None:
            factors, active = _unless_normal(factor_key, centred, factors, active)
        included &= active
    loadings = included * (centred @ factors.T) / x.shape[1]
    if problem.is_correlated:
        covariance = factors @ factors.T / x.shape[1] + _RIDGE * jnp.eye(count)
        root = inverse_root(covariance, jnp.ones(count, bool))
        precision = root.T @ root
        loadings = included * (centred @ factors.T @ precision) / x.shape[1]
    state = FactorState(
        included=included,
        loadings=loadings,
        slab_variance=jnp.ones(included.shape),
        density=jnp.where(included.any(0), 0.5, 1 / (len(x) + 1)),
        intercept=intercept,
        noise_variance=(centred - loadings @ factors).var(1) + _START_NOISE,
        factors=factors.T,
        factor_variance=jnp.ones(count),
        levels=tuple(levels),
    )
    if problem.has_activity:
        everywhere = jnp.ones((problem.partitions[0].count, count), bool)
        state = state._replace(active=everywhere, active_share=jnp.full(count, _START_SHARE))
    if problem.is_correlated:
        return state._replace(factor_variance=None, factor_precision=precision)
    shape = jnp.zeros(count, int)
    if problem.time is None:
        if isinstance(problem.sources, LearnedShapes):
            state = state._replace(gaussian_share=jnp.asarray(prior.gaussian_share, float))
        return update_mixing(mixing_key, state._replace(source_shape=shape), problem)
    if isinstance(problem.sources, StudentT):
        state = state._replace(source_shape=shape, path_mixing=jnp.ones(count))
    smoothness = jnp.asarray(smoothness_prior(prior).mean, float)
    roughness = jnp.full(count, roughness_prior(prior, smoothness).mean)
    return state._replace(smoothness=smoothness, roughness=roughness)


def _mean_levels(key: Array, x: Array, partition: Partition) -> Levels:
    """Each group's means of the variables x rows `x`, with no direction in use yet."""
    counts, sums = partition.sums(jnp.stack([1.0 - jnp.isnan(x), jnp.nan_to_num(x)]))
    means, width = (sums / jnp.maximum(counts, 1)).T, partition.num_directions
    variance = (means**2).mean(0) + _START_NOISE
    return Levels(
        levels=means,
        variance=variance,
        scores=random.normal(key, (len(means), width)),
        directions=jnp.zeros((len(x), width)),
        direction_variance=jnp.full(width, variance.mean()),
        name=partition.name,
    )


def _unless_normal(key: Array, x: Array, factors: Array, active: Array) -> tuple[Array, Array]:
    """These factors, if as many are clearly non-normal as a classical analysis finds; else its own.

    Normal factors that start with all the noise in them are slow to give it back.
    """
    classical = common_factors(random.fold_in(key, 1), x, len(factors), oblique=False)
    num_shaped = (active & (_non_normality(factors) > 2 * _CLEAR_EVIDENCE)).sum()
    return select(num_shaped >= classical.active.sum(), (factors, active), classical[:])


def rotated_factors(
    key: PRNGKeyArray,
    x: Float[Array, "variables rows"],
    count: int,
    time_order: Int[Array, " rows"] | None,
) -> tuple[Float[Array, "count rows"], Bool[Array, " count"]]:
    """Rotate to sparse loadings and, at once, to factors that are non-normal, or smooth in time.

    Both are scored in nats, so the first leads with many variables and the second with many rows.
    Also returns which factors start with loadings: not those that are only a lone column's normal
    noise, which would be slow to leave.
    """
    rotation_key, filler_key = random.split(key)
    size, num_rows = x.shape
    whitened = jnp.linalg.svd(x, full_matrices=False)[2][:count] * num_rows**0.5
    loadings = whitened @ x.T / num_rows
    some_loadings = loadings[:, :: -(-size // _MOST_COLUMNS)]
    if time_order is None:
        structure, some_rows = _non_normality, whitened[:, :: -(-num_rows // _MOST_ROWS)]
    else:
        structure, some_rows = _smoothness, whitened[:, time_order]

    def score(vectors: Array) -> Array:
        rotated_loadings, values = jnp.split(vectors, [some_loadings.shape[1]], axis=-1)
        return structure(values) - row_sums(jnp.log1p(some_rows.shape[1] * rotated_loadings**2))

    rotation = best_rotation(rotation_key, jnp.hstack([some_loadings, some_rows]), score)
    is_plain = structure(rotation @ some_rows) < _CLEAR_EVIDENCE
    active = jnp.pad(~(is_plain & _lone(x, rotation @ loadings)), (0, count - len(whitened)))
    factors = jnp.pad(rotation @ whitened, ((0, count - len(whitened)), (0, 0)))
    return jnp.where(active[:, None], factors, random.normal(filler_key, factors.shape)), active


def masked_factors(
    key: PRNGKeyArray, x: Float[Array, "variables rows"], mask: Bool[Array, "variables count"]
) -> Float[Array, "count rows"]:
    """Alternating least squares from random factors, one factor at a time."""
    count, num_rows = mask.shape[1], x.shape[1]

    def refit(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factors, loadings, residual = carry
        index = step % count
        residual += loadings[index][:, None] * factors[index]
        loading = mask[:, index] * (residual @ factors[index]) / (num_rows * (1 + _RIDGE))
        factor = loading @ residual + 1e-4 * factors[index]
        factor /= factor.std()
        residual -= loading[:, None] * factor
        return factors.at[index].set(factor), loadings.at[index].set(loading), residual

    start = (random.normal(key, (count, num_rows)), jnp.zeros((count, len(x))), x)
    return lax.fori_loop(0, _MASKED_ROUNDS * count, refit, start)[0]


def _lone(x: Array, loadings: Array) -> Array:
    """Whether each factor mostly copies one column that is correlated with no other."""
    top = jnp.abs(loadings).argmax(1)
    unit = x / (jnp.linalg.norm(x, axis=1, keepdims=True) + 1e-9)
    correlation = (unit[top] @ unit.T) * (top[:, None] != jnp.arange(len(x)))
    by_chance = (correlation**2).max(1) * x.shape[1] < 4 * math.log(len(x)) + 2
    return by_chance & ((loadings**2).max(1) > _MUCH * (loadings**2).sum(1))


def _non_normality(values: Array) -> Array:
    """Hyvärinen's (1998) approximation to the negentropy, times the number of values."""
    bell, size = jnp.exp(-(values**2) / 2), values.shape[-1]
    odd, even = row_sums(values * bell) / size, row_sums(bell) / size - 0.5**0.5
    return size * (7.41 * odd**2 + 33.67 * even**2)


def _smoothness(values: Array) -> Array:
    """What a first-order autoregression gains over white noise."""
    lagged = row_sums(values[..., 1:] * values[..., :-1]) / values.shape[-1]
    return -values.shape[-1] * jnp.log1p(-(jnp.clip(lagged, 0, 0.999) ** 2)) / 2
