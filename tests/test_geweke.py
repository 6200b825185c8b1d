"""Geweke's test of whole kernels.

Independent chains start from the model's prior. Each alternates a sweep of `SlimGibbs` with fresh
data from the model. If the kernel is right, every statistic of sites and data keeps its prior
distribution, and independence across chains gives exact standard errors.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from oracle import LIKE_PAPER, PRIOR, Z_LIMIT, keys, prior_draw, z_score

from slimjax import SlimGibbs, models
from slimjax._blocks import mechanism, sources, sparsity
from slimjax._kernel import dag as dag_kernel
from slimjax._kernel import gibbs, shared, views
from slimjax._kernel.discovery import find_problem

NUM_CHAINS, NUM_ROUNDS, SHAPE = 12_000, 12, (5, 3)
GAPS = np.zeros(SHAPE, bool)
GAPS[[0, 0, 2, 4], [0, 2, 1, 0]] = True
KNOWN = {"required": np.eye(3, k=-2), "forbidden": np.diag([0, 1], k=-1)}
SET = np.zeros(SHAPE, bool)
SET[[0, 3], [0, 1]] = True


def statistics(model, z, x):
    """Bounded functions of every site, and of how the sites fit the data; squares give spread."""
    problem = find_problem(partial(model, has_gaps=False), (x,), {})
    values = {name: value for name, value in z.items() if name != "imputed"}
    values["sources"] = views.unit_sources(values, problem)
    if "loadings" in z:
        values["residual"] = views.factor_residual(z, problem)
    values["x"] = x
    if "order" in z:
        values["position"] = jnp.argsort(z["order"])
        values["log likelihood"] = dag_kernel._info(values, problem)["log_likelihood"] / 10
    bounded = {name: jnp.arctan(value * 1.0) for name, value in values.items()}
    bounded["sources given mixing"] = jnp.arctan(
        values["sources"] ** 2 * views.unit_normal(z, problem)[1]
    )
    both = bounded | {f"{name} squared": value**2 for name, value in bounded.items()}
    return both | {f"{name}, mean": value.mean() for name, value in both.items()}


def geweke_scores(model, gaps):
    kernel = SlimGibbs(partial(model, has_gaps=gaps))
    imputes = gaps and model.func is models.dag

    def one_round(carry, key):
        state, x = carry
        z = state.z | ({"imputed": x} if imputes else {})
        state = kernel.sample(state._replace(z=z), (jnp.where(GAPS & gaps, jnp.nan, x),), {})
        swept = jnp.where(GAPS, state.z["imputed"], x) if imputes else x
        state.z.pop("imputed", None)
        _, fresh = prior_draw(key, handlers.substitute(model, state.z), SHAPE)
        return (state, fresh), (swept, fresh)

    def chain(key, chain_key):
        start_key, rounds_key = jax.random.split(key)
        z, x = prior_draw(start_key, model, SHAPE)
        z = {name: v.astype(int) if v.dtype.kind in "bi" else v for name, v in z.items()}
        shapes = jax.eval_shape(lambda: kernel.init(chain_key, 0, None, (x,), {}).info)
        info = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        start = (gibbs.SlimState(z, info, chain_key), x)
        (state, _), (swept, fresh) = jax.lax.scan(
            one_round, start, jax.random.split(rounds_key, NUM_ROUNDS)
        )
        # The factor model never sees its missing cells, so only fresh ones go with its last state.
        last = jnp.where(GAPS & (gaps and not imputes), fresh[-1], swept[-1])
        return statistics(model, z, x), statistics(model, state.z, last)

    chain_keys = jax.random.split(jax.random.key(1), NUM_CHAINS)
    before, after = jax.tree.map(np.asarray, jax.jit(jax.vmap(chain))(keys(NUM_CHAINS), chain_keys))
    for name in before:
        assert (before[name] != after[name]).any() or np.ptp(before[name], axis=0).max() == 0, name
    return {
        name: np.abs(z_score(after[name] - before[name].astype(float), 0)).max() for name in before
    }


def dag(**options):
    return partial(models.dag, **{"prior": PRIOR, **options})


def factor(**options):
    return partial(models.factor, num_factors=2, prior=PRIOR, **options)


KERNELS = {
    "dag, free order, learned shapes, gaps, interventions": (dag(interventions=SET), True),
    "dag, given order, Laplace": (dag(order=[1, 2, 0], sources="laplace"), False),
    "dag, given order, Cauchy": (dag(order=[1, 2, 0], sources="cauchy"), False),
    "dag, free order, Student-t, knowledge": (
        dag(sources="student_t", prior=LIKE_PAPER, **KNOWN),
        False,
    ),
    "factor, Laplace": (factor(sources="laplace"), False),
    "factor, learned shapes, gaps": (factor(), True),
}


@pytest.mark.parametrize(("model", "gaps"), KERNELS.values(), ids=KERNELS)
def test_kernel_keeps_the_joint_distribution(model, gaps):
    scores = geweke_scores(model, gaps)
    assert np.isfinite(list(scores.values())).all()
    assert max(scores.values()) < Z_LIMIT, {k: v for k, v in scores.items() if v >= Z_LIMIT}


@pytest.fixture
def uncached_sweep(monkeypatch):
    """A patched block must be traced anew, and must not stay in the compiled sweep afterwards."""
    monkeypatch.setattr(gibbs, "_advance", gibbs._advance.__wrapped__)


def test_a_wrong_laplace_rate_is_caught(monkeypatch, uncached_sweep):
    right = sources.reciprocal_inverse_gaussian
    monkeypatch.setattr(
        sources, "reciprocal_inverse_gaussian", lambda k, m, s: right(k, m, 1.2 * s)
    )
    assert max(geweke_scores(dag(order=[1, 2, 0], sources="laplace"), False).values()) > 2 * Z_LIMIT


def test_the_misprinted_slab_variance_is_caught(monkeypatch, uncached_sweep):
    right = sparsity.draw_slab_variance
    monkeypatch.setattr(
        shared.sparsity,
        "draw_slab_variance",
        lambda key, included, *rest: right(key, included | True, *rest),
    )
    assert max(geweke_scores(factor(sources="laplace"), False).values()) > 2 * Z_LIMIT


def test_a_reversal_without_its_jacobian_is_caught(monkeypatch, uncached_sweep):
    right = mechanism.log_mechanism_prior

    def no_jacobian(value, *rest):
        return right(value, *rest) - jnp.log(2 * value.noise_variance)

    monkeypatch.setattr(mechanism, "log_mechanism_prior", no_jacobian)
    assert max(geweke_scores(dag(sources="laplace"), False).values()) > 2 * Z_LIMIT
