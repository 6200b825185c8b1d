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
from oracle import LIKE_PAPER, PRIOR, Z_LIMIT, bounded_moments, keys, prior_draw, z_score

from slimjax import SlimGibbs, models
from slimjax._core.sources import hidden_sources
from slimjax._core.updates import shared, sources, sparsity, views
from slimjax._dag import sweep as dag_kernel
from slimjax._dag.moves import add_delete_swap as exchange
from slimjax._dag.moves import confounder_swap as trade
from slimjax._dag.moves import curves as curve_block
from slimjax._dag.moves import missing as gap_block
from slimjax._dag.moves import proposal as mechanism
from slimjax._dag.terms import curves, hidden
from slimjax._dag.terms.basis import feature_variances
from slimjax._factor import sweep as factor_kernel
from slimjax._factor.moves import noise_rotation as handover
from slimjax._factor.moves import rotation_shear as blends
from slimjax._factor.moves import series
from slimjax._gibbs import kernel as gibbs
from slimjax._gibbs.tracing import find_problem

NUM_CHAINS, NUM_ROUNDS, SHAPE = 12_000, 12, (5, 3)
GAPS = np.zeros(SHAPE, bool)
GAPS[[0, 0, 2, 4], [0, 2, 1, 0]] = True
KNOWN = {"required": np.eye(3, k=-2), "forbidden": np.diag([0, 1], k=-1)}
SET = np.zeros(SHAPE, bool)
SET[[0, 3], [0, 1]] = True
TIMES = np.array([2.5, 0, 0.7, 0.7, 1.9])
MASK = np.array([[1, 1], [0, 1], [1, 1]])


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
    if "mixing" in z:
        values["sources given mixing"] = values["sources"] ** 2 * views.unit_normal(z, problem)[1]
    else:
        values["shocks of the paths"] = series._whitened(z, problem)[0]
    if "curves" in z:
        values["curves"] = z["curves"] / jnp.sqrt(jnp.asarray(feature_variances())[z["curve_kind"]])
    if "hidden" in z:
        moments = hidden_sources(problem.sources).moments(z["hidden_shape"], z["hidden_mixing"])
        values["hidden given mixing"] = (z["hidden"] - moments[0]) ** 2 / moments[1]
    return bounded_moments(values)


def geweke_scores(model, gaps, steps=None, moving=None):
    """Of the whole kernel; or of some `steps` alone, which must often change the site `moving`."""
    kernel = SlimGibbs(partial(model, has_gaps=gaps))
    imputes = gaps and model.func is models.dag

    def advance(state, x):
        if steps is None:
            return kernel.sample(state, (x,), {})
        step_key, next_key = gibbs._fork(state.rng_key)
        z = shared.run_steps(step_key, steps, state.z, find_problem(kernel.model, (x,), {}))
        return state._replace(z=z, rng_key=next_key)

    def one_round(carry, key):
        state, x = carry
        z = state.z | ({"imputed": x} if imputes else {})
        state = advance(state._replace(z=z), jnp.where(GAPS & gaps, jnp.nan, x))
        swept = jnp.where(GAPS, state.z["imputed"], x) if imputes else x
        state.z.pop("imputed", None)
        _, fresh = prior_draw(key, handlers.substitute(model, state.z), SHAPE)
        return (state, fresh), (swept, fresh)

    def chain(key, chain_key):
        start_key, rounds_key = jax.random.split(key)
        z, x = prior_draw(start_key, model, SHAPE)
        z = {name: v.astype(int) if v.dtype.kind in "bi" else v for name, v in z.items()}
        problem = find_problem(partial(model, has_gaps=False), (x,), {})
        info = dag_kernel._info(z, problem) if "weights" in z else factor_kernel._info(z)
        start = (gibbs.SlimState(z, info, chain_key), x)
        (state, _), (swept, fresh) = jax.lax.scan(
            one_round, start, jax.random.split(rounds_key, NUM_ROUNDS)
        )
        # The factor model never sees its missing cells, so only fresh ones go with its last state.
        last = jnp.where(GAPS & (gaps and not imputes), fresh[-1], swept[-1])
        return statistics(model, z, x), statistics(model, state.z, last)

    # Reversals of curves are dear.
    count = NUM_CHAINS // 6 if model.keywords.get("nonlinear") and steps is None else NUM_CHAINS
    chain_keys = jax.random.split(jax.random.key(1), count)
    before, after = jax.tree.map(np.asarray, jax.jit(jax.vmap(chain))(keys(count), chain_keys))
    if steps is not None:
        assert (before[moving] != after[moving]).mean() > 0.1
    for name in before if steps is None else ():
        assert (before[name] != after[name]).any() or np.ptp(before[name], axis=0).max() == 0, name
    return {
        name: np.abs(z_score(after[name] - before[name].astype(float), 0)).max() for name in before
    }


def dag(**options):
    return partial(models.dag, **{"prior": PRIOR, **options})


def factor(**options):
    return partial(models.factor, num_factors=2, prior=PRIOR, **options)


