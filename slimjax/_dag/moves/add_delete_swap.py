"""The add, delete or swap move on each node's parents (Brown, Vannucci and Fearn, 1998)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from slimjax._core.updates.shape_scores import expected_information
from slimjax._dag.moves.whitening import Whitening
from slimjax._dag.node import Likelihood, Nodes
from slimjax._dag.node_prior import LinkPrior, NodePrior
from slimjax._numerics.linalg import matvec, vecmat
from slimjax._numerics.variates import Variates, log_student_t4

# An edge of more standard errors than this is seldom put up for removal.
_DOUBTFUL = 8.0
# One that is probably false is put up this much more often, so that it does not linger.
_IF_FALSE = 6.0


def propose_parents(
    key: PRNGKeyArray,
    nodes: Nodes,
    likelihood: Likelihood,
    gram: Float[Array, "*nodes columns columns"],
    links: LinkPrior,
    prior: NodePrior,
) -> tuple[Nodes, Float[Array, " nodes"]]:
    """Take one parent out, or none; then put in another, or none, by its score in that base state.

    A parent enters along what is left of it once the others are regressed out, with a Student-t
    weight about one scoring step. The move and its reverse thus pass through the same base state,
    and the Jacobian of this reversible jump (Green, 1995) is one. Column 0 stands for none.

    Returns
    -------
    The proposal, and the log of q(new leaves) q(old enters) q(old weight) over the same forwards.
    """
    size, width = nodes.coefficients.shape
    variates = Variates(key, size * (3 * width + 1))
    options, scale = np.arange(width), nodes.scale
    is_none, spread = options == 0, jnp.diagonal(gram, 0, -2, -1)
    log_odds = jnp.where(is_none, 0, links.log_odds)
    is_open = jnp.isfinite(log_odds)
    information = expected_information(likelihood.family, nodes.shape)[0] * likelihood.num_counted

    def log_leaving(nodes: Nodes) -> Array:
        clarity = (~is_none * nodes.coefficients / scale) ** 2 * information[:, None] * spread
        # Schwarz's approximation to the odds that the edge is true.
        odds = (
            jnp.exp(jnp.minimum(log_odds + clarity / 2, 20)) * lax.rsqrt(1 + information)[:, None]
        )
        shares = (is_open & nodes.included) / (1 + (clarity / _DOUBTFUL**2) ** 2)
        shares *= 1 + ~is_none * _IF_FALSE / (1 + odds)
        return jnp.log(shares / shares.sum(-1, keepdims=True))

    leaving = log_leaving(nodes)
    is_old = options == variates.categorical(leaving)[:, None]
    rest = nodes.included & (is_none | ~is_old)
    whitening = Whitening.of(rest, variates.uniform(size, width), gram)
    explained = whitening.explained(gram)

    def direction(is_chosen: Array) -> Array:
        return is_chosen - whitening.colour(matvec(explained, is_chosen), nodes.coefficients)

    old_weight = jnp.where(is_old & ~is_none, nodes.coefficients, 0).sum(1, keepdims=True)
    base = nodes._replace(coefficients=nodes.coefficients - old_weight * direction(is_old))

    # Scores and weights are in units of the node's noise scale.
    score = likelihood.score(base).coefficients * scale
    score -= vecmat(whitening.whiten(score), explained)
    precision = information[:, None] * jnp.maximum(spread - (explained**2).sum(1), 0) + 1
    mean, deviation = score / precision, lax.rsqrt(precision)
    log_evidence = score * mean / 2 + jnp.log(np.sqrt(2 * np.pi) * deviation)
    log_shares = log_odds + log_evidence + prior.slab.log_density(mean, 1 / precision)
    log_shares = jnp.where(is_none, 0, jnp.where(rest, -jnp.inf, log_shares))

    is_new = options == variates.categorical(jnp.where(is_old, -jnp.inf, log_shares))[:, None]
    drawn = mean + deviation * variates.student_t4(size, 1)
    new_weight = scale * jnp.where(is_new & ~is_none, drawn, 0).sum(1, keepdims=True)
    included = rest | is_new
    coefficients = jnp.where(included, base.coefficients + new_weight * direction(is_new), 0)
    proposal = nodes._replace(included=included, coefficients=coefficients)

    # For the old parent and the new one: q(it enters) q(its weight) / q(it leaves).
    is_chosen, weight = jnp.stack([is_old, is_new]), jnp.stack([old_weight, new_weight])
    log_weight = log_student_t4((weight / scale - mean) / deviation) - jnp.log(deviation * scale)
    log_choice = jax.nn.log_softmax(jnp.where(is_chosen[::-1], -jnp.inf, log_shares))
    log_choice += jnp.where(is_none, 0, log_weight) - jnp.stack([leaving, log_leaving(proposal)])
    back, forth = jnp.where(is_chosen, log_choice, 0).sum(2)
    return proposal, jnp.where((is_old & is_new).any(1), -jnp.inf, back - forth)
