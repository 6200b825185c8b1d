"""The learned slab: its location and rate, and the side that each weight is drawn from."""

import math

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax, random
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from slimjax._core.slab import SIDE_PROBABILITIES, Slab
from slimjax._numerics.linalg import row_sums
from slimjax._numerics.variates import accept, categorical

_STEPS = 6
_STEP_SIZE = 2.5


def update_slab(
    key: PRNGKeyArray,
    current: Slab,
    included: Bool[Array, "a b"],
    relative_weights: Float[Array, "a b"],
    location_prior: dist.Distribution,
    rate_prior: dist.Distribution,
) -> Slab:
    """Random-walk Metropolis, with the sides and the slab variances integrated out."""
    step_size = _STEP_SIZE * lax.rsqrt(included.sum() + 1.0)
    counted = included.ravel().astype(float)

    def log_target(slab: Slab) -> Array:
        hyperprior = location_prior.log_prob(slab.location) + rate_prior.log_prob(slab.rate)
        return row_sums(counted * slab.log_density(relative_weights.ravel())) + hyperprior

    def step(carry: tuple[Slab, Array], inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (slab, log_density), (step_key, moves_rate) = carry, inputs
        noise_key, accept_key = random.split(step_key)
        change = step_size * random.normal(noise_key)
        log_stretch = jnp.where(moves_rate, 2 * change, 0)
        shift = jnp.where(moves_rate, 0, change * jnp.sqrt(slab.rate / slab.shape))
        location = jnp.abs(jnp.asarray(slab.location) + shift)
        proposal = Slab(location, slab.shape, slab.rate * jnp.exp(log_stretch))
        proposed = (proposal, log_target(proposal))
        moved = accept(accept_key, proposed[1] - log_density + log_stretch)
        return jax.tree.map(lambda new, old: jnp.where(moved, new, old), proposed, carry), None

    inputs = (random.split(key, _STEPS), jnp.arange(_STEPS) % 2 == 1)
    return lax.scan(step, (current, log_target(current)), inputs)[0][0]


def draw_sides(
    key: PRNGKeyArray,
    slab: Slab,
    included: Bool[Array, "a b"],
    relative_weights: Float[Array, "a b"],
) -> Int[Array, "a b"]:
    """The side of the slab that each weight is drawn from, with τ integrated out."""
    sides = zip(slab.log_sides(relative_weights), SIDE_PROBABILITIES, strict=True)
    return categorical(key, [jnp.where(included, side, math.log(share)) for side, share in sides])