KERNELS = {
    "dag, free order, learned shapes, hidden causes, gaps, interventions": (
        dag(interventions=SET, num_latent=2),
        True,
    ),
    "dag, given order, Laplace, Cauchy hidden cause": (
        dag(order=[1, 2, 0], sources="laplace", num_latent=1),
        False,
    ),
    "dag, given order, Cauchy": (dag(order=[1, 2, 0], sources="cauchy"), False),
    "dag, free order, Student-t, knowledge": (
        dag(sources="student_t", prior=LIKE_PAPER, **KNOWN),
        False,
    ),
    "dag, non-linear, free order, a hidden cause, gaps, interventions, knowledge": (
        dag(
            nonlinear=True,
            num_latent=1,
            interventions=SET,
            forbidden=KNOWN["forbidden"],
            sources="laplace",
        ),
        True,
    ),
    "factor, Laplace, mask": (factor(sources="laplace", mask=MASK), False),
    "factor, Student-t process, gaps": (factor(sources="student_t", time=TIMES), True),
    "factor, learned shapes, gaps": (factor(), True),
}


@pytest.mark.parametrize(("model", "gaps"), KERNELS.values(), ids=KERNELS)
def test_kernel_keeps_the_joint_distribution(model, gaps):
    assert_small(geweke_scores(model, gaps))


@pytest.fixture(autouse=True)
def one_visit(monkeypatch):
    """Fewer than the sources, so that the choice among them is under test too."""
    monkeypatch.setattr(curves, "update_curves", partial(curve_block.update_curves, max_visits=1))


def assert_small(scores):
    assert np.isfinite(list(scores.values())).all()
    assert max(scores.values()) < Z_LIMIT, {k: v for k, v in scores.items() if v >= Z_LIMIT}


# Moves of many sites at once, each with the steps that draw what it integrates out.
REDRAWS = (dag_kernel.step_sides, shared.step_slab_variance, shared.step_mixing, hidden.step_mixing)
ONE_CAUSE = dag(order=[1, 2, 0], num_latent=1)
CURVED = dag(order=[1, 2, 0], sources="laplace", nonlinear=True, interventions=SET)
EXCHANGES = (
    dag_kernel.step_exchange,
    dag_kernel.step_sides,
    shared.step_eligibility,
    *REDRAWS[1:3],
)
MOVES = {
    "exchange": (dag(order=[1, 2, 0], interventions=SET), False, EXCHANGES, "included"),
    "trade": (ONE_CAUSE, False, (hidden.step_trade, *REDRAWS), "hidden"),
    "hidden shape": (ONE_CAUSE, False, (hidden.step_shape, hidden.step_mixing), "hidden_shape"),
    "blends": (
        factor(sources="laplace"),
        False,
        (factor_kernel.step_blends, shared.step_eligibility, shared.step_mixing),
        "factors",
    ),
    "handover": (factor(), True, (factor_kernel.step_handover, shared.step_mixing), "loadings"),
    "curves": (CURVED, False, (curves.step_curves, shared.step_eligibility), "curve_kind"),
    "curved gaps": (CURVED, True, (curves.step_imputed,), "x"),
    "paths": (factor(time=TIMES), True, (series.step_paths,), "roughness"),
}


@pytest.mark.parametrize("move", MOVES)
def test_one_move_keeps_the_joint_distribution(move):
    assert_small(geweke_scores(*MOVES[move]))


@pytest.mark.parametrize(
    ("move", "module", "name", "spoil"),
    [
        ("exchange", exchange, "log_student_t4", lambda density: 0 * density),
        ("trade", trade, "log_mechanism_prior", lambda prior: 0 * prior),
        ("blends", blends, "_blends", lambda matrices: 1.05 * matrices),
        ("curves", curve_block, "choose_candidates", lambda pair: (pair[0], pair[1] + 0.3)),
        ("curved gaps", gap_block, "features", lambda basis: basis.at[1:].set(0)),
        ("handover", handover, "evidence_of_weights", lambda e: e._replace(size=0 * e.size)),
    ],
)
def test_a_wrong_term_in_one_move_is_caught(monkeypatch, move, module, name, spoil):
    right = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args, **kwargs: spoil(right(*args, **kwargs)))
    assert max(geweke_scores(*MOVES[move]).values()) > 2 * Z_LIMIT


def test_a_wrong_laplace_rate_is_caught(monkeypatch):
    right = sources.reciprocal_inverse_gaussian
    monkeypatch.setattr(
        sources, "reciprocal_inverse_gaussian", lambda k, m, s: right(k, m, 1.2 * s)
    )
    model, steps = dag(order=[1, 2, 0], sources="laplace"), (shared.step_mixing,)
    assert max(geweke_scores(model, False, steps, "mixing").values()) > 2 * Z_LIMIT


@pytest.fixture
def uncached_sweep(monkeypatch):
    """A patched block must be traced anew, and must not stay in the compiled sweep afterwards."""
    monkeypatch.setattr(gibbs, "_advance", gibbs._advance.__wrapped__)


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
