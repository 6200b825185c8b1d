"""The factor kernel with every kind of column, correlated factors and groups, by Geweke's test."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import test_devices
from geweke_harness import assert_exact_and_wrong_terms_caught, scaled_by, scores_of_changes
from numpyro import handlers
from numpyro.infer import Predictive, log_likelihood
from numpyro.infer.util import log_density
from oracle import (
    PRIOR,
    Z_LIMIT,
    assert_normal,
    bounded_moments,
    gaussian_integral,
    keys,
    prior_draw,
    quadratic_form,
    step_of,
    z_score,
)
from scipy.special import softmax

from slimjax import models
from slimjax._core.families.columns import padded
from slimjax._core.families.family import FAR
from slimjax._factor import groups
from slimjax._factor.moves import (
    activity,
    augmentation,
    correlated,
    counts,
    cuts,
    levels,
    path_shear,
    series,
    shapes,
    simple_structure,
)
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
GROUPS, SUBJECTS = np.array([1, 0, 1, 1, 0]), np.array([0, 0, 1, 0, 1])
TIMES = np.array([0.9, 0, 0.3, 0.4, 0.7])
# The default would leave nearly every correlated factor without loadings.
OFTEN = type(PRIOR)(**vars(PRIOR) | {"correlated_discount": 0.9, "correlation_shape": 1.7})


def statistics(z, x, problem):
    """Bounded functions of the sites, and of how they fit the data; squares give spread."""
    state = FactorState.read(z)
    values = state.sites() | {"x": x, "predictor": state.predictor(problem)}
    if (responses := problem.responses) is None:
        values["fit"] = state.residual(problem) ** 2 * state.noise_precision(problem)
    else:
        own, given = state.family_parameters, (state.predictor(problem), state.noise_variance)
        values["fit"] = responses.log_prob(problem.x.T, *given, own)
        values["family_parameters"] = jnp.where(own < FAR, own / 3, 0)
        values["gaps"] = jnp.diff(own[0, :3])
    if problem.is_correlated:
        values["distance"] = (state.factors @ state.factor_precision * state.factors).sum(1) / 3
    elif problem.time is None:
        mean, precision = state.unit_normal(problem)
        values["distance"] = ((state.factors / state.factor_scale).T - mean) ** 2 * precision
    else:
        values["shocks of the paths"] = series.whitened(state, problem)[0]
    for own in state.levels:
        values[f"{own.name} deviation"] = own.deviation**2 / own.variance
        values[f"{own.name} directions, scaled"] = own.directions**2 / own.direction_variance
    if problem.has_activity:
        values["acting"] = state.acting(problem)
        values["active, by share"] = state.active - state.active_share
    return bounded_moments(values)


def geweke_test(model, gaps, reads_factors, prepare, moves=None):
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
        if moves is None:
            z = updates.sweep(sweep_key, z, {}, problem, downstream)[0]
        else:
            z = step_of(*moves)(sweep_key, z, problem)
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
        assert moves or [name for name in before if (before[name] == after[name]).all()] == []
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
    "groups, an ordinal column, gaps": (
        factor(
            2,
            groups=GROUPS,
            kinds=("ordinal", "continuous", "continuous"),
            levels=padded([[-1, 0.5, 1], [], []]),
        ),
        GAPS[:, :3],
        False,
        [
            (activity, "log_evidence", lambda terms: [term + 0.2 for term in terms]),
            (activity, "shift_prior", lambda prior: (prior[0], 0 * prior[1])),
            (activity, "log_student_t4", scaled_by(5)),
            (levels, "marginal_precision", scaled_by(3)),
            (groups.Levels, "scale_evidence", lambda own: (own[0], 0 * own[1])),
            (shapes, "_log_ratio_where_active", jnp.zeros_like),
        ],
    ),
}
# The moves that groups and times add to other models, or change in them.
MOVES = {
    "correlated": (
        factor(2, correlated=True, groups=GROUPS),
        [activity.update_activity, simple_structure.turn_axes],
        [(activity, "_mixture", lambda own: [(own[0][0], 0 * own[0][1], own[0][2])])],
    ),
    "paths and their shears": (
        factor(3, time=TIMES, mask=np.array([[1, 1, 1], [0, 1, 1], [1, 1, 1]])),
        [series.update_paths, path_shear.shear_paths],
        [
            (path_shear, "_of_cells", lambda own: own._replace(slopes=0 * own.slopes)),
            (path_shear, "_gram_schmidt", scaled_by(0.6)),
            (series, "factor_variance_prior", doubled_shape),
        ],
    ),
    "subjects": (
        factor(2, time=TIMES, groups=GROUPS, subject=SUBJECTS),
        [levels.update_levels, series.update_subject_levels],
        [(series, "shift_prior", lambda prior: (prior[0], 0 * prior[1]))],
    ),
}


@pytest.fixture(autouse=True)
def telling_groups(monkeypatch):
    """Under the default priors most levels are too small to matter, and most factors active."""
    monkeypatch.setattr(groups, "_VARIANCE_PRIOR", (3.5, 1.9))
    monkeypatch.setattr(groups, "_SHARE_PRIOR", (1.8, 1.2))


@pytest.mark.long
@pytest.mark.parametrize("name", MOVES)
def test_moves_with_groups_or_times_are_exact_and_their_wrong_terms_are_caught(monkeypatch, name):
    model, moves, wrong_terms = MOVES[name]
    make_test = partial(geweke_test, model, GAPS[:, :3], False, moves=moves)
    assert_exact_and_wrong_terms_caught(monkeypatch, make_test, wrong_terms)


def drawn_given(model, move, rounds):
    """A state and its data's log density; and many states that `move` reaches from it."""
    z, x = jax.jit(partial(prior_draw, model=model, shape=(NUM_ROWS, 3)))(keys(1)[0])
    everywhere = jnp.ones((3, 1), int)
    z |= {"eligible": everywhere, "included": everywhere, "confidence": 0.5 * everywhere}
    z["loadings"] = jnp.array([[0.5], [-0.3], [0.4]])
    x = np.where(GAPS[:, :3], np.nan, x)
    problem = find_block(model, (x,), {}).problem

    def chain(key):
        def step(number, state):
            return move(jax.random.fold_in(key, number), state, problem)

        return z | jax.lax.fori_loop(0, rounds, step, FactorState.read(z)).sites()

    draws = jax.jit(jax.vmap(chain))(keys(20_000))
    return z, lambda changes: log_density(model, (x,), {}, z | changes)[0], draws


