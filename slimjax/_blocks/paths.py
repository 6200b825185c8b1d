"""Factors that are Gaussian processes: each one's length scale, then its whole path."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax, random
from jaxtyping import Array, Float, PRNGKeyArray

from slimjax._numerics import matern
from slimjax._numerics.variates import categorical, lattice
from slimjax.models._time import TimeAxis

_CANDIDATES = 6
_SPACINGS = (0.08, 1.6)


def update_paths(
    key: PRNGKeyArray,
    factors: Float[Array, "factors rows"],
    roughness: Float[Array, " factors"],
    scale: Float[Array, " factors"],
    loadings: Float[Array, "variables factors"],
    residual: Float[Array, "variables rows"],
    precision: Float[Array, "variables #rows"],
    axis: TimeAxis,
    prior: dist.Gamma,
) -> tuple[Float[Array, "factors rows"], Float[Array, " factors"]]:
    """For each factor in turn: draw its roughness υ with the path integrated out, then the path.

    υ is drawn from a lattice in its logarithm.
    """

    def update(residual: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        factor_key, path, current, scale, effects = inputs
        lattice_key, choice_key, path_key = random.split(factor_key, 3)
        total = jnp.broadcast_to(effects**2 @ precision, path.shape)
        measured = path + effects @ (precision * residual) / jnp.where(total > 0, total, 1)
        data = ((measured / scale)[axis.order], (total * scale**2)[axis.order])

        candidates = current * jnp.exp(lattice(lattice_key, _CANDIDATES, *_SPACINGS))
        evidence = jax.vmap(lambda value: matern.log_evidence(axis.steps(value), *data))(candidates)
        log_weights = evidence + prior.log_prob(candidates) + jnp.log(candidates)
        chosen = candidates[categorical(choice_key, log_weights)]

        drawn = scale * matern.sample_given(path_key, axis.steps(chosen), *data)[axis.rank]
        return residual - effects[:, None] * (drawn - path), (drawn, chosen)

    inputs = (random.split(key, len(factors)), factors, roughness, scale, loadings.T)
    return lax.scan(update, residual, inputs)[1]
