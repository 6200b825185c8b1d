"""Spike-and-slab coefficients under a likelihood that is known only by its values and slopes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, PRNGKeyArray

from slimjax._core.problem import Downstream
from slimjax._core.updates.candidates import choose_candidates
from slimjax._core.updates.regression import (
    MAX_CANDIDATES,
    Regressions,
    WeightPrior,
    draw_regressions,
)
from slimjax._numerics.variates import accept, log_uniform

_MOST_VISITS = 10
_NEWTON_STEPS = 4
_STEP_LENGTHS = (1.0, 0.3, 0.1, 0.01, 0.0)
_WALK_SIZES = (0.003, 1.0)


def update_coefficients(
    key: PRNGKeyArray,
    coefficients: Float[Array, " size"],
    log_odds: Float[Array, " size"],
    variance: Float[Array, " size"],
    downstream: Downstream,
    max_candidates: int = MAX_CANDIDATES,
) -> Float[Array, " size"]:
    """Update random groups of coefficients, each by `_move_group` and then `_move_singly`.

    An absent coefficient is zero, and the slab's mean is zero.
    """
    size = min(len(coefficients), max_candidates)

    def visit(values: Array, visit_key: Array) -> tuple[Array, None]:
        choice_key, shuffle_key, group_key, single_key = random.split(visit_key, 4)
        included = values[None] != 0
        [chosen], [correction] = choose_candidates(choice_key, included, included | True, size)
        # A pass over the indicators is reversible only if its order is random.
        chosen = random.permutation(shuffle_key, chosen)
        shared = log_odds[chosen], variance[chosen], correction

        def of_group(group: Array) -> Array:
            return downstream(values.at[chosen].set(group))

        group = _move_group(group_key, values[chosen], *shared, of_group)
        return values.at[chosen].set(_move_singly(single_key, group, *shared, of_group)), None

    num_visits = min(_MOST_VISITS, -(-len(coefficients) // size))
    return lax.scan(visit, coefficients, random.split(key, num_visits))[0]


def _move_group(
    key: Array,
    current: Array,
    log_odds: Array,
    variance: Array,
    correction: Array,
    downstream: Downstream,
) -> Array:
    """Propose the collapsed draw under a quadratic log likelihood; for a normal one it is exact.

    The ratio is the true change in log likelihood less the quadratic's (Gamerman, 1997).
    """
    draw_key, accept_key = random.split(key)
    centre, slope, curvature = _expansion(lambda group: downstream(group).sum(), variance)
    # The block has an intercept. Here it meets no data, and is dropped.
    [proposal] = draw_regressions(
        draw_key,
        Regressions(current[None] != 0, current[None], jnp.zeros(1)),
        WeightPrior(log_odds[None], jnp.zeros_like(variance)[None], variance[None], jnp.ones(())),
        jnp.pad(curvature, (0, 1))[None],
        jnp.pad(slope + curvature @ centre, (0, 1))[None],
        correction[None],
    ).weights
    expected = (slope - curvature @ ((proposal + current) / 2 - centre)) @ (proposal - current)
    log_ratio = (downstream(proposal) - downstream(current)).sum() - expected
    return jnp.where(accept(accept_key, log_ratio), proposal, current)


def _expansion(log_likelihood: Callable[[Array], Array], variance: Array) -> tuple[Array, ...]:
    """A point near the mode with all included; the slope there; and minus the Hessian.

    The search starts from zero, so that the result does not depend on the current values.
    """

    def log_posterior(point: Array) -> Array:
        return jnp.nan_to_num(log_likelihood(point) - (point**2 / variance).sum() / 2, nan=-jnp.inf)

    def newton_step(point: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        slope, pull_back = jax.vjp(jax.grad(log_likelihood), point)
        [hessian] = jax.vmap(pull_back)(jnp.eye(len(point)))
        slope, hessian = (jnp.where(jnp.isfinite(part), part, 0) for part in (slope, hessian))
        sizes, axes = jnp.linalg.eigh(hessian)
        curvature = (axes * jnp.abs(sizes)) @ axes.T
        step = jnp.linalg.solve(curvature + jnp.diag(1 / variance), slope - point / variance)
        candidates = point + jnp.array(_STEP_LENGTHS)[:, None] * step
        return candidates[jax.vmap(log_posterior)(candidates).argmax()], (point, slope, curvature)

    _, visited = lax.scan(newton_step, jnp.zeros_like(variance), length=_NEWTON_STEPS)
    return tuple(part[-1] for part in visited)


def _move_singly(
    key: Array,
    current: Array,
    log_odds: Array,
    variance: Array,
    correction: Array,
    downstream: Downstream,
) -> Array:
    """Propose a birth, death or small step for each coefficient, in case the quadratic is off.

    A birth is drawn from the slab, so its ratio is the likelihood's times the prior odds, and a
    death's has the inverse odds (Green, 1995). A step's is that of the likelihood and the slab.
    """
    toggle_key, size_key, noise_key, accept_key = random.split(key, 4)
    toggles = random.bernoulli(toggle_key, 0.5, current.shape)
    noise = jnp.sqrt(variance) * random.normal(noise_key, current.shape)
    present = current != 0
    walked = current + present * noise * log_uniform(size_key, current.shape, *_WALK_SIZES)
    proposal = jnp.where(toggles, noise * ~present, walked)
    thresholds = -random.exponential(accept_key, current.shape)

    def decide(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        values, terms = carry
        odds = log_odds[index] + correction[(values != 0).sum() - present[index]]
        shrinkage = (current[index] ** 2 - proposal[index] ** 2) / (2 * variance[index])
        log_prior = jnp.where(toggles[index], jnp.where(present[index], -odds, odds), shrinkage)
        moved_values = values.at[index].set(proposal[index])
        new_terms = downstream(moved_values)
        moved = (new_terms - terms).sum() + log_prior > thresholds[index]
        return jnp.where(moved, moved_values, values), jnp.where(moved, new_terms, terms)

    return lax.fori_loop(0, len(current), decide, (current, downstream(current)))[0]
