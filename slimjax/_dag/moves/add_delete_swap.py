"""Add, drop or replace one parent of every variable, with the mixing variables integrated out.

Given those, sharp noise pins the weights far more tightly than the data do, so a doubtful edge
stays in or out for hundreds of sweeps. The slab variances are integrated out for the same reason.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax, random
from jaxtyping import Array, Float, PRNGKeyArray

from slimjax._core.slab import Slab
from slimjax._core.sources import Sources
from slimjax._core.updates.shape_scores import expected_information
from slimjax._dag.moves.proposal import Mechanism
from slimjax._numerics.linalg import inverse_root, row_sums
from slimjax._numerics.variates import accept, categorical, log_student_t4, student_t4

MAX_ADJUSTED = 7
"""Other parents whose weights make up for the change."""
# An edge of more standard errors than this is seldom put up for removal.
_DOUBTFUL = 8.0
_RIDGE = 1e-5


def exchange_parents(
    key: PRNGKeyArray,
    graph: Mechanism,
    x: Float[Array, "sources rows"],
    noise: Float[Array, "targets rows"],
    counted: Float[Array, "targets #rows"],
    log_odds: Float[Array, "targets sources"],
    sources: Sources,
    slab: Slab,
    intercept_prior: dist.Normal,
) -> Mechanism:
    """Take one parent out, or none; then put in another, or none, by its score in that base state.

    A parent enters along what is left of it once the others are regressed out. The move and its
    reverse therefore pass through the same base state, and the Jacobian is one. Option `size`, a
    source that is always zero, stands for none.
    """
    old_key, others_key, new_key, weight_key, accept_key = random.split(key, 5)
    size, num_rows = x.shape
    centre = x.mean(1)
    centred = x - centre[:, None]
    gram = _with_none(_with_none(centred @ centred.T / num_rows).T)
    spread, options = jnp.diagonal(gram), jnp.arange(size + 1)
    scale = jnp.sqrt(graph.noise_variance)[:, None]
    information = expected_information(sources, graph.shape)[0][:, None]
    information *= jnp.broadcast_to(counted, noise.shape).sum(1, keepdims=True)
    is_open = _with_none(jnp.isfinite(log_odds), True)
    log_odds = jnp.where(is_open, _with_none(log_odds), -jnp.inf)

    def log_leaving(weights: Array, included: Array) -> Array:
        clarity = weights**2 * information * spread / _DOUBTFUL**2
        shares = (is_open & (included | (options == size))) / (1 + clarity**2)
        return jnp.log(shares / shares.sum(-1, keepdims=True))

    # Weights are in units of their target's noise from here on.
    weights, included = _with_none(graph.weights / scale), _with_none(graph.included)
    old = categorical(old_key, log_leaving(weights, included).T)[:, None]
    rest = included & (options != old)
    priority, others = lax.top_k(
        rest * (1 + random.uniform(others_key, rest.shape)), min(size, MAX_ADJUSTED)
    )
    is_other = (others[..., None] == options) * (priority > 0)[..., None] * 1.0
    rows = gram[others]
    among = jnp.take_along_axis(rows, others[:, None], 2) + _RIDGE * jnp.eye(others.shape[1])
    root = jax.vmap(inverse_root)(among, priority > 0)
    whitened, lifted = root @ rows, root @ is_other

    def direction(option: Array) -> Array:
        slopes = jnp.take_along_axis(whitened, option[..., None], 2)
        return (options == option) - (slopes * lifted).sum(1)

    old_weight = jnp.take_along_axis(weights, old, 1)
    removed = old_weight * direction(old)
    base = noise / scale + removed[:, :size] @ centred
    score = _with_none((sources.pull(base, graph.shape[:, None]) * counted) @ centred.T)
    score -= (whitened * (lifted @ score[..., None])).sum(1)
    precision = information * jnp.maximum(spread - (whitened**2).sum(1), 0) + 1
    log_shares = log_odds + (score**2 / precision - jnp.log(precision)) / 2

    def log_entering(leaving: Array) -> Array:
        return jax.nn.log_softmax(jnp.where(rest | (options == leaving), -jnp.inf, log_shares))

    new = categorical(new_key, log_entering(old).T)[:, None]
    both = jnp.stack([old, new])

    def of_both(values: Array) -> Array:
        return jnp.where(options == both, values, 0).sum(-1, keepdims=True)

    mean, width = of_both(score / precision), lax.rsqrt(of_both(precision))
    new_weight = (new < size) * (mean[1] + width[1] * student_t4(weight_key, new.shape))
    added = new_weight * direction(new)
    states = jnp.stack([weights, weights - removed + added]), rest | (options == both)
    intercept = graph.intercept + scale[:, 0] * ((removed - added)[:, :size] @ centre)

    own_weight = jnp.stack([old_weight, new_weight])
    log_own = slab.log_density(own_weight) - log_student_t4((own_weight - mean) / width)
    log_others = slab.log_density(jnp.take_along_axis(states[0], others[None], 2))
    log_weight = (
        jnp.where(both < size, log_own + jnp.log(width), 0)
        + of_both(log_odds + log_leaving(*states) - log_entering(both[::-1]))
        + jnp.where(priority > 0, log_others, 0).sum(-1, keepdims=True)
    )[..., 0] + intercept_prior.log_prob(jnp.stack([graph.intercept, intercept]))
    cells = sources.log_density(base - added[:, :size] @ centred, graph.shape[:, None])
    cells -= sources.log_density(noise / scale, graph.shape[:, None])
    moved = accept(accept_key, row_sums(counted * cells) + log_weight[1] - log_weight[0])
    moved &= (old != new)[:, 0]
    included = states[1][1, :, :size]
    weights = jnp.where(included, states[0][1, :, :size] * scale, 0)
    return graph._replace(
        included=jnp.where(moved[:, None], included, graph.included),
        weights=jnp.where(moved[:, None], weights, graph.weights),
        intercept=jnp.where(moved, intercept, graph.intercept),
    )


def _with_none(values: Array, fill: bool = False) -> Array:
    return jnp.pad(values, ((0, 0), (0, 1)), constant_values=fill)
