"""Read a chain's sites in the form that the blocks take: cells are columns x rows.

Steps call these freely. The compiler computes a repeated expression once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from slimjax.models._prior import edge_density_prior, fixed_slab, loading_density_prior
from slimjax.models._problem import DagProblem, FactorProblem, Problem
from slimjax.models._slab import Slab
from slimjax.models._sources import LearnedShapes, Sources

Sites = dict[str, Array]


class Links(NamedTuple):
    """A model's weight matrix, and arrays that broadcast against it as it lies in the model."""

    weights: Array
    optional: Array
    required: Array
    noise_variance: Array
    density: Array
    density_prior: dist.Beta
    density_axis: int | None

    @property
    def relative_weights(self) -> Array:
        return self.weights / jnp.sqrt(self.noise_variance)


def links(z: Sites, problem: Problem) -> Links:
    if isinstance(problem, DagProblem):
        return Links(
            z["weights"],
            problem.knowledge.optional(z["order"] if problem.order is None else problem.order),
            problem.knowledge.required,
            z["noise_variance"][None],
            z["density"].reshape(-1, 1),
            edge_density_prior(problem.prior),
            None if problem.prior.share_edge_density else 1,
        )
    return Links(
        z["loadings"],
        jnp.ones(z["loadings"].shape, bool),
        jnp.zeros(z["loadings"].shape, bool),
        z["noise_variance"][:, None],
        z["density"][None],
        loading_density_prior(problem.prior),
        0,
    )


def slab(z: Sites, problem: Problem) -> Slab:
    if "slab_location" not in z:
        return fixed_slab(problem.prior)
    return Slab(z["slab_location"], problem.prior.learned_slab_shape, z["slab_rate"])


def slab_mean(z: Sites) -> Array:
    """The prior mean of each weight, in units of its target's noise scale."""
    if "slab_location" not in z:
        return jnp.zeros_like(z["slab_variance"])
    return z["slab_location"] * (2 * z["slab_sign"] - 1)


def sources(z: Sites, problem: Problem) -> Sources:
    """The family, with this chain's probabilities of its shapes."""
    return LearnedShapes(z["gaussian_share"]) if "gaussian_share" in z else problem.sources


def data(problem: Problem) -> Array:
    assert problem.x is not None
    return problem.x.T


def completed(z: Sites, problem: DagProblem) -> Array:
    x = data(problem)
    return jnp.where(jnp.isnan(x), z["imputed"].T, x) if "imputed" in z else x


def dag_noise(z: Sites, problem: DagProblem) -> Array:
    x = completed(z, problem)
    return x - z["weights"].T @ x - z["intercept"][:, None]


def observed(problem: FactorProblem) -> Array:
    """One or zero for each cell; a single column of ones if nothing can be missing."""
    x = data(problem)
    return 1.0 - jnp.isnan(x) if problem.has_gaps else jnp.ones((len(x), 1))


def factor_residual(z: Sites, problem: FactorProblem) -> Array:
    fitted = z["intercept"][:, None] + z["loadings"] @ z["factors"].T
    return (jnp.nan_to_num(data(problem)) - fitted) * observed(problem)


def counted(problem: Problem) -> Array:
    """Zero for each cell that was set from outside; a single column of ones if none can be."""
    if not isinstance(problem, DagProblem):
        return jnp.ones((problem.num_factors, 1))
    if problem.interventions is None:
        return jnp.ones((len(data(problem)), 1))
    return 1.0 - problem.interventions.T


def source_scale(z: Sites, problem: Problem) -> Array:
    name = "noise_variance" if isinstance(problem, DagProblem) else "factor_variance"
    return jnp.sqrt(z[name])[:, None]


def unit_sources(z: Sites, problem: Problem) -> Array:
    """A DAG's noise or the factors, divided by their scale."""
    values = dag_noise(z, problem) if isinstance(problem, DagProblem) else z["factors"].T
    return values / source_scale(z, problem)


def unit_normal(z: Sites, problem: Problem) -> tuple[Array, Array]:
    """The mean and precision of `unit_sources`, given the mixing variables."""
    mean, variance = problem.sources.moments(z["source_shape"][:, None], z["mixing"].T)
    return mean, counted(problem) / variance


def source_normal(z: Sites, problem: Problem) -> tuple[Array, Array]:
    """The same for the sources on their own scale."""
    (mean, precision), scale = unit_normal(z, problem), source_scale(z, problem)
    return mean * scale, precision / scale**2
