"""What the nodes share: the learned slab, each kind's density, and the share of normal noise."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, PRNGKeyArray

from slimjax._core.prior import slab_location_prior, slab_rate_prior
from slimjax._core.updates.sources import gaussian_share_conditional
from slimjax._core.updates.sparsity import BetaConditional, draw_betas, draw_eligible
from slimjax._dag.activity import with_aims
from slimjax._dag.problem import DagProblem
from slimjax._dag.state import DagState
from slimjax._numerics.arrays import side_by_side
from slimjax._numerics.linalg import row_sums
from slimjax._numerics.variates import Variates

_SLAB_STEPS = 4
_STEP_SIZE = 2.5


def update_slab(key: PRNGKeyArray, state: DagState, problem: DagProblem) -> DagState:
    """Random-walk Metropolis on the slab's location and on the logarithm of its rate, in turn.

    The target is their hyperprior times the slab's density of each included weight. The location
    is reflected at zero, so both steps are symmetric (Metropolis et al., 1953).
    """
    slab, (included, weights) = state.slab(problem), state.relative_weights()
    location_prior, rate_prior = slab_location_prior(problem.prior), slab_rate_prior(problem.prior)
    variates = Variates(key, 2 * (_SLAB_STEPS + 1))

    def log_target(location: Array, rate: Array) -> Array:
        log_slab = replace(slab, location=location, rate=rate).log_density(weights)
        total = (
            row_sums(jnp.where(included, log_slab, 0).ravel())
            + jnp.log(rate)
            - rate_prior.rate * rate
        )
        return (
            total
            + (location_prior.concentration - 1) * jnp.log(location)
            - (location_prior.rate * location)
        )

    def step(current: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        (location, rate, log_density), (change, uniform, moves_rate) = current, inputs
        location = jnp.abs(location + ~moves_rate * change * jnp.sqrt(rate / slab.shape))
        rate *= jnp.exp(2 * moves_rate * change)
        proposal = jnp.stack([location, rate, log_target(location, rate)])
        return jnp.where(jnp.log(uniform) < proposal[2] - log_density, proposal, current), None

    # The first step stays, and finds the present density. So the target is compiled once.
    number = np.arange(_SLAB_STEPS + 1)
    changes = _STEP_SIZE * lax.rsqrt(included.sum() + 1.0) * variates.normal(len(number))
    inputs = (changes * (number > 0), variates.uniform(len(number)), number % 2 == 0)
    start = jnp.array([state.slab_location, state.slab_rate, -jnp.inf])
    location, rate, _ = lax.scan(step, start, inputs)[0]
    return state._replace(slab_location=location, slab_rate=rate)


def update_shares(key: PRNGKeyArray, state: DagState, problem: DagProblem) -> DagState:
    """Gibbs draws of each kind's density ν, and of the share of normal sources.

    Given which of n optional terms are eligible, k in all, ν is Beta(a + k, b + n - k) (Henao and
    Winther, 2011, appendix A). Eligibility is drawn for this, and then dropped.
    """
    eligible_key, beta_key = random.split(key)
    terms, prior = with_aims(state.terms, problem, state.active), problem.prior
    density, optional = terms.densities(prior), problem.optional(state.order)
    eligible = draw_eligible(eligible_key, state.nodes.included, density, optional, prior)
    # A term with a basis has one level only.
    eligible &= state.nodes.included | (np.arange(density.shape[1]) < terms.num_scalars)

    conditionals = []
    spans = [span for span in terms.spans if not span.kind.is_offset]
    for kind, span, _ in spans:
        beta = kind.density_prior(prior)
        count, total = kind.tally(eligible[:, span], prior), kind.tally(optional[:, span], prior)
        conditionals.append(
            BetaConditional(beta.concentration1 + count, beta.concentration0 + (total - count))
        )
    if state.gaussian_share is not None:
        own = (
            state.nodes.shape if state.discrete is None else state.nodes.shape[~problem.is_discrete]
        )
        shapes = side_by_side([own, *(kind.shapes() for kind in terms.kinds)])
        conditionals.append(gaussian_share_conditional(shapes, prior))

    draws = draw_betas(beta_key, conditionals)
    names = [span.kind.site_names["density"] for span in spans]
    state = state._replace(terms=state.terms.read(dict(zip(names, draws, strict=False))))
    if state.gaussian_share is None:
        return state
    return state._replace(gaussian_share=jnp.where(prior.gaussian_share < 1, draws[-1], 1.0))
