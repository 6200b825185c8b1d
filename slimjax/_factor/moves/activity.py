"""Which factors are active in which group.

Given its values, a factor could hardly switch off, and given the levels it could hardly switch on
if its shape has a mean. So the values are integrated out, and the group's levels move too.
"""

from dataclasses import replace
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Float, PRNGKeyArray

from slimjax._core.sources import LearnedShapes
from slimjax._factor.groups import Partition, active_share_prior
from slimjax._factor.moves.levels import shift_prior
from slimjax._factor.problem import FactorProblem
from slimjax._factor.state import FactorState
from slimjax._numerics.variates import Variates, beta, categorical, log_student_t4

Mixture = list[tuple[Array, Array, Array]]
"""The log share, mean and variance of each normal component of a factor's prior."""

# Whether the factor is active in each candidate. Two of a kind let the levels move by themselves.
_IS_ACTIVE = np.array([False, False, True, True])[:, None]


def update_activity(key: PRNGKeyArray, state: FactorState, problem: FactorProblem) -> FactorState:
    """For each factor in turn: draw its activity in every group by `_switch`, then its values.

    Where it is not active, they come from their prior. The component υ of a learned shape is
    integrated out, and must be drawn afterwards.
    """
    groups, own, precision = problem.partitions[0], state.levels[0], state.noise_precision(problem)
    centre, log_odds = own.levels - own.deviation, jnp.log(state.active_share)
    log_odds -= jnp.log1p(-state.active_share)

    def update(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        factors, active, levels, residual = carry
        switch_key, value_key = random.split(random.fold_in(key, index))
        effects, acting = state.loadings[:, index], factors[index] * active[index, groups.codes]
        total = effects**2 @ precision
        measured = acting + effects @ (precision * residual) / jnp.where(total > 0, total, 1)
        mixture = _mixture(state, problem, factors, index)
        prior = (log_odds[index], *shift_prior(levels - centre, own.variance, effects))
        is_on, shift = _switch(switch_key, active[index], measured, total, mixture, prior, groups)
        gate, by_row = lax.optimization_barrier((is_on[groups.codes], shift[groups.codes]))
        values = _draw_values(value_key, measured - by_row, total, gate, mixture)
        return (
            factors.at[index].set(values),
            active.at[index].set(is_on),
            levels + shift[:, None] * effects,
            residual - effects[:, None] * (values * gate + by_row - acting),
        )

    start = (state.factors.T, state.active.T, own.levels, state.residual(problem))
    factors, active, levels, _ = lax.fori_loop(0, problem.num_factors, update, start)
    state = state._replace(factors=factors.T, active=active.T)
    return state.with_levels(replace(own, levels=levels))


def update_active_share(
    key: PRNGKeyArray, state: FactorState, problem: FactorProblem
) -> FactorState:
    """Draw each factor's share π from Beta(a + k, b + n - k), for k active groups of n."""
    prior, count = active_share_prior(), state.active.sum(0)
    failures = prior.concentration0 + (len(state.active) - count)
    return state._replace(active_share=beta(key, prior.concentration1 + count, failures))


def _mixture(state: FactorState, problem: FactorProblem, factors: Array, index: Array) -> Mixture:
    """One factor's prior in each row, given the other factors."""
    if problem.is_correlated:
        row = state.factor_precision[index]
        return [(jnp.zeros(()), factors[index] - row @ factors / row[index], 1 / row[index])]
    scale, shape = state.factor_scale[index], state.source_shape[index]
    if not isinstance(problem.sources, LearnedShapes):
        mean, variance = problem.sources.moments(shape, state.mixing[:, index])
        return [(jnp.zeros(()), scale * mean, scale**2 * variance)]
    share, mean, variance = (
        jnp.asarray(part)[shape] for part in problem.sources.dictionary.mixtures
    )
    return list(zip(jnp.log(share), scale * mean, scale**2 * variance, strict=True))


def _switch(
    key: PRNGKeyArray,
    was_on: Array,
    measured: Float[Array, " rows"],
    total: Float[Array, " #rows"],
    mixture: Mixture,
    prior: tuple[Array, Array, Array],
    groups: Partition,
) -> tuple[Array, Array]:
    """Draw each group's indicator a, and a shift δ of its levels along the factor's loadings.

    A row has `measured` δ + a z, with the precision `total`. The present state is one candidate,
    and the others draw δ from a Student t about its conditional, were z normal. One is chosen in
    proportion to its density, with z integrated out, over that of its δ under the Student t. These
    are the pseudo-priors of Carlin and Chib (1995).
    """
    log_odds, precision, linear = prior
    variates = Variates(key, 2 * _IS_ACTIVE.size * groups.count)
    mean = sum(jnp.exp(share) * centre for share, centre, _ in mixture)
    variance = sum(jnp.exp(share) * (own + (centre - mean) ** 2) for share, centre, own in mixture)
    weight = total / (1 + total * variance)
    terms = (total, weight, total * measured, weight * (measured - mean))
    sums = [groups.sums(term) for term in terms]
    # Without loadings there is nothing to shift.
    shifts = precision > 0
    curvature = jnp.where(shifts, precision + jnp.where(_IS_ACTIVE, sums[1], sums[0]), 1)
    centre = (linear + jnp.where(_IS_ACTIVE, sums[3], sums[2])) / curvature
    is_present = np.arange(len(_IS_ACTIVE))[:, None] == 2 * was_on
    shift = centre + variates.student_t4(*centre.shape) * lax.rsqrt(curvature)
    shift = jnp.where(is_present | ~shifts, 0, shift)
    log_proposal = log_student_t4((shift - centre) * jnp.sqrt(curvature)) + jnp.log(curvature) / 2

    # A look-up that fused with the loop over rows would keep it from being vectorised.
    values = lax.optimization_barrier(measured - shift[:, groups.codes])
    components = log_evidence(values[2:], total, mixture)
    largest = reduce(jnp.maximum, components)
    active = largest + jnp.log(sum(jnp.exp(own - largest) for own in components))
    log_rows = jnp.vstack([-total * values[:2] ** 2 / 2, active])
    log_weights = groups.sums(log_rows - log_rows[2]) + _IS_ACTIVE * log_odds
    log_weights += shift * (linear - precision * shift / 2) - shifts * log_proposal
    chosen = variates.categorical(log_weights.T)
    return chosen >= 2, shift[chosen, jnp.arange(groups.count)]


def log_evidence(measured: Array, total: Array, mixture: Mixture) -> list[Array]:
    """Each component's share times its likelihood, up to a factor that an inactive row has too."""
    return [
        share
        - (total * (measured - mean) ** 2 / (1 + total * variance) + jnp.log1p(total * variance))
        / 2
        for share, mean, variance in mixture
    ]


def _draw_values(
    key: PRNGKeyArray, measured: Array, total: Array, gate: Array, mixture: Mixture
) -> Array:
    """Draw a component, and then the value from its normal conditional."""
    choice_key, noise_key = random.split(key)
    both = zip(log_evidence(measured, total, mixture), mixture, strict=True)
    chosen = categorical(choice_key, [jnp.where(gate, own, prior[0]) for own, prior in both])
    total = total * gate
    _, mean, variance = (
        sum(jnp.where(chosen == place, own, 0) for place, own in enumerate(parts))
        for parts in zip(*mixture, strict=True)
    )
    variance = variance / (1 + total * variance)
    noise = random.normal(noise_key, measured.shape)
    return mean + variance * total * (measured - mean) + jnp.sqrt(variance) * noise
