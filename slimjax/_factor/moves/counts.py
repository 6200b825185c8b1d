"""Counts: their dispersion, and the weights that make them a normal regression."""

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, PRNGKeyArray

from slimjax._core.families.counts import LOG_MEAN_A_UNIT, Counts
from slimjax._core.families.family import PARAMETER_SCALE
from slimjax._numerics.linalg import row_sums
from slimjax._numerics.polya_gamma import polya_gamma
from slimjax._numerics.variates import accept, log_uniform

# The smallest is in units of one over the square root of the rows.
_SMALLEST_STEP, _LARGEST_STEP = 4.0, 2.0
# A smaller weight says as little, and its working value would overflow.
_LEAST_WEIGHT = 1e-6
_Cells = Float[Array, "responses rows"]
_Parameters = Float[Array, "responses width"]


def update_dispersion(
    key: PRNGKeyArray, parameters: _Parameters, codes: _Cells, predictor: _Cells
) -> _Parameters:
    """A random walk of each count's size and level, with the Pólya-Gamma weights integrated out.

    The ratio is that of the negative binomial likelihood and the normal prior (Metropolis et al.,
    1953). The level is known far better than the size, and takes smaller steps.
    """
    step_key, noise_key, accept_key = random.split(key, 3)
    size, num_rows = codes.shape
    step = log_uniform(step_key, (size,), _SMALLEST_STEP / num_rows**0.5, _LARGEST_STEP)
    steps = jnp.column_stack([jnp.full(size, 0.5 / num_rows**0.5), step])
    proposal = parameters.at[:, :2].add(steps * random.normal(noise_key, steps.shape))
    both = jnp.stack([parameters, proposal])
    before, after = Counts().log_prob(jnp.nan_to_num(codes), predictor[:, None], both)
    log_ratio = row_sums(jnp.where(jnp.isnan(codes), 0, after - before))
    log_ratio += (parameters**2 - proposal**2)[:, :2].sum(1) / (2 * PARAMETER_SCALE**2)
    return jnp.where(accept(accept_key, log_ratio)[:, None], proposal, parameters)


def draw_working_values(
    key: PRNGKeyArray, parameters: _Parameters, codes: _Cells, predictor: _Cells
) -> tuple[_Cells, _Cells]:
    """Values, and their precisions, whose normal likelihood stands in for that of the counts.

    For a count y of size r and log odds l = log(μ / r), ω is PG(y + r, l). Given that, the
    likelihood of l is N((y - r) / 2ω, 1 / ω) (Polson, Scott and Windle, 2013).
    """
    log_size = Counts().log_size(parameters)
    size, log_odds = jnp.exp(log_size), Counts().log_mean(predictor[:, None], parameters) - log_size
    weight = jnp.maximum(polya_gamma(key, jnp.nan_to_num(codes) + size, log_odds), _LEAST_WEIGHT)
    values = predictor + ((codes - size) / (2 * weight) - log_odds) / LOG_MEAN_A_UNIT
    return values, weight * LOG_MEAN_A_UNIT**2
