"""What a treatment's aim does to the prior.

A treatment may change its target's level, or its activity, and then the equations of the target's
children change. So each weight out of a target is `"active"` (source x
target) with probability κ, if it is included. A node's differences in a group have a raised prior
if the group aims at the node, or at the source of one of its active edges.
"""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from slimjax._core.declare import site
from slimjax._core.distributions import Gated
from slimjax._core.problem import Sites
from slimjax._core.updates.sparsity import inclusion_probability
from slimjax._dag.node_prior import LinkPrior
from slimjax._dag.problem import DagProblem
from slimjax._dag.terms.kind import Kind
from slimjax._dag.terms.layout import Terms


def activity_chance(problem: DagProblem) -> Array:
    """Sources x 1: κ, or zero if no group aims at the source."""
    assert problem.aimed is not None
    return problem.prior.activity_probability * problem.aimed.any(0)[:, None]


def aims(problem: DagProblem, active: Array | None) -> Sites:
    """What the groups' kinds of term `read`: which of them are raised, as targets x groups."""
    if problem.aimed is None or active is None:
        return {}
    return {"raised": (problem.aimed | (problem.aimed.astype(int) @ active > 0)).T}


def with_aims(terms: Terms, problem: DagProblem, active: Array | None) -> Terms:
    return terms.read(aims(problem, active))


def with_activity(links: LinkPrior, problem: DagProblem, active: Array) -> LinkPrior:
    """The joint prior of each term and its activity. An active edge cannot be absent."""
    edges, chance = problem.terms.spans[0].terms, activity_chance(problem)
    log_activity = jnp.where(active, jnp.log(chance), jnp.log1p(-chance)).T
    return LinkPrior(
        links.log_present.at[:, edges].add(log_activity),
        links.log_absent.at[:, edges].add(jnp.where(active.T, -jnp.inf, 0)),
    )


def declare_activity(linear: Kind, problem: DagProblem, order: Array) -> Array:
    """Sample `"active"` with the edges summed out, since they share a site with the shifts."""
    edges, size = problem.terms.spans[0].terms, linear.count
    present = jnp.where(problem.required[:, edges], 1, linear.probability(problem.prior)).T
    chance = activity_chance(problem)
    possible = problem.allowed(order)[:, edges].T & (chance > 0)
    return site(
        "active", Gated(dist.Bernoulli(chance * present), possible), source=size, target=size
    )


def weight_prior(
    terms: Terms, problem: DagProblem, order: Array, active: Array | None
) -> tuple[Array, Array, Array]:
    """Weights x targets, given the activity: each one's ν, and which are optional and required.

    An edge that is not active has ν (1 - κ) / (1 - κ α_m ν), by Bayes' rule.
    """
    weights, prior = slice(1, terms.num_scalars), problem.prior
    density = with_aims(terms, problem, active).densities(prior)
    parts = density, problem.optional(order), problem.required
    density, optional, required = (jnp.asarray(part)[:, weights].T for part in parts)
    if active is None:
        # Only lags differ by target. Otherwise one column keeps a seed's prior draws as released.
        return density if terms.lags else density[:, :1], optional, required
    padding = (0, len(density) - terms.size), (0, 0)
    chance, is_active = jnp.pad(activity_chance(problem), padding), jnp.pad(active > 0, padding)
    density *= (1 - chance) / (1 - chance * inclusion_probability(density, prior))
    return density, optional & ~is_active, required | is_active
