"""The shape, place and scale of each source, and the mixing variable of each cell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax, random
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from slimjax._core.distributions import Gated
from slimjax._core.sources import Laplace, LearnedShapes, Sources, StudentT
from slimjax._core.updates.shape_scores import ShapeFits, fit_shapes
from slimjax._numerics.linalg import row_sums
from slimjax._numerics.variates import (
    beta,
    categorical,
    inverse_gamma,
    reciprocal_inverse_gaussian,
)

# With the square root of the likelihood, a rough score cannot bar the way to a shape or back.
_TEMPERING = 0.5
# The sharpest shapes can be scored 20 nats too low, so shares fall off as a power of the gap.
_TAIL_POWER = 4.0
_STAYING_COST = 8.0
_JITTER = 0.4


class Placement(NamedTuple):
    """Each source is `location` plus sqrt(`variance`) times a draw from its `shape`."""

    shape: Int[Array, " columns"]
    location: Float[Array, " columns"]
    variance: Float[Array, " columns"]


def propose_placement(
    key: PRNGKeyArray,
    current: Placement,
    values: Float[Array, "columns rows"],
    counted: Float[Array, "#columns #rows"],
    sources: Sources,
) -> tuple[Placement, Float[Array, " columns"]]:
    """A new shape for each source, with the mixing variables integrated out.

    Another shape fits the same values at another location and scale. So those two move with it,
    and keep their whitened distance from the best fit, up to a small random step.

    Returns
    -------
    The proposal, and its log acceptance ratio but for the priors of location and variance.
    """
    proposal_key, jitter_key = random.split(key)
    fits, columns = fit_shapes(values, counted, sources), jnp.arange(len(values))
    log_shape_prior = jnp.log(sources.shape_probabilities)
    tempered = _TEMPERING * fits.score + (1 - _TEMPERING) * log_shape_prior
    log_shares = -_TAIL_POWER * jnp.log1p((tempered.max(1, keepdims=True) - tempered) / _TAIL_POWER)

    def leaving(shape: Array) -> Array:
        is_same = shape[:, None] == jnp.arange(len(log_shape_prior))
        return jax.nn.log_softmax(log_shares - _STAYING_COST * is_same)

    shape = categorical(proposal_key, leaving(current.shape).T)
    old, new = fits.of(current.shape), fits.of(shape)
    noise = old.uncertainty.whiten(
        (current.location - old.location) / old.scale,
        jnp.log(current.variance) / 2 - jnp.log(old.scale),
    )
    jitter = _JITTER * random.normal(jitter_key, (2, len(values)))
    shift, stretch = new.uncertainty.colour(noise[0] + jitter[0], noise[1] + jitter[1])
    proposal = Placement(
        shape, new.location + new.scale * shift, (new.scale * jnp.exp(stretch)) ** 2
    )

    def log_cells(state: Placement) -> Array:
        unit = (values - state.location[:, None]) * lax.rsqrt(state.variance)[:, None]
        return sources.log_density(unit, state.shape[:, None])

    def log_weight(state: Placement, fit: ShapeFits, other: Array) -> Array:
        log_target = log_shape_prior[state.shape] - size * jnp.log(state.variance) / 2
        log_jacobian = fit.uncertainty.log_determinant + jnp.log(fit.scale * state.variance)
        return log_target + log_jacobian + leaving(state.shape)[columns, other]

    size = jnp.broadcast_to(counted, values.shape).sum(1)
    there, back = (current, old, shape), (proposal, new, current.shape)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), there, back)
    before, after = jax.vmap(log_weight)(*both)
    return proposal, after - before + row_sums(counted * (log_cells(proposal) - log_cells(current)))


def accept_shifts(
    key: PRNGKeyArray,
    log_ratio: Float[Array, " sources"],
    shifts: Float[Array, "sources columns"],
    intercept: Float[Array, " columns"],
    prior: dist.Normal,
) -> Bool[Array, " sources"]:
    """Decide in turn on proposals that each add a row of `shifts` to the intercept."""

    def decide(intercept: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        threshold, shift = inputs
        moved = (prior.log_prob(intercept + shift) - prior.log_prob(intercept)).sum() > threshold
        return jnp.where(moved, intercept + shift, intercept), moved

    thresholds = -random.exponential(key, log_ratio.shape) - log_ratio
    return lax.scan(decide, intercept, (thresholds, shifts))[1]


def draw_gaussian_share(
    key: PRNGKeyArray, shape: Int[Array, " columns"], prior: Gated
) -> Float[Array, ""]:
    """The probability that a source is normal, given which ones are."""
    count = (shape == 0).sum()
    base = prior.base
    draw = beta(key, base.concentration1 + count, base.concentration0 + len(shape) - count)
    return jnp.where(prior.gate, draw, prior.spike)


def draw_mixing(
    key: PRNGKeyArray,
    shape: Int[Array, " columns"],
    values: Float[Array, "columns rows"],
    sources: Sources,
) -> Shaped[Array, "columns rows"]:
    """υ given each cell's value."""
    match sources:
        case Laplace(rate=rate):
            return reciprocal_inverse_gaussian(key, jnp.abs(values) / rate, rate**2)
        case StudentT():
            prior = sources.mixing_prior(shape[:, None])
            return inverse_gamma(key, prior.concentration + 0.5, prior.rate + values**2 / 2)
        case LearnedShapes():
            return categorical(key, sources.log_components(values, shape[:, None]))
    raise TypeError(f"No conditional is known for {sources!r}.")
