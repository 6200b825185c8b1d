"""Factors that are Gaussian processes: each one's length scale, then its whole path."""

from functools import partial

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax, random
from jaxtyping import Array, Float, PRNGKeyArray

from slimjax._core.problem import Downstream
from slimjax._factor.time import TimeAxis
from slimjax._numerics import matern
from slimjax._numerics.variates import accept, categorical, lattice, log_uniform

_CANDIDATES = 6
_SPACINGS = (0.08, 1.6)
_AUXILIARY_VARIANCES, _TRIES = (0.003, 3.0), 3


def draw_paths(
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

    υ is drawn from a lattice in its logarithm, by its prior times the Kalman filter's evidence.
    The path is then drawn from its normal conditional (Hartikainen and Särkkä, 2010).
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


def draw_paths_with_downstream(
    key: PRNGKeyArray,
    factors: Float[Array, "factors rows"],
    roughness: Float[Array, " factors"],
    scale: Float[Array, " factors"],
    loadings: Float[Array, "variables factors"],
    residual: Float[Array, "variables rows"],
    precision: Float[Array, "variables #rows"],
    axis: TimeAxis,
    prior: dist.Gamma,
    downstream: Downstream,
) -> tuple[Float[Array, "factors rows"], Float[Array, " factors"]]:
    """Propose by `draw_paths`, where `downstream` sites depend on the factors.

    An auxiliary measurement of the path, moved up those terms' slope, keeps the proposal close
    and leads it their way (Titsias and Papaspiliopoulos, 2018). Its variance is random.
    The ratio is that of the downstream densities, times that of `_log_tilt`'s term at both paths.
    """
    precision = jnp.broadcast_to(precision, residual.shape)

    def slope(values: Array, index: Array) -> Array:
        return jax.grad(lambda all_paths: downstream(all_paths).sum())(values)[index]

    def update(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        values, roughness, residual = carry
        size_key, noise_key, path_key, accept_key = random.split(random.fold_in(key, number), 4)
        index = number % len(values)
        variance = scale[index] ** 2 * log_uniform(size_key, (), *_AUXILIARY_VARIANCES)
        path, old_slope = values[index], slope(values, index)
        offset = variance * old_slope + jnp.sqrt(variance) * random.normal(noise_key, path.shape)
        [drawn], [chosen] = draw_paths(
            path_key,
            path[None],
            roughness[index, None],
            scale[index, None],
            jnp.append(loadings[:, index], 1)[:, None],
            jnp.vstack([residual, offset]),
            jnp.vstack([precision, jnp.ones_like(path) / variance]),
            axis,
            prior,
        )
        proposal = values.at[index].set(drawn)
        log_ratio = (downstream(proposal) - downstream(values)).sum()
        log_ratio += _log_tilt(offset + path - drawn, slope(proposal, index), variance)
        log_ratio -= _log_tilt(offset, old_slope, variance)
        change = loadings[:, index, None] * (drawn - path)
        moved = proposal, roughness.at[index].set(chosen), residual - change
        return jax.tree.map(partial(jnp.where, accept(accept_key, log_ratio)), moved, carry)

    return lax.fori_loop(0, _TRIES * len(factors), update, (factors, roughness, residual))[:2]


def _log_tilt(offset: Array, slope: Array, variance: Array) -> Array:
    """What the slope adds to the auxiliary measurement's log density."""
    return (offset - variance * slope / 2) @ slope