@pytest.mark.long
def test_activity_has_the_probability_that_the_models_density_gives_it():
    model = factor(1, correlated=True, groups=GROUPS)
    z, log_joint, draws = drawn_given(model, activity.update_activity, 12)

    def at(values, active):
        shifted = z["group_levels"] + values[:2, None] * z["loadings"].T
        return log_joint({"group_levels": shifted, "factors": values[2:, None], "active": active})

    read, patterns = quadratic_form(at), np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    integrals = [gaussian_integral(*read(jnp.zeros(7), own[:, None])) for own in patterns]
    shifts = (draws["group_levels"] - z["group_levels"])[..., 0] / z["loadings"][0]
    values = np.hstack([shifts, draws["factors"][..., 0]])
    for pattern, share, (_, mean, covariance) in zip(
        patterns, softmax([own[0] for own in integrals]), integrals, strict=True
    ):
        is_drawn = np.all(np.asarray(draws["active"][..., 0]) == pattern, axis=1)
        assert abs(z_score(is_drawn, share)) < Z_LIMIT
        assert_normal(values[is_drawn], mean, covariance)


@pytest.mark.long
def test_levels_are_drawn_from_the_normal_that_the_models_density_gives_them():
    z, log_joint, draws = drawn_given(factor(1, groups=GROUPS), levels.update_levels, 1)

    def whitened(draw):
        """Given the other sites of its own draw, and the variances that it was drawn under."""
        given = draw | {"group_variance": z["group_variance"]}
        slope = jax.grad(lambda own: log_joint(given | {"group_levels": own}))
        # The levels are independent, so one product gives the whole curvature.
        score, curvature = jax.jvp(slope, (draw["group_levels"],), (jnp.ones((2, 3)),))
        return jnp.ravel(score / jnp.sqrt(-curvature))

    assert_normal(np.asarray(jax.jit(jax.vmap(whitened))(draws)), np.zeros(6), np.eye(6))


@pytest.mark.long
def test_a_subjects_shift_is_drawn_from_the_normal_that_the_models_density_gives_it():
    model = factor(1, time=TIMES, subject=SUBJECTS)
    z, log_joint, draws = drawn_given(model, series.update_subject_levels, 1)

    def at(shift):
        shifted = z["subject_levels"] + shift[:, None] * z["loadings"].T
        return log_joint(
            {"subject_levels": shifted, "factors": z["factors"] - shift[SUBJECTS, None]}
        )

    _, mean, covariance = gaussian_integral(*quadratic_form(at)(jnp.zeros(2)))
    shifts = (draws["subject_levels"] - z["subject_levels"])[..., 0] / z["loadings"][0]
    assert_normal(np.asarray(shifts), mean, covariance)


@pytest.mark.long
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_is_exact_and_its_wrong_terms_are_caught(monkeypatch, name):
    model, gaps, reads_factors, wrong_terms = KERNELS[name]
    make_test = partial(geweke_test, model, gaps, reads_factors)
    assert_exact_and_wrong_terms_caught(monkeypatch, make_test, wrong_terms)


@pytest.mark.parametrize("options", [{"groups": np.arange(30) % 4}, {"correlated": True}])
def test_the_kernel_lowers_for_cuda_at_full_precision_and_calls_no_host(monkeypatch, options):
    row = np.array([[-1, 0.1, 0, 0.3, 2], [3, -0.4, 2, 1.2, 5], [1, np.nan, 1, -0.5, 2]])
    case = (models.factor, np.tile(row, (10, 1)), KINDS | options)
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
