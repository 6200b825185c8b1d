"""The factor kernel with every kind of column, and with correlated factors, by Geweke's test."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import test_devices
from geweke_harness import assert_exact_and_wrong_terms_caught, scores_of_changes
from numpyro import handlers
from numpyro.infer import Predictive, log_likelihood
from oracle import PRIOR, bounded_moments, keys, prior_draw

from slimjax import models
from slimjax._core.families.columns import padded
from slimjax._core.families.family import FAR
from slimjax._factor.moves import augmentation, correlated, counts, cuts, simple_structure
from slimjax._factor.state import FactorState
from slimjax._gibbs.tracing import find_block

NUM_CHAINS, NUM_ROUNDS, NUM_ROWS = 3000, 5, 5
KINDS = {
    "kinds": ("ordinal", "count", "categorical", "continuous", "binary"),
    "levels": padded([[-1, 0.5, 1, 3], [-0.4, 0.1], [0, 1, 2], [], [2, 5]]),
    "limits": np.array([[np.nan] * 3 + [-0.5, np.nan], [np.nan] * 3 + [1.2, np.nan]]),
}
GAPS = np.zeros((NUM_ROWS, 5), bool)
GAPS[[0, 0, 2, 3, 4], [0, 2, 1, 3, 4]] = True
# The default would leave nearly every correlated factor without loadings.
OFTEN = type(PRIOR)(**vars(PRIOR) | {"correlated_discount": 0.9, "correlation_shape": 1.7})


def statistics(z, x, problem):
    """Bounded functions of the sites, and of how they fit the data; squares give spread."""
    state = FactorState.read(z)
    values = state.sites() | {"x": x, "predictor": state.predictor}
    if (responses := problem.responses) is None:
        values["fit"] = state.residual(problem) ** 2 * state.noise_precision(problem)
    else:
        own, given = state.family_parameters, (state.predictor, state.noise_variance)
        values["fit"] = responses.log_prob(problem.x.T, *given, own)
        values["family_parameters"] = jnp.where(own < FAR, own / 3, 0)
        values["gaps"] = jnp.diff(own[0, :3])
    if problem.is_correlated:
        values["distance"] = (state.factors @ state.factor_precision * state.factors).sum(1) / 3
    elif problem.time is None:
        mean, precision = state.unit_normal(problem)
        values["distance"] = ((state.factors / state.factor_scale).T - mean) ** 2 * precision
    return bounded_moments(values)


def geweke_test(model, gaps, reads_factors, prepare):
    """The scores as a function of a number, which `prepare` sees traced. It compiles once."""

    def block(x):
        return find_block(partial(model, has_gaps=gaps.any()), (jnp.where(gaps, jnp.nan, x),), {})

    def one_round(carry, key):
        z, x, _ = carry
        sweep_key, outcome_key, complete_key, data_key = jax.random.split(key, 4)
        problem, updates = block(x)
        outcome = dist.Normal(z["factors"][:, 0]).sample(outcome_key)
        downstream = (
            (lambda own: dist.Normal(own[:, 0]).log_prob(outcome)) if reads_factors else None
        )
        z = updates.sweep(sweep_key, z, {}, problem, downstream)[0]
        z |= updates.complete(complete_key, z, problem)
        fresh = prior_draw(data_key, handlers.substitute(model, z), gaps.shape)[1]
        # The sweep never saw the missing cells, so only fresh ones go with its state.
        return (z, fresh, jnp.where(gaps, fresh, x)), None

    def chain(key):
        start_key, rounds_key = jax.random.split(key)
        z, x = prior_draw(start_key, model, gaps.shape)
        z = {name: v.astype(int) if v.dtype.kind in "bi" else v for name, v in z.items()}
        rounds = jax.random.split(rounds_key, NUM_ROUNDS)
        last, _, swept = jax.lax.scan(one_round, (z, x, x), rounds)[0]
        return statistics(z, x, block(x).problem), statistics(last, swept, block(swept).problem)

    @jax.jit
    def run(number):
        prepare(number)
        return jax.vmap(chain)(keys(NUM_CHAINS))

    def scores(number):
        before, after = jax.tree.map(np.asarray, run(number))
        assert [name for name in before if (before[name] == after[name]).all()] == []
        return scores_of_changes(before, after)

    return scores


def factor(count, **options):
    return partial(models.factor, num_factors=count, prior=OFTEN, **options)


def doubled_shape(prior):
    return dist.InverseGamma(2 * prior.concentration, prior.rate)


# A model, its gaps, whether a user's site reads its factors, and wrong terms: where each is, and
# what it makes of the right one.
KERNELS = {
    "every kind, gaps": (
        factor(2, **KINDS),
        GAPS,
        False,
        [
            (cuts, "log_jacobian", jnp.zeros_like),
            (counts, "polya_gamma", lambda weight: 1.2 * weight),
            (augmentation, "truncated_normal", lambda value: 0.7 * value),
            (FactorState, "noise_prior", doubled_shape),
            (simple_structure, "_grams", lambda grams: 0.7 * grams),
        ],
    ),
    "correlated, gaps": (
        factor(3, correlated=True),
        GAPS[:, :3],
        False,
        [
            (correlated, "log_gamma", lambda value: value + 0.25),
            (
                simple_structure,
                "factor_precision_prior",
                lambda own: own._replace(rate=0 * own.rate),
            ),
            (correlated, "update_latents", lambda steps: 0.8 * steps),
        ],
    ),
    "correlated, a user's site": (
        factor(2, correlated=True),
        np.zeros((NUM_ROWS, 2), bool),
        True,
        [],
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_is_exact_and_its_wrong_terms_are_caught(monkeypatch, name):
    model, gaps, reads_factors, wrong_terms = KERNELS[name]
    make_test = partial(geweke_test, model, gaps, reads_factors)
    assert_exact_and_wrong_terms_caught(monkeypatch, make_test, wrong_terms)


@pytest.mark.parametrize("is_correlated", [False, True])
def test_the_kernel_lowers_for_cuda_at_full_precision_and_calls_no_host(monkeypatch, is_correlated):
    row = np.array([[-1, 0.1, 0, 0.3, 2], [3, -0.4, 2, 1.2, 5], [1, np.nan, 1, -0.5, 2]])
    case = (models.factor, np.tile(row, (10, 1)), KINDS | {"correlated": is_correlated})
    monkeypatch.setitem(test_devices.KERNELS, "kinds", case)
    test_devices.test_every_kernel_lowers_for_cuda_at_full_precision_and_calls_no_host("kinds")


def test_numpyro_scores_stored_draws_that_lack_the_factors():
    options = {"kinds": ("ordinal", "categorical"), "levels": padded([[1, 2, 4], [0, 1, 2]])}
    model = partial(models.factor, num_factors=2, correlated=True, prior=PRIOR, **options)
    every_row = np.array(list(itertools.product([1, 2, 4], [0, 1, 2])), float)

    @jax.jit
    def total(key):
        draws = Predictive(model, num_samples=1)(key, shape=(9, 2))
        del draws["factors"], draws["x"]
        draws["loadings"] += 0.7
        return jnp.exp(log_likelihood(model, draws, every_row)["x"]).sum()

    assert total(jax.random.key(0)) == pytest.approx(1, abs=0.1)
