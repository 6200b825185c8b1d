"""Put the user's starting values into a chain's start, and make its other sites agree with them."""

import jax.numpy as jnp
from jax import Array

from slimjax._core.problem import DagProblem, Problem
from slimjax._core.updates import shared, views
from slimjax._core.updates.views import Sites
from slimjax._numerics.permutations import respecting

_WEIGHT_SITES = ("weights", "loadings", "coefficients")


def with_given(z: Sites, given: Sites, problem: Problem) -> Sites:
    """A link that the order, the knowledge or the mask rules out is dropped."""
    if not given:
        return z
    given = {
        name: jnp.broadcast_to(jnp.asarray(value, z[name].dtype), z[name].shape)
        for name, value in given.items()
        if name in z
    }
    z = z | given
    [name] = (name for name in _WEIGHT_SITES if name in z)
    included = (z["included"] if "included" in given else z[name]) != 0
    if isinstance(problem, DagProblem):
        z = _with_order(z, given, included[: len(z["intercept"])], problem)
    links = views.links(z, problem)
    optional, required = (part.reshape(included.shape) for part in (links.optional, links.required))
    own = shared.initial_link_sites(included & optional, required, z["density"], problem.prior)
    z |= {site: own[site] for site in ("eligible", "confidence") if site not in given}
    return z | {"included": own["included"], name: z[name] * own["included"]}


def _with_order(z: Sites, given: Sites, edges: Array, problem: DagProblem) -> Sites:
    if "order" in z:
        wanted = z["order"] if "order" in given else respecting(z["order"], edges)
        # Edges that hold a cycle leave no permutation; sorting by first place always gives one.
        places = jnp.arange(len(wanted))
        wanted = jnp.argsort(jnp.full_like(places, len(places)).at[wanted].min(places))
        z = z | {"order": respecting(wanted, problem.knowledge.before)}
    if not problem.nonlinear:
        return z
    curved = z["curved"] != 0 if "curved" in given else (z["curves"] != 0).any(2)
    curved &= views.possible_edges(z, problem)
    return z | {"curved": curved.astype(int), "curves": z["curves"] * curved[..., None]}
