"""The sampler of `models.spike_and_slab`."""

import jax.numpy as jnp
from jax import Array, random

from slimjax._core.prior import edge_density_prior, fixed_slab
from slimjax._core.problem import Downstream, Sites, Updates
from slimjax._core.slab import MINUS
from slimjax._core.updates import sparsity
from slimjax._numerics.variates import beta
from slimjax._regression.moves import update_coefficients
from slimjax._regression.problem import CoefficientProblem


def _start(key: Array, problem: CoefficientProblem) -> tuple[Sites, Sites]:
    """Start with no coefficient included."""
    zeros, density = jnp.zeros_like(problem.scale), jnp.asarray(problem.prior.edge_density, float)
    return _sites(zeros, zeros + 1, density)


def _sweep(
    key: Array, z: Sites, info: Sites, problem: CoefficientProblem, downstream: Downstream | None
) -> tuple[Sites, Sites]:
    """Update the coefficients with their indicators; then draw τ, and ν by way of u."""
    values_key, variance_key, eligible_key, density_key = random.split(key, 4)
    scale, prior = problem
    optional = jnp.ones(scale.shape, bool)

    def of_flat(values: Array) -> Array:
        return jnp.zeros(1) if downstream is None else downstream(values.reshape(scale.shape))

    values = update_coefficients(
        values_key,
        z["coefficients"].ravel(),
        sparsity.inclusion_log_odds(z["density"], optional, prior).ravel(),
        (scale**2 * z["slab_variance"]).ravel(),
        of_flat,
    ).reshape(scale.shape)
    included, slab = values != 0, fixed_slab(prior).variance_prior(jnp.asarray(MINUS))
    variance = sparsity.draw_slab_variance(variance_key, included, values / scale, slab)
    count = sparsity.draw_eligible(eligible_key, included, z["density"], optional, prior).sum()
    share = edge_density_prior(prior)
    density = beta(
        density_key, share.concentration1 + count, share.concentration0 + (scale.size - count)
    )
    return _sites(values, variance, density)


def _sites(values: Array, variance: Array, density: Array) -> tuple[Sites, Sites]:
    included = (values != 0).astype(int)
    z = {"coefficients": values, "included": included, "slab_variance": variance}
    return z | {"density": density}, {"num_included": included.sum()}


def _complete(key: Array, z: Sites, problem: CoefficientProblem) -> Sites:
    optional = jnp.ones(problem.scale.shape, bool)
    return sparsity.draw_upper_levels(key, z["included"] > 0, z["density"], optional, problem.prior)


def _reconcile(z: Sites, initial: Sites, problem: CoefficientProblem) -> Sites:
    optional = jnp.ones(problem.scale.shape, bool)
    return sparsity.reconciled_links(z, initial, "coefficients", optional, ~optional, problem.prior)


UPDATES = Updates(_start, _sweep, _complete, _reconcile)
