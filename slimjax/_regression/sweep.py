"""The start and the sweep of a chain on `models.spike_and_slab`."""

import jax.numpy as jnp
from jax import Array, random

from slimjax._core.problem import CoefficientProblem
from slimjax._core.updates import shared
from slimjax._core.updates.downstream import Followers
from slimjax._core.updates.views import Sites
from slimjax._regression.moves import update_coefficients


def start(problem: CoefficientProblem) -> tuple[Sites, Sites]:
    """With no coefficient included."""
    zeros, density = jnp.zeros_like(problem.scale), jnp.asarray(problem.prior.edge_density, float)
    z = {
        "coefficients": zeros,
        **shared.initial_link_sites(zeros != 0, False, density, problem.prior),
    }
    return z, {"num_included": z["included"].sum()}


def sweep(
    key: Array, z: Sites, problem: CoefficientProblem, followers: Followers | None
) -> tuple[Sites, Sites]:
    """Update every site once. The shared steps take matrices, so each array becomes one row."""
    values_key, steps_key = random.split(key)
    flat = {name: value if name == "density" else value.reshape(1, -1) for name, value in z.items()}

    def log_terms(values: Array) -> Array:
        changed = z | {"coefficients": values.reshape(problem.scale.shape)}
        return jnp.zeros(1) if followers is None else followers(changed)

    prior = shared.weight_prior(flat, problem)
    values = update_coefficients(
        values_key, flat["coefficients"][0], prior.log_odds[0], prior.variance[0], log_terms
    )
    flat |= {"coefficients": values[None], "included": (values[None] != 0).astype(int)}
    flat = shared.run_steps(steps_key, shared.LINK_STEPS, flat, problem)
    z = {name: flat[name].reshape(value.shape) for name, value in z.items()}
    return z, {"num_included": z["included"].sum()}
