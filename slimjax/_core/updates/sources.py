"""The shape, place and scale of each source, and the mixing variable of each cell."""

from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax, random
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from slimjax._core.prior import Prior
from slimjax._core.sources import Laplace, LearnedShapes, Sources, StudentT
from slimjax._core.updates.shape_scores import fit_shapes
from slimjax._core.updates.shape_walk import sharp_steps
from slimjax._core.updates.sparsity import BetaConditional
from slimjax._numerics.arrays import select
from slimjax._numerics.linalg import row_sums
from slimjax._numerics.variates import (
    Variates,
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
    """Each source is `location` plus exp(`log_scale`) times a draw from its `shape`."""

    shape: Int[Array, " columns"]
    location: Float[Array, " columns"]
    log_scale: Float[Array, " columns"]


def propose_placement(
    key: PRNGKeyArray,
    current: Placement,
    values: Float[Array, "columns rows"],
    counted: Float[Array, "#columns #rows"],
    sources: Sources,
) -> tuple[Placement, Float[Array, " columns"]]:
    """Propose a new shape for each source, with the mixing variables integrated out.

    The fits that guide `propose_by_fit` can miss a sharp peak or edge by many standard errors. So a
    shape that has one may instead step to a like shape, with that feature left in place.

    Returns
    -------
    The proposal, and log q(back) / q(forth) with the Jacobian, for a target that is a density of
    the location and the log scale.
    """
    informed_key, step_key = random.split(key)
    proposal, log_ratio = propose_by_fit(informed_key, current, values, counted, sources)
    if not isinstance(sources, LearnedShapes):
        return proposal, log_ratio
    sharp = sharp_steps(sources.dictionary)
    sums, log_size = sharp.chances.cumsum(1), jnp.asarray(sharp.log_size, float)
    uniform = Variates(step_key, len(values)).uniform(len(values), 1)
    shape = (jnp.asarray(sums, float)[current.shape] <= uniform).sum(1)
    steps = shape < sources.num_shapes
    shape = jnp.where(steps, shape, current.shape)
    log_scale = current.log_scale + log_size[current.shape] - log_size[shape]
    log_informed = jnp.asarray(np.log1p(-sums[:, -1]), float)
    log_ratio += log_informed[proposal.shape] - log_informed[current.shape]
    stepped = Placement(shape, current.location, log_scale)
    return select(steps, stepped, proposal), jnp.where(steps, 0, log_ratio)


def propose_by_fit(
    key: PRNGKeyArray,
    current: Placement,
    values: Float[Array, "columns rows"],
    counted: Float[Array, "#columns #rows"],
    sources: Sources,
) -> tuple[Placement, Float[Array, " columns"]]:
    """Propose any shape, by how well it fits the values. It returns as `propose_placement` does.

    The shape is drawn by its tempered score: a locally informed proposal (Zanella, 2020). Another
    shape fits the same values at another location and scale. So those two keep their whitened
    distance from the shape's best fit, up to a small symmetric step (Green, 2003).
    """
    fits = fit_shapes(values, counted, sources)
    variates = Variates(key, fits.score.size + 2 * len(values))
    tempered = _TEMPERING * fits.score + (1 - _TEMPERING) * jnp.log(sources.shape_probabilities)
    log_shares = -_TAIL_POWER * jnp.log1p((tempered.max(1, keepdims=True) - tempered) / _TAIL_POWER)

    def from_shape(shape: Array) -> Array:
        return log_shares - _STAYING_COST * (shape[..., None] == np.arange(sources.num_shapes))

    shape = variates.categorical(from_shape(current.shape))
    both = jnp.stack([current.shape, shape])
    # The score of the shape that is proposed makes way for its log share.
    picked = fits._replace(score=log_shares).of(both)
    old, new = (jax.tree.map(itemgetter(number), picked) for number in range(2))
    noise = old.uncertainty.whiten(
        (current.location - old.location) / old.scale, current.log_scale - jnp.log(old.scale)
    )
    jitter = _JITTER * variates.normal(2, len(values))
    shift, stretch = new.uncertainty.colour(noise[0] + jitter[0], noise[1] + jitter[1])
    proposal = Placement(shape, new.location + new.scale * shift, jnp.log(new.scale) + stretch)

    log_volume = picked.uncertainty.log_determinant + jnp.log(picked.scale)
    before, after = log_volume - picked.score - jnp.log(jnp.exp(from_shape(both)).sum(-1))
    return proposal, after - before


def log_placement_ratio(
    proposal: Placement, current: Placement, values: Float[Array, "columns rows"], sources: Sources
) -> Float[Array, " columns"]:
    """The change in the log density of latent `values` and of their shapes."""
    shape, location, log_scale = jax.tree.map(lambda *pair: jnp.stack(pair), current, proposal)
    unit = (values - location[..., None]) * jnp.exp(-log_scale)[..., None]
    before, after = sources.log_density(unit, shape[..., None]) - log_scale[..., None]
    return row_sums(after - before) + jnp.diff(jnp.log(sources.shape_probabilities)[shape].T)[:, 0]


def accept_shifts(
    key: PRNGKeyArray,
    log_ratio: Float[Array, " sources"],
    shifts: Float[Array, "sources columns"],
    intercept: Float[Array, " columns"],
    prior: dist.Normal,
) -> Bool[Array, " sources"]:
    """Accept or reject in turn proposals that each add a row of `shifts` to the intercept.

    The log ratio is `log_ratio` plus the change in the intercept's log prior.
    """

    def decide(intercept: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        threshold, shift = inputs
        moved = (prior.log_prob(intercept + shift) - prior.log_prob(intercept)).sum() > threshold
        return jnp.where(moved, intercept + shift, intercept), moved

    thresholds = -random.exponential(key, log_ratio.shape) - log_ratio
    return lax.scan(decide, intercept, (thresholds, shifts))[1]


def gaussian_share_conditional(shape: Int[Array, " columns"], prior: Prior) -> BetaConditional:
    """The beta conditional of the probability that a source is normal, given which ones are."""
    # A share of 1 is certain. Its draw is not used, but must be possible.
    mean = jnp.where(prior.gaussian_share < 1, prior.gaussian_share, 0.5)
    return BetaConditional.of(mean, prior.gaussian_share_precision, (shape == 0).sum(), len(shape))


def with_gaussian_share(sources: Sources, share: Array | None, prior: Prior) -> Sources:
    """The family with a chain's share of normal sources, if it has one."""
    if share is None or not isinstance(sources, LearnedShapes):
        return sources
    return replace(sources, gaussian_share=jnp.where(prior.gaussian_share < 1, share, 1.0))


def draw_mixing(
    key: PRNGKeyArray,
    shape: Int[Array, " columns"],
    values: Float[Array, "columns rows"],
    sources: Sources,
) -> Shaped[Array, "columns rows"]:
    """Draw each cell's mixing variable υ given its value (Andrews and Mallows, 1974).

    For a Laplace source 1 / υ is inverse Gaussian, and for a Student t υ is inverse gamma. For a
    learned shape υ is the component, drawn in proportion to its weighted density at the value.
    """
    match sources:
        case Laplace(rate=rate):
            return reciprocal_inverse_gaussian(key, jnp.abs(values) / rate, rate**2)
        case StudentT():
            prior = sources.mixing_prior(shape[:, None])
            return inverse_gamma(key, prior.concentration + 0.5, prior.rate + values**2 / 2)
        case LearnedShapes():
            return categorical(key, sources.log_components(values, shape[:, None]))
    raise TypeError(f"No conditional is known for {sources!r}.")
