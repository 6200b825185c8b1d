"""Data augmentation, which makes discrete and censored cells a weighted normal regression.

The latent values are drawn at the start of a sweep, stand in for the data in all its moves, and are
dropped at its end (Tanner and Wong, 1987).
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import PRNGKeyArray

from slimjax._core.families.family import FAR
from slimjax._factor.moves.counts import draw_working_values, update_dispersion
from slimjax._factor.moves.cuts import stretch_cuts
from slimjax._factor.problem import FactorProblem
from slimjax._factor.state import FactorState
from slimjax._numerics.variates import truncated_normal


def augment(
    key: PRNGKeyArray, state: FactorState, problem: FactorProblem
) -> tuple[FactorState, FactorProblem]:
    """Update the families' own parameters, and return a problem whose cells are all normal.

    An ordinal or censored cell's value is drawn from its normal, truncated to its bounds (Albert
    and Chib, 1993). For a count see `draw_working_values`.
    """
    latent_key, cut_key, size_key, weight_key = random.split(key, 4)
    responses, cells, parameters = problem.responses, problem.x.T, state.family_parameters
    assert responses is not None
    predictor, values, weights = state.predictor(problem), cells, None
    ordinal, counts = np.flatnonzero(responses.is_ordinal), np.flatnonzero(responses.is_count)
    if len(bounded := ordinal if responses.limits is None else np.flatnonzero(~responses.is_count)):
        mean, scale = predictor[bounded], jnp.sqrt(state.noise_variance)[bounded, None]
        low, high = (
            (bound[bounded] - mean) / scale for bound in responses.bounds(cells, parameters)
        )
        latent = mean + scale * truncated_normal(random.uniform(latent_key, mean.shape), low, high)
        is_latent = responses.is_interval(cells)[bounded]
        values = values.at[bounded].set(jnp.where(is_latent, latent, cells[bounded]))
    if len(ordinal):
        cuts, latent = stretch_cuts(
            cut_key, parameters[ordinal], cells[ordinal], values[ordinal], predictor[ordinal]
        )
        parameters, values = parameters.at[ordinal].set(cuts), values.at[ordinal].set(latent)
    if len(counts):
        own = update_dispersion(size_key, parameters[counts], cells[counts], predictor[counts])
        working, precision = draw_working_values(weight_key, own, cells[counts], predictor[counts])
        parameters, values = parameters.at[counts].set(own), values.at[counts].set(working)
        weights = jnp.ones_like(values).at[counts].set(precision)
    state = state._replace(family_parameters=parameters)
    return state, replace(problem, x=values.T, weights=weights)


def with_unit_noise(state: FactorState, problem: FactorProblem) -> FactorState:
    """Rescale each ordinal response so that its noise has a variance of one again.

    Within a sweep that variance is a working parameter: see `FactorState.noise_prior`.
    """
    if state.family_parameters is None:
        return state
    scale, parameters = state.working_scale(problem), state.family_parameters
    return state._replace(
        loadings=state.loadings / scale[:, None],
        intercept=state.intercept / scale,
        levels=tuple(
            replace(own, levels=own.levels / scale, directions=own.directions / scale[:, None])
            for own in state.levels
        ),
        noise_variance=jnp.where(problem.is_ordinal, 1, state.noise_variance),
        family_parameters=jnp.where(parameters < FAR, parameters / scale[:, None], FAR),
    )
