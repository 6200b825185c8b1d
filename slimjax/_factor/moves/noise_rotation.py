"""The factor-noise rotation: variance passes between a factor and one variable's noise.

Where one variable all but fixes a factor, its noise cannot change unless the factor does. Here the
loading and the noise scale turn about the origin, and the factor's and the noise's values turn with
them, so that the variable's own values stay.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Float, PRNGKeyArray

from slimjax._core.updates.variances import evidence_of_weights
from slimjax._factor.problem import FactorProblem
from slimjax._factor.state import FactorState
from slimjax._numerics.linalg import row_sums
from slimjax._numerics.variates import accept, categorical

_TRIES = 3
# The smallest is in units of one over the square root of the rows.
_SMALLEST_ANGLE, _LARGEST_ANGLE = 0.5, 0.8


class Shares(NamedTuple):
    """What the rotation changes. `residual` is zero where a cell is missing."""

    factors: Float[Array, "factors rows"]
    loadings: Float[Array, "variables factors"]
    noise_variance: Float[Array, " variables"]
    residual: Float[Array, "variables rows"]


def rotate_with_noise(key: PRNGKeyArray, state: FactorState, problem: FactorProblem) -> FactorState:
    """Rotate a factor with one variable's noise, a few times, with υ integrated out.

    Each picks a loading, and an angle of either sign. The ratio is that of the model's density and
    of the chance to pick that loading. The rotations keep area, in the noise scale and unit values.
    These are Metropolis-Hastings steps along a group (Liu and Sabatti, 2000). A count has no normal
    noise, and is never picked. Where the factor is not active, the residuals stay as they are.
    """
    has_noise = ~problem.is_count if problem.is_count.any() else np.ones(len(problem.mask), bool)
    if not has_noise.any():
        return state
    cell_weights = 1 if problem.weights is None else problem.weights
    current = Shares(state.factors.T, state.loadings, state.noise_variance, state.residual(problem))
    scale, observed, shapes = state.factor_scale, problem.observed, state.source_shape
    gate = state.gate(problem)
    slab_variance, noise_prior = state.slab_variance, state.noise_prior(problem)
    num_rows = current.factors.shape[1]
    smallest = math.log(_SMALLEST_ANGLE / num_rows**0.5)

    def log_choices(state: Shares) -> Array:
        """A loading is chosen by the square of its share in its factor's precision."""
        precision = (state.loadings * scale) ** 2 / state.noise_variance[:, None]
        log_shares = 2 * jnp.log(precision / (1 + precision.sum(0)) + 1e-9)
        return jax.nn.log_softmax(jnp.where(has_noise[:, None], log_shares, -jnp.inf).ravel())

    def attempt(number: Array, state: Shares) -> Shares:
        choice_key, angle_key, accept_key = random.split(random.fold_in(key, number), 3)
        choice = categorical(choice_key, log_choices(state))
        variable, factor = jnp.divmod(choice, len(scale))
        size, side = random.uniform(angle_key, (2,))
        angle = jnp.sign(side - 0.5) * jnp.exp(
            smallest + size * (math.log(_LARGEST_ANGLE) - smallest)
        )

        def turned(first: Array, second: Array) -> tuple[Array, Array]:
            cosine, sine = jnp.cos(angle), jnp.sin(angle)
            return cosine * first - sine * second, sine * first + cosine * second

        values, spread = state.factors[factor], jnp.sqrt(state.noise_variance[variable])
        loading, new_spread = turned(state.loadings[variable, factor] * scale[factor], spread)
        unit, noise = turned(values / scale[factor], state.residual[variable] / spread)
        change = (unit * scale[factor] - values) * observed[variable] * gate[factor]
        residual = state.residual - state.loadings[:, factor, None] * change * observed
        own = new_spread * noise * observed[variable]
        own = jnp.where(gate[factor], own, state.residual[variable])
        proposal = Shares(
            state.factors.at[factor].add(change),
            state.loadings.at[variable, factor].set(loading / scale[factor]),
            state.noise_variance.at[variable].set(new_spread**2),
            residual.at[variable].set(own),
        )
        num_still = (observed[variable] * ~gate[factor]).sum()

        def log_target(point: Shares) -> Array:
            """The log target, less the residuals' squares. A turned one's scale cancels."""
            variance, row = point.noise_variance[variable], point.loadings[variable][None]
            weights = evidence_of_weights(row != 0, row, slab_variance[variable][None])
            return (
                row_sums(
                    problem.sources.log_density(
                        point.factors[factor] / scale[factor], shapes[factor]
                    )
                )
                + weights.log_likelihood(variance)[0]
                + noise_prior.log_prob(point.noise_variance)[variable]
                + (1 - num_still) * jnp.log(variance) / 2
                + log_choices(point)[choice]
            )

        before, after = (
            (cell_weights * point.residual**2).sum(1) / point.noise_variance
            for point in (state, proposal)
        )
        log_ratio = log_target(proposal) - log_target(state) - (after - before).sum() / 2
        possible = (new_spread > 0) & (state.loadings[variable, factor] != 0)
        moved = possible & accept(accept_key, log_ratio)
        return jax.tree.map(lambda new, old: jnp.where(moved, new, old), proposal, state)

    factors, loadings, noise_variance, _ = lax.fori_loop(0, _TRIES, attempt, current)
    return state._replace(factors=factors.T, loadings=loadings, noise_variance=noise_variance)
