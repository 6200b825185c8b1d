"""The random subset of regressors that one sweep revisits when there are many."""

import jax.numpy as jnp
from jax import lax, random
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from slimjax._numerics.variates import categorical


def choose_candidates(
    key: PRNGKeyArray,
    included: Bool[Array, "targets regressors"],
    allowed: Bool[Array, "targets regressors"],
    size: int,
) -> tuple[Int[Array, "targets size"], Float[Array, "targets size"]]:
    """Choose `size` regressors for each target, favouring those that it now includes.

    A subset with m included members has probability ρ^m / Z, and Z depends on how many regressors
    are included in all. The subset is thus an auxiliary variable that informs the indicators.

    Returns
    -------
    The subset, padded with regressors that are not allowed, and the term that it adds to an
    indicator's log-odds when 0, 1, ... of the other members are included.
    """
    count_key, priority_key = random.split(key)
    num_regressors = included.shape[1]
    num_allowed, num_included = allowed.sum(1), included.sum(1)
    room = jnp.minimum(size, num_allowed)
    log_favour = jnp.log(num_regressors)
    log_factorial = gammaln(jnp.arange(num_regressors + 1) + 1.0)
    members = jnp.arange(size + 1)[:, None]

    def log_choose(total: Array, taken: Array) -> Array:
        value = log_factorial[total] - log_factorial[taken] - log_factorial[total - taken]
        return jnp.where((taken >= 0) & (taken <= total), value, -jnp.inf)

    def log_terms(total: Array, inside: Array) -> Array:
        subsets = log_choose(total, inside) + log_choose(num_allowed - total, room - inside)
        return subsets + inside * log_favour

    num_inside = categorical(count_key, log_terms(num_included, members))
    priority = random.uniform(priority_key, included.shape)
    best_included = lax.top_k(jnp.where(included, priority, -1), size)[1]
    best_others = lax.top_k(jnp.where(included, -2, jnp.where(allowed, priority, -1)), size)[1]
    slot = jnp.arange(size) - num_inside[:, None]
    others = jnp.take_along_axis(best_others, jnp.maximum(slot, 0), axis=1)
    chosen = jnp.where(slot < 0, best_included, others)

    totals = num_included - num_inside + members
    log_normaliser = logsumexp(log_terms(totals, members[:, None]), axis=0)
    correction = log_favour - jnp.diff(log_normaliser, axis=0)
    return chosen, jnp.where(jnp.isfinite(correction), correction, 0).T
