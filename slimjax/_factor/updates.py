"""The factor model's sampler in the kernel's terms: sites in, sites out."""

import jax.numpy as jnp
from jax import Array, random

from slimjax._core.problem import Downstream, Sites, Updates
from slimjax._core.updates.sparsity import draw_upper_levels, reconciled_links
from slimjax._factor.moves.triangular import Permutations, update_permutations
from slimjax._factor.problem import FactorProblem
from slimjax._factor.start import initial_state
from slimjax._factor.state import FactorState
from slimjax._factor.sweep import sweep


def sweep_info(state: FactorState, problem: FactorProblem) -> Sites:
    """Each factor's mean where it is active, and its spread about that over all rows.

    A path's spread is that within subjects or groups, since their levels can stand for the rest.
    """
    if problem.partitions and not problem.has_activity:
        rows = problem.partitions[-1]
        means = rows.sums(state.factors.T) / jnp.maximum(rows.sums(jnp.ones(1)), 1)
        within = state.factors - means.T[rows.codes]
        return {"factor_mean": state.factors.mean(0), "factor_spread": within.std(0)}
    if not problem.has_activity:
        return {"factor_mean": state.factors.mean(0), "factor_spread": state.factors.std(0)}
    gate = state.gate(problem)
    mean = state.acting(problem).sum(1) / jnp.maximum(gate.sum(1), 1)
    return {"factor_mean": mean, "factor_spread": (gate.T * (state.factors - mean)).std(0)}


def search_orders(key: Array, state: FactorState, info: Sites, problem: FactorProblem) -> Sites:
    """Move the permutations of the paper's order search. They are not sites of the model."""
    variables, factors = update_permutations(
        key,
        Permutations(info["order"], info["factor_order"]),
        state.loadings,
        state.factors.T,
        state.residual(problem),
        state.noise_variance,
    )
    return {"order": variables, "factor_order": factors}


def _start(key: Array, problem: FactorProblem) -> tuple[Sites, Sites]:
    state = initial_state(key, problem)
    return state.sites(), sweep_info(state, problem)


def _start_with_search(key: Array, problem: FactorProblem) -> tuple[Sites, Sites]:
    start_key, order_key = random.split(key)
    size, count = problem.mask.shape
    if size != count:
        raise ValueError(
            f"search_orders needs one factor for each of the {size} variables, not {count}; "
            "leave num_factors out."
        )
    if problem.partitions:
        raise ValueError("search_orders cannot be combined with groups or subject; leave one out.")
    z, info = _start(start_key, problem)
    orders = {"order": random.permutation(order_key, count), "factor_order": jnp.arange(count)}
    return z, info | orders


def _sweep(
    key: Array, z: Sites, info: Sites, problem: FactorProblem, downstream: Downstream | None
) -> tuple[Sites, Sites]:
    sweep_key, search_key = random.split(key)
    state = sweep(sweep_key, FactorState.read(z), problem, downstream)
    orders = search_orders(search_key, state, info, problem) if "order" in info else {}
    return state.sites(), sweep_info(state, problem) | orders


def _complete(key: Array, z: Sites, problem: FactorProblem) -> Sites:
    return draw_upper_levels(key, z["included"] > 0, z["density"], problem.mask, problem.prior)


def _reconcile(z: Sites, initial: Sites, problem: FactorProblem) -> Sites:
    mask = problem.mask
    return reconciled_links(z, initial, "loadings", mask, jnp.zeros_like(mask), problem.prior)


_PLAIN = Updates(_start, _sweep, _complete, _reconcile)
UPDATES = _PLAIN._replace(with_order_search=_PLAIN._replace(start=_start_with_search))
