"""Indicators, weights and intercepts of a set of sparse regressions, drawn as one block."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from slimjax._core.updates.candidates import choose_candidates
from slimjax._numerics.linalg import Sweep, gaussian_from_precision, masked_cholesky

MAX_CANDIDATES = 15
"""Regressors of one target that a sweep revisits. It caps the cubic cost of the collapsed draw.

With the intercept they make 16, which fills vector registers.
"""


class Regressions(NamedTuple):
    """The current value of one regression for each target."""

    included: Bool[Array, "targets regressors"]
    weights: Float[Array, "targets regressors"]
    intercept: Float[Array, " targets"]


class WeightPrior(NamedTuple):
    """The prior on `Regressions`, with u and η integrated out."""

    log_odds: Float[Array, "targets regressors"]
    mean: Float[Array, "targets regressors"]
    variance: Float[Array, "targets regressors"]
    intercept_variance: Float[Array, ""]

    def at(self, index: Any) -> "WeightPrior":
        """The prior of some of the weights."""
        parts = self.log_odds[index], self.mean[index], self.variance[index]
        return WeightPrior(*parts, self.intercept_variance)


def update_weights(
    key: PRNGKeyArray,
    current: Regressions,
    prior: WeightPrior,
    regressors: Float[Array, "regressors rows"],
    response: Float[Array, "targets rows"],
    precision: Float[Array, "targets #rows"],
    max_candidates: int = MAX_CANDIDATES,
) -> Regressions:
    """Draw each indicator with its target's weights integrated out, then those weights jointly.

    `precision` is that of each cell's noise, and zero for a cell that does not count.
    With more than `max_candidates` regressors, a random subset moves and the rest stay.
    This is the collapsed Gibbs sampler of Smith and Kohn (1996); `_scan_indicators` gives the odds.
    """
    choice_key, draw_key = random.split(key)
    num_targets, num_regressors = current.weights.shape
    if num_regressors <= max_candidates:
        gram, cross = _shared_statistics(regressors, response, precision)
        no_correction = jnp.zeros((num_targets, num_regressors))
        return draw_regressions(draw_key, current, prior, gram, cross, no_correction)

    allowed = prior.log_odds > -jnp.inf
    chosen, correction = choose_candidates(choice_key, current.included, allowed, max_candidates)
    index = (jnp.arange(num_targets)[:, None], chosen)
    remainder = response - current.weights.at[index].set(0) @ regressors
    with_intercept = jnp.column_stack([chosen, jnp.full(num_targets, num_regressors)])
    gram, cross = _subset_statistics(regressors, with_intercept, remainder, precision)
    drawn = draw_regressions(
        draw_key,
        Regressions(current.included[index], current.weights[index], current.intercept),
        prior.at(index),
        gram,
        cross,
        correction,
    )
    return Regressions(
        current.included.at[index].set(drawn.included),
        current.weights.at[index].set(drawn.weights),
        drawn.intercept,
    )


def _with_ones(regressors: Array) -> Array:
    return jnp.concatenate([regressors, jnp.ones_like(regressors[..., :1, :])], axis=-2)


def _shared_statistics(regressors: Array, response: Array, precision: Array) -> tuple[Array, Array]:
    design = _with_ones(regressors)
    if precision.shape[1] < design.shape[1]:
        gram = precision[:, :, None] * (design @ design.T)
    else:
        gram = jnp.einsum("tn,abn->tab", precision, design[:, None] * design)
    return gram, (precision * response) @ design.T


def _subset_statistics(
    regressors: Array, chosen: Array, response: Array, precision: Array
) -> tuple[Array, Array]:
    if precision.shape[1] < response.shape[1]:
        design = _with_ones(regressors)
        gram = (design @ design.T)[chosen[:, :, None], chosen[:, None]]
        cross = jnp.take_along_axis(response @ design.T, chosen, axis=1)
        return precision[:, :, None] * gram, precision * cross
    root = jnp.sqrt(precision)
    design = _with_ones(regressors)[chosen] * root[:, None]
    gram = jnp.einsum("tan,tbn->tab", design, design)
    return gram, jnp.einsum("tan,tn->ta", design, root * response)


def draw_regressions(
    key: PRNGKeyArray,
    current: Regressions,
    prior: WeightPrior,
    gram: Array,
    cross: Array,
    correction: Array,
) -> Regressions:
    """Draw the indicators with the weights integrated out, then the weights given them.

    The included weights are normal, with precision `gram` + 1 / v and linear term `cross` + m / v,
    for a prior N(m, v). The last regressor of those normal equations is the intercept.
    """
    indicator_key, weight_key = random.split(key)
    variance = jnp.column_stack([prior.variance, jnp.full(len(cross), prior.intercept_variance)])
    precision = gram + jnp.eye(cross.shape[1]) / variance[:, None]
    # A unit diagonal keeps float32 exact enough when regressors differ in scale.
    unit = lax.rsqrt(jnp.diagonal(precision, axis1=1, axis2=2))
    precision = precision * unit[:, None] * unit[:, :, None]
    cross = cross.at[:, :-1].add(prior.mean / prior.variance) * unit
    base_odds = prior.log_odds - jnp.log(variance / unit**2)[:, :-1] / 2
    base_odds -= prior.mean**2 / (2 * prior.variance)
    thresholds = random.logistic(indicator_key, base_odds.shape) - base_odds

    active = jax.vmap(_scan_indicators)(precision, cross, current.included, thresholds, correction)
    cholesky = jax.vmap(masked_cholesky)(precision, active)
    noise = random.normal(weight_key, cross.shape)
    draw = jax.vmap(gaussian_from_precision)(cholesky, cross * active, noise) * unit
    draw = jnp.where(active, draw, 0)

    # Regressors that are collinear to rounding error have no factor; their target waits a sweep.
    valid = jnp.isfinite(draw).all(1)
    return Regressions(
        jnp.where(valid[:, None], active[:, :-1], current.included),
        jnp.where(valid[:, None], draw[:, :-1], current.weights),
        jnp.where(valid, draw[:, -1], current.intercept),
    )


def _scan_indicators(
    precision: Array, cross: Array, included: Array, thresholds: Array, correction: Array
) -> Array:
    """One Gibbs pass over a target's indicators; the result has the intercept's at its end.

    A regressor multiplies the marginal likelihood by exp(c² / 2s) / sqrt(s v), where v is its prior
    variance, and s and c are its precision and cross term once the others are regressed out.
    """
    start = jnp.append(included, True)
    size = len(start)

    # The first `size` steps enter the included regressors, and the rest visit each one. A step
    # applies the last one's sweep, or the compiler would recompute that for every matrix entry.
    def step(carry: tuple, number: Array) -> tuple[tuple, Array]:
        system, pending, count = carry
        matrix, vector = pending.apply(*system)
        visiting, index = number >= size, number % size
        was_in = start[index] & visiting
        pivot = jnp.maximum(jnp.abs(matrix[index, index]), jnp.finfo(matrix.dtype).eps)
        log_factor = (vector[index] ** 2 / pivot + jnp.where(was_in, 1, -1) * jnp.log(pivot)) / 2
        drawn = log_factor + correction[count - was_in] > thresholds[index]
        is_in = jnp.where(visiting, drawn, start[index])
        change = is_in.astype(int) - was_in
        pending = Sweep.of(matrix, vector, index, change.astype(float))
        return ((matrix, vector), pending, count + visiting * change), is_in

    nothing = Sweep.of(precision, cross, jnp.asarray(0), jnp.asarray(0.0))
    _, drawn = lax.scan(
        step, ((precision, cross), nothing, included.sum()), jnp.arange(2 * size - 1)
    )
    return jnp.append(drawn[size:], True)
