"""Read a chain's sites in the form that the blocks take: cells are columns x rows.

Steps call these freely. The compiler computes a repeated expression once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from slimjax._core.prior import fixed_slab
from slimjax._core.problem import (
    CoefficientProblem,
    DagProblem,
    FactorProblem,
    Problem,
    TableProblem,
)
from slimjax._core.slab import MINUS, Slab
from slimjax._core.sources import LearnedShapes, Sources
from slimjax._dag.moves.proposal import Mechanism
from slimjax._dag.terms.basis import curve_sums
from slimjax._factor.time import Paths

Sites = dict[str, Array]


class Links(NamedTuple):
    """A model's weight matrix, and arrays that broadcast against it as it lies in the model."""

    weights: Array
    optional: Array
    required: Array
    noise_variance: Array
    density: Array

    @property
    def relative_weights(self) -> Array:
        return self.weights / jnp.sqrt(self.noise_variance)


def links(z: Sites, problem: Problem) -> Links:
    if isinstance(problem, CoefficientProblem):
        optional = jnp.ones(z["coefficients"].shape, bool)
        variance, density = problem.scale.reshape(1, -1) ** 2, z["density"].reshape(1, 1)
        return Links(z["coefficients"], optional, ~optional, variance, density)
    if isinstance(problem, DagProblem):
        hidden_density = z["hidden_density"][:, None] if problem.num_latent else 0.0
        return Links(
            z["weights"],
            problem.with_hidden(optional_edges(z, problem), True),
            problem.with_hidden(problem.knowledge.required, False),
            z["noise_variance"][None],
            problem.with_hidden(z["density"].reshape(-1, 1), hidden_density),
        )
    return Links(
        z["loadings"],
        problem.mask,
        jnp.zeros(z["loadings"].shape, bool),
        z["noise_variance"][:, None],
        z["density"][None],
    )


def order(z: Sites, problem: DagProblem) -> Array:
    return z["order"] if problem.order is None else problem.order


def possible_edges(z: Sites, problem: DagProblem) -> Array:
    return problem.knowledge.possible(order(z, problem))


def optional_edges(z: Sites, problem: DagProblem) -> Array:
    """Among the observed variables."""
    return problem.knowledge.optional(order(z, problem))


def slab(z: Sites, problem: Problem) -> Slab:
    if "slab_location" not in z:
        return fixed_slab(problem.prior)
    return Slab(z["slab_location"], problem.prior.learned_slab_shape, z["slab_rate"])


def slab_side(z: Sites) -> Array:
    return z["slab_side"] if "slab_side" in z else jnp.full(z["slab_variance"].shape, MINUS)


def slab_mean(z: Sites, problem: Problem) -> Array:
    """The prior mean of each weight, in units of its target's noise scale."""
    return slab(z, problem).mean(slab_side(z))


def sources(z: Sites, problem: TableProblem) -> Sources:
    """The family, with this chain's probabilities of its shapes."""
    if "gaussian_share" not in z:
        return problem.sources
    return LearnedShapes(z["gaussian_share"], problem.prior.skew_weight)


def data(problem: TableProblem) -> Array:
    assert problem.x is not None
    return problem.x.T


def completed(z: Sites, problem: DagProblem) -> Array:
    x = data(problem)
    return jnp.where(jnp.isnan(x), z["imputed"].T, x) if "imputed" in z else x


def causes(z: Sites, problem: DagProblem) -> Array:
    """All that may be a parent: the variables, then any hidden causes."""
    x = completed(z, problem)
    return jnp.concatenate([x, z["hidden"].T]) if problem.num_latent else x


def without_curves(z: Sites, problem: DagProblem) -> Array:
    """What the straight links have to explain."""
    x = completed(z, problem)
    return x - curve_sums(z["curves"], x) if problem.nonlinear else x


def dag_noise(z: Sites, problem: DagProblem) -> Array:
    fitted = z["weights"].T @ causes(z, problem) + z["intercept"][:, None]
    return without_curves(z, problem) - fitted


def mechanisms(z: Sites) -> Mechanism:
    return Mechanism(
        z["included"].T > 0, z["weights"].T, z["intercept"], z["noise_variance"], z["source_shape"]
    )


def mechanism_sites(graph: Mechanism) -> Sites:
    """The inverse of `mechanisms`."""
    return {
        "included": graph.included.T.astype(int),
        "weights": graph.weights.T,
        "intercept": graph.intercept,
        "noise_variance": graph.noise_variance,
        "source_shape": graph.shape,
    }


def observed(problem: FactorProblem) -> Array:
    """One or zero for each cell; a single column of ones if nothing can be missing."""
    x = data(problem)
    return 1.0 - jnp.isnan(x) if problem.has_gaps else jnp.ones((len(x), 1))


def noise_precision(z: Sites, problem: FactorProblem) -> Array:
    return observed(problem) / z["noise_variance"][:, None]


def paths(z: Sites, problem: FactorProblem) -> Paths:
    assert problem.time is not None
    variance = z["factor_variance"] * z.get("path_mixing", 1)
    return Paths(problem.time, z["roughness"], jnp.sqrt(variance))


def factor_residual(z: Sites, problem: FactorProblem) -> Array:
    fitted = z["intercept"][:, None] + z["loadings"] @ z["factors"].T
    return (jnp.nan_to_num(data(problem)) - fitted) * observed(problem)


def counted(problem: TableProblem) -> Array:
    """Zero for each cell that was set from outside; a single column of ones if none can be."""
    if not isinstance(problem, DagProblem):
        return jnp.ones((problem.num_factors, 1))
    if problem.interventions is None:
        return jnp.ones((len(data(problem)), 1))
    return 1.0 - problem.interventions.T


def source_scale(z: Sites, problem: TableProblem) -> Array:
    name = "noise_variance" if isinstance(problem, DagProblem) else "factor_variance"
    return jnp.sqrt(z[name])[:, None]


def unit_sources(z: Sites, problem: TableProblem) -> Array:
    """A DAG's noise or the factors, divided by their scale."""
    values = dag_noise(z, problem) if isinstance(problem, DagProblem) else z["factors"].T
    return values / source_scale(z, problem)


def unit_normal(z: Sites, problem: TableProblem) -> tuple[Array, Array]:
    """The mean and precision of `unit_sources`, given the mixing variables."""
    mean, variance = problem.sources.moments(z["source_shape"][:, None], z["mixing"].T)
    return mean, counted(problem) / variance


def source_normal(z: Sites, problem: TableProblem) -> tuple[Array, Array]:
    """The same for the sources on their own scale."""
    (mean, precision), scale = unit_normal(z, problem), source_scale(z, problem)
    return mean * scale, precision / scale**2
