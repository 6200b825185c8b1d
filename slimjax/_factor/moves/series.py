"""The steps that take the place of the sources' own when factors are processes over time."""

from functools import partial

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, random

from slimjax._core.prior import (
    factor_variance_prior,
    intercept_prior,
    roughness_prior,
    smoothness_prior,
)
from slimjax._core.problem import FactorProblem
from slimjax._core.sources import StudentT
from slimjax._core.updates import views
from slimjax._core.updates.downstream import Followers
from slimjax._core.updates.sources import accept_shifts
from slimjax._core.updates.variances import ScaleEvidence, update_variance
from slimjax._core.updates.views import Sites
from slimjax._factor.moves.paths import update_followed_paths, update_paths
from slimjax._numerics import matern
from slimjax._numerics.variates import categorical, log_gamma


def start(problem: FactorProblem) -> Sites:
    count, smoothness = (
        problem.num_factors,
        jnp.asarray(smoothness_prior(problem.prior).mean, float),
    )
    roughness = jnp.full(count, roughness_prior(problem.prior, smoothness).mean)
    z = {"smoothness": smoothness, "roughness": roughness}
    if isinstance(problem.sources, StudentT):
        z |= {"source_shape": jnp.zeros(count, int), "path_mixing": jnp.ones(count)}
    return z


def step_paths(
    key: Array, z: Sites, problem: FactorProblem, followers: Followers | None = None
) -> Sites:
    paths, update = views.paths(z, problem), update_paths
    if followers is not None:
        update = partial(
            update_followed_paths, log_terms=lambda values: followers(z | {"factors": values.T})
        )
    factors, roughness = update(
        key,
        z["factors"].T,
        z["roughness"],
        paths.scale,
        z["loadings"],
        views.factor_residual(z, problem),
        views.noise_precision(z, problem),
        paths.axis,
        roughness_prior(problem.prior, z["smoothness"]),
    )
    return {"factors": factors.T, "roughness": roughness}


def step_smoothness(key: Array, z: Sites, problem: FactorProblem) -> Sites:
    """κ, the rate that the factors' roughness shares."""
    prior = smoothness_prior(problem.prior)
    shape = prior.concentration + problem.num_factors * problem.prior.roughness_shape
    draw = jnp.exp(log_gamma(key, jnp.asarray(shape, float)))
    return {"smoothness": draw / (prior.rate + z["roughness"].sum())}


def step_level(key: Array, z: Sites, problem: FactorProblem) -> Sites:
    """Pass a constant between each path and the intercept, which the likelihood allows."""
    noise_key, accept_key = random.split(key)
    noise, level = _whitened(z, problem)
    precision = (level**2).sum(1)
    shift = (level * noise).sum(1) / precision
    shift += random.normal(noise_key, shift.shape) / jnp.sqrt(precision)
    shifts, prior = (z["loadings"] * shift).T, intercept_prior(problem.prior)
    shift *= accept_shifts(accept_key, jnp.zeros_like(shift), shifts, z["intercept"], prior)
    return {"factors": z["factors"] - shift, "intercept": z["intercept"] + z["loadings"] @ shift}


def step_amplitude(key: Array, z: Sites, problem: FactorProblem) -> Sites:
    """Each path's variance; and for a Student-t process, its mixing variable and θ."""
    variance_key, mixing_key, shape_key = random.split(key, 3)
    noise, _ = _whitened(z, problem)
    squares = (noise**2).sum(1)

    def redrawn(key: Array, current: Array, prior: dist.InverseGamma, squares: Array) -> Array:
        evidence = ScaleEvidence(jnp.full_like(squares, noise.shape[1]), squares, 0 * squares)
        return update_variance(key, current, prior, evidence)

    old, prior = z["factor_variance"], factor_variance_prior(problem.prior)
    variance = redrawn(variance_key, old, prior, squares * old)
    if "path_mixing" not in z:
        return {"factor_variance": variance}
    family, mixing = problem.sources, z["path_mixing"]
    prior = family.mixing_prior(z["source_shape"])
    mixing = redrawn(mixing_key, mixing, prior, squares * mixing * old / variance)
    shapes = jnp.arange(len(family.shape_probabilities))[:, None]
    shape = categorical(shape_key, family.mixing_prior(shapes).log_prob(mixing))
    return {"factor_variance": variance, "path_mixing": mixing, "source_shape": shape}


def _whitened(z: Sites, problem: FactorProblem) -> tuple[Array, Array]:
    """The standard normal noise behind each path, and that behind a constant of one."""
    paths = views.paths(z, problem)
    values = z["factors"][paths.axis.order].T
    series = jnp.stack([values, jnp.ones_like(values)], axis=1) / paths.scale[:, None, None]
    noise, _ = jax.vmap(matern.whiten)(jax.vmap(paths.axis.steps)(paths.roughness), series)
    return noise[:, 0], noise[:, 1]
