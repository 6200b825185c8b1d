"""The chains of Geweke's test, for our two models.

Independent chains start from the model's prior. Each alternates a sweep of `SlimGibbs` with fresh
data from the model. If the kernel is right, every statistic of sites and data keeps its prior
distribution, and independence across chains gives exact standard errors.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from geweke_harness import assert_exact_and_wrong_terms_caught, scores_of_changes
from numpyro import handlers
from oracle import (
    PRIOR,
    bounded_moments,
    keys,
    prior_draw,
    step_of,
)

from slimjax import SlimGibbs, models
from slimjax._core.families.limits import censored
from slimjax._core.sources import hidden_sources
from slimjax._dag.moves.augmentation import draw_noise_mixing
from slimjax._dag.state import DagState
from slimjax._dag.terms.basis import feature_variances
from slimjax._factor.moves import series
from slimjax._factor.state import FactorState
from slimjax._gibbs import kernel as gibbs
from slimjax._gibbs.tracing import find_block

NUM_CHAINS, NUM_ROUNDS, SHAPE = 12_000, 12, (5, 3)
GAPS = np.zeros(SHAPE, bool)
GAPS[[0, 0, 2, 4], [0, 2, 1, 0]] = True
SET = np.zeros(SHAPE, bool)
SET[[0, 3], [0, 1]] = True


def statistics(model, z, x):
    """Bounded functions of every site, and of how the sites fit the data; squares give spread."""
    problem = find_block(partial(model, has_gaps=False), (x,), {}).problem
    z = {name: value for name, value in z.items() if name != "imputed"}
    values = z | {"x": x}
    if "weights" in z:
        state = DagState.read(z, problem)
        likelihood = state.likelihood(problem)
        values["sources"] = likelihood.residual(state.nodes)
        values["log likelihood"] = likelihood.log_density(state.nodes).sum() / 10
        values["position"] = jnp.argsort(state.order)
        deviation, precision = likelihood.given_mixing(state.nodes, z["mixing"].T)
        values["sources given mixing"] = deviation**2 * precision
    else:
        state = FactorState.read(z)
        values["sources"] = (state.factors / state.factor_scale).T
        values["residual"] = state.residual(problem)
        if "mixing" in z:
            values["sources given mixing"] = values["sources"] ** 2 * state.unit_normal(problem)[1]
        else:
            values["shocks of the paths"] = series.whitened(state, problem)[0]
    if "family_parameters" in z:
        values["discrete cells"] = state.discrete_cells(problem)
    if "scales" in z or "group_scales" in z:
        values["log spread"] = likelihood.log_spread(state.nodes)
    if "curves" in z:
        values["curves"] = z["curves"] / jnp.sqrt(jnp.asarray(feature_variances())[z["curve_kind"]])
    if "hidden" in z:
        moments = hidden_sources(problem.sources).moments(z["hidden_shape"], z["hidden_mixing"])
        values["hidden given mixing"] = (z["hidden"] - moments[0]) ** 2 / moments[1]
    return bounded_moments(values)


def geweke_scores(model, gaps, moves=None, moving=None, count=NUM_CHAINS):
    """Of the whole kernel; or of some `moves` alone, which must often change the site `moving`."""
    return geweke_test(model, gaps, moves, moving, count)(0)


def geweke_test(model, gaps, moves, moving, count, prepare=lambda _: None):
    """The scores as a function of a number, which `prepare` sees traced. It compiles once."""
    kernel = SlimGibbs(partial(model, has_gaps=gaps))
    imputes, limits = gaps and model.func is models.dag, model.keywords.get("limits")
    if imputes and limits is not None:
        # The data are drawn as they truly are, and censored only for the kernel.
        model = partial(model, limits=None)

    is_set = model.keywords.get("interventions", False)

    def advance(state, x):
        if moves is None:
            return kernel.sample(state, (x,), {})._replace(info={})
        step_key, completion_key, next_key = gibbs._fork(state.rng_key)
        problem, updates = find_block(kernel.model, (x,), {})
        z = step_of(*moves)(step_key, state.z, problem)
        z |= updates.complete(completion_key, z, problem)
        return state._replace(z=z, rng_key=next_key)

    def one_round(carry, key):
        state, x = carry
        z = state.z | ({"imputed": x} if imputes else {})
        seen = x if limits is None else jnp.where(is_set, x, censored(x, limits))
        state = advance(state._replace(z=z), jnp.where(GAPS & gaps, jnp.nan, seen))
        swept = state.z["imputed"] if imputes else x
        state.z.pop("imputed", None)
        _, fresh = prior_draw(key, handlers.substitute(model, state.z), SHAPE)
        return (state, fresh), (swept, fresh)

    def chain(key, chain_key):
        start_key, rounds_key = jax.random.split(key)
        z, x = prior_draw(start_key, model, SHAPE)
        z = {name: v.astype(int) if v.dtype.kind in "bi" else v for name, v in z.items()}
        start = (gibbs.SlimState(z, {}, chain_key), x)
        (state, _), (swept, fresh) = jax.lax.scan(
            one_round, start, jax.random.split(rounds_key, NUM_ROUNDS)
        )
        # The factor model never sees its missing cells, so only fresh ones go with its last state.
        last = jnp.where(GAPS & (gaps and not imputes), fresh[-1], swept[-1])
        return statistics(model, z, x), statistics(model, state.z, last)

    # Reversals of curves are dear.
    count //= 6 if model.keywords.get("nonlinear") and moves is None else 1
    chain_keys = jax.random.split(jax.random.key(1), count)

    @jax.jit
    def run(number):
        prepare(number)
        return jax.vmap(chain)(keys(count), chain_keys)

    def scores(number):
        before, after = jax.tree.map(np.asarray, run(number))
        if moves is not None:
            assert (np.abs(before[moving] - after[moving]) > 1e-5).mean() > 0.1
        for name, values in before.items() if moves is None else ():
            assert (values != after[name]).any() or np.ptp(values, axis=0).max() == 0, name
        return scores_of_changes(before, after)

    return scores


def dag(**options):
    return partial(models.dag, **{"prior": PRIOR, **options})


def factor(**options):
    return partial(models.factor, num_factors=2, prior=PRIOR, **options)


def given_mixing(move):
    def with_fresh_mixing(key, state, problem):
        mixing_key, move_key = jax.random.split(key)
        return move(move_key, state, draw_noise_mixing(mixing_key, state, problem), problem)

    return with_fresh_mixing


def check_with_wrong_terms(monkeypatch, *case):
    """The moves must pass as they are, and fail with each wrong term. All share one compilation."""
    *arguments, wrong_terms = case
    monkeypatch.setattr(gibbs, "_advance", gibbs._advance.__wrapped__)
    assert_exact_and_wrong_terms_caught(monkeypatch, partial(geweke_test, *arguments), wrong_terms)
