"""Each step of each sweep, against the conditional that the NumPyro model's density implies."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import LIKE_PAPER, PRIOR, Case, assert_invariant, log_grid, unit_grid
from scipy import stats
from scipy.special import logsumexp

from slimjax import models
from slimjax._core.updates import regression as weights
from slimjax._core.updates import shared, sparsity, variances
from slimjax._dag import sweep as dag
from slimjax._dag.terms import hidden
from slimjax._factor import sweep as factor
from slimjax._factor.moves import series

GAPS = ((0, 0), (0, 2), (3, 1))
SET = np.arange(24).reshape(8, 3) % 5 == 2
TIMES = np.array([3, 0, 0.4, 5.5, 0.4, 1, 2.2, 9])
CASES = {
    "dag": Case(partial(models.dag, order=[2, 0, 1], sources="laplace", prior=PRIOR), (8, 3), GAPS),
    "dag-t": Case(
        partial(models.dag, order=[2, 0, 1], sources="student_t", prior=LIKE_PAPER), (8, 3)
    ),
    "dag-auto": Case(
        partial(models.dag, order=[2, 0, 1], prior=PRIOR, interventions=SET), (8, 3), GAPS
    ),
    "hidden": Case(
        partial(models.dag, order=[2, 0, 1], sources="laplace", num_latent=2, prior=PRIOR), (8, 3)
    ),
    "series": Case(partial(models.factor, num_factors=2, time=TIMES, prior=PRIOR), (8, 3), GAPS),
    "factor-auto": Case(partial(models.factor, num_factors=2, prior=PRIOR), (8, 3)),
    "one-factor": Case(partial(models.factor, num_factors=1, prior=PRIOR), (8, 5)),
    "factor": Case(partial(models.factor, num_factors=2, sources="laplace", prior=PRIOR), (8, 3)),
    "factor-t": Case(
        partial(models.factor, num_factors=2, sources="student_t", prior=PRIOR), (8, 3), GAPS
    ),
}


def cases(*names):
    return pytest.mark.parametrize("case", [CASES[name] for name in names], ids=names)


def entry(name, index, transform=np.log):
    return lambda states: transform(states[name][(slice(None), *index)].astype(float))


def check_positive_entry(case, step, name, index):
    values, log_length = log_grid()
    states = case.varied(name, index, values)
    assert_invariant(case, step, states, case.log_joints(states) + log_length, entry(name, index))


def a_link(case, included):
    allowed = np.asarray(shared.views.links(case.z, case.problem).optional)
    return tuple(np.argwhere(allowed & (np.asarray(case.z["included"]) == included))[0])


def check_noise_variance(case):
    step = (dag if case.is_dag else factor).step_noise_variance
    check_positive_entry(case, step, "noise_variance", (a_link(case, 1)[case.is_dag],))


@cases("dag", "dag-t", "dag-auto", "factor-t")
def test_noise_variance(case):
    check_noise_variance(case)


@cases("factor", "factor-auto")
def test_factor_variance(case):
    check_positive_entry(case, factor.step_factor_variance, "factor_variance", (1,))


@cases("series")
@pytest.mark.parametrize(
    ("step", "name", "index"),
    [(series.step_amplitude, "factor_variance", (1,)), (series.step_smoothness, "smoothness", ())],
)
def test_amplitude_and_smoothness(case, step, name, index):
    check_positive_entry(case, step, name, index)


@cases("series")
def test_level_along_its_path(case):
    z, shifts = jax.tree.map(np.asarray, case.z), np.linspace(-5, 5, 200, dtype=np.float32)
    shifts = np.stack(np.meshgrid(shifts, shifts), -1).reshape(-1, 2)
    states = {
        "factors": z["factors"] - shifts[:, None],
        "intercept": z["intercept"] + shifts @ z["loadings"].T,
    }
    statistic = entry("factors", (0, 1), np.arctan)
    assert_invariant(case, series.step_level, states, case.log_joints(states), statistic)


@cases("hidden")
def test_hidden_mixing(case):
    check_positive_entry(case, hidden.step_mixing, "hidden_mixing", (0, 1))


@cases("dag", "factor")
@pytest.mark.parametrize("included", [0, 1])
def test_slab_variance(case, included):
    check_positive_entry(case, shared.step_slab_variance, "slab_variance", a_link(case, included))


@cases("dag", "factor-t")
def test_mixing(case):
    check_positive_entry(case, shared.step_mixing, "mixing", (0, 0))


@cases("dag-auto")
def test_mixture_component(case):
    states = case.varied("mixing", (0, 0), np.arange(5))
    statistic = entry("mixing", (0, 0), np.sqrt)
    assert_invariant(
        case, shared.step_mixing, states, case.log_joints(states), statistic, min_moved=0.05
    )


def link_integrals(case, states):
    """Cells x sides x states: the log density with one included link's τ integrated out."""
    values, log_length = log_grid(-9, 16, 100)
    over_both = jax.jit(
        jax.vmap(jax.vmap(lambda a, b: case.log_joint(a | b), (None, 0)), (0, None))
    )
    return np.array(
        [
            [
                logsumexp(
                    np.asarray(
                        over_both(
                            states,
                            case.varied("slab_variance", cell, values)
                            | case.varied("slab_side", cell, [side] * 100),
                        ),
                        float,
                    )
                    + log_length,
                    axis=1,
                )
                for side in range(3)
            ]
            for cell in map(tuple, np.argwhere(case.z["included"]))
        ]
    )


@cases("dag")
@pytest.mark.parametrize("name", ["slab_location", "slab_rate"])
def test_learned_slab_with_sides_and_variances_integrated_out(case, name):
    location, rate = np.meshgrid(*[log_grid(-6, 3, 70)[0]] * 2)
    states = {"slab_location": location.ravel(), "slab_rate": rate.ravel()}
    at_rest = case.log_joints(states)
    # An absent link's τ integrates to one, so its present term is taken out.
    absent = np.asarray(
        case.z["slab_variance"][(case.z["included"] == 0) & (case.z["slab_side"] < 2)]
    )
    unused = (
        stats.invgamma(PRIOR.learned_slab_shape, scale=rate.reshape(-1, 1)).logpdf(absent).sum(1)
    )
    links = (logsumexp(link_integrals(case, states), axis=1) - at_rest).sum(0)
    log_weights = at_rest - unused + links + np.log(location * rate).ravel()
    assert_invariant(case, dag.step_slab, states, log_weights, entry(name, ()))


@cases("dag")
def test_sides(case):
    cell = a_link(case, 1)
    log_weights = link_integrals(case, case.varied("intercept", (0,), [0.0]))[0, :, 0]
    states = case.varied("slab_side", cell, [0, 1, 2])
    assert_invariant(
        case, dag.step_sides, states, log_weights, entry("slab_side", cell, np.sqrt), min_moved=0.01
    )


def check_share(case, step, name):
    index, (values, log_length) = (0,) * case.z[name].ndim, unit_grid()
    states = case.varied(name, index, values)
    assert_invariant(case, step, states, case.log_joints(states) + log_length, entry(name, index))


@cases("dag", "dag-t", "hidden", "factor")
def test_density(case):
    check_share(case, shared.step_density, "density")


@cases("hidden")
def test_hidden_density(case):
    check_share(case, hidden.step_density, "hidden_density")


@cases("dag-t", "factor")
@pytest.mark.parametrize("included", [0, 1])
def test_eligibility_and_confidence(case, included):
    index, (values, log_length) = a_link(case, included), unit_grid()
    states = case.varied("confidence", index, np.append(values, 0))
    states |= case.varied("eligible", index, np.append(np.ones(len(values)), 0))
    log_weights = np.nan_to_num(case.log_joints(states), nan=-np.inf) + np.append(log_length, 0)
    statistic = entry("confidence", index, np.sqrt)
    assert_invariant(case, shared.step_eligibility, states, log_weights, statistic, min_moved=0.1)


def factor_shape_twice(key, z, problem):
    """With so few rows the intercepts' prior rejects most moves, and one try has little power."""
    moved = shared.run_steps(key, [factor.step_shape] * 2, z, problem)
    return {
        name: moved[name] for name in ("source_shape", "factor_variance", "factors", "intercept")
    }


def check_placement(case):
    """The first source's shape, location and variance, with its mixing variables integrated out."""
    z = jax.tree.map(np.asarray, case.z)
    step, name = (
        (dag.step_shape, "noise_variance")
        if case.is_dag
        else (factor_shape_twice, "factor_variance")
    )
    shapes = np.arange(len(case.problem.sources.shape_probabilities))
    points = stats.qmc.Sobol(3, seed=0).random(2**16).T
    shift, log_variance = stats.t(4).ppf(points[1:]).clip(-12, 12) * 0.8
    states = case.varied("source_shape", (0,), (points[0] * len(shapes)).astype(int))
    states |= case.varied(name, (0,), z[name][0] * np.exp(log_variance))
    if case.is_dag:
        states |= case.varied("intercept", (0,), z["intercept"][0] + shift)
    else:
        states["intercept"] = z["intercept"] + shift[:, None] * z["loadings"][:, 0]
        states["factors"] = z["factors"] - shift[:, None, None]
    log_weights = oracle.without_mixing(case, states, column=0) + log_variance
    log_weights -= stats.t(4, scale=0.8).logpdf([shift, log_variance]).sum(0)
    states = {name: value.astype(z[name].dtype) for name, value in states.items()}
    statistics = [
        entry("source_shape", (0,), np.sqrt),
        entry(name, (0,)),
        entry("intercept", (0,), np.arctan),
    ]
    assert_invariant(case, step, states, log_weights, *statistics, min_moved=0.15)


@cases("dag-t", "dag-auto", "one-factor")
def test_shape_location_and_scale_together(case):
    check_placement(case)


@cases("dag-auto")
def test_gaussian_share(case):
    check_share(case, shared.step_gaussian_share, "gaussian_share")


@cases("factor-auto")
def test_rescaling_along_its_path(case):
    z, column = case.z, a_link(case, 1)[1]
    values, _ = log_grid(-3, 3)
    stretch = np.where(np.arange(2) == column, values[:, None], 1)
    states = {
        "factors": np.asarray(z["factors"]) * stretch[:, None],
        "loadings": np.asarray(z["loadings"]) / stretch[:, None],
        "factor_variance": np.asarray(z["factor_variance"]) * stretch**2,
    }
    log_jacobian = (case.shape[0] - int(z["included"][:, column].sum()) + 2) * np.log(values)
    log_weights = case.log_joints(states) + log_jacobian
    statistic = entry("factor_variance", (column,))
    assert_invariant(case, factor.step_rescaling, states, log_weights, statistic)


@pytest.mark.parametrize(
    ("case", "step", "name", "columns"),
    [
        ("dag-auto", dag.step_imputed, "imputed", [0, 2]),
        ("hidden", hidden.step_values, "hidden", [0, 1]),
        ("factor-auto", factor.step_factors, "factors", [0, 1]),
        ("factor-t", factor.step_factors, "factors", [0, 1]),
    ],
)
def test_row_latents(case, step, name, columns):
    case, columns = CASES[case], np.array(columns)
    read = oracle.quadratic_form(
        lambda v: case.log_joint({name: case.z[name].at[0, columns].set(v)})
    )
    _, mean, covariance = oracle.gaussian_integral(*read(jnp.zeros(2)))
    starts = np.random.default_rng(0).multivariate_normal(mean, covariance, 40_000)
    drawn = case.apply(step, case.varied(name, (0, columns), starts))[name][:, 0, columns]
    oracle.assert_normal(drawn, mean, covariance)
    assert (drawn != starts.astype(np.float32)).mean() > 0.99


def check_weights(case, target, regressors, num_steps=15, count=20_000):
    """From one fixed start, the step alone must reach the enumerated posterior."""
    index, patterns, probability, means, covariances = oracle.enumerate_regression(
        case, target, tuple(regressors)
    )
    step = dag.step_weights if case.is_dag else factor.step_loadings

    def repeated(key, z, problem):
        def once(z, key):
            return z | step(key, z, problem), None

        return jax.lax.scan(once, z, jax.random.split(key, num_steps))[0]

    drawn = case.apply(repeated, case.varied("intercept", (0,), np.zeros(count)))
    included, values = (drawn[name][(slice(None), *index)] for name in ("included", case.weights))
    matches = (included[:, None] == patterns).all(2)
    error = (matches.mean(0) - probability) / np.sqrt((probability + 1 / count) / count)
    assert np.abs(error).max() < oracle.Z_LIMIT, "wrong inclusion probabilities"
    assert probability.max() < 0.95
    assert ((values != 0) == included).all()
    values = np.column_stack([values, drawn["intercept"][:, target]])
    for number in np.flatnonzero(probability > 0.1):
        keep = np.append(patterns[number], 1) > 0
        oracle.assert_normal(
            values[matches[:, number]][:, keep], means[number], covariances[number]
        )


@cases("dag-auto", "factor", "factor-t")
def test_indicators_and_weights_match_enumeration(case):
    check_weights(case, 1, [0, 2] if case.is_dag else [0, 1])


WIDE = Case(partial(models.dag, order=[3, 0, 4, 2, 1], sources="laplace", prior=PRIOR), (6, 5))


@pytest.fixture
def two_candidates(monkeypatch):
    monkeypatch.setattr(dag, "update_weights", partial(weights.update_weights, max_candidates=2))


@pytest.mark.parametrize(("target", "regressors"), [(1, [0, 2, 3, 4]), (4, [0, 3])])
def test_subsets_of_candidates_match_enumeration(two_candidates, target, regressors):
    check_weights(WIDE, target, regressors, num_steps=60, count=6000)


def test_search_permutations_follow_the_masked_likelihood():
    case = Case(partial(models.factor, num_factors=3, sources="laplace", prior=PRIOR), (4, 3))
    z = case.z
    pairs = np.array(list(itertools.product(itertools.permutations(range(3)), repeat=2)))
    position = np.argsort(pairs)
    masked = np.where(position[:, 0, :, None] < position[:, 1, None], 0, z["loadings"])
    intercept = z["intercept"] + (z["loadings"] - masked) @ z["factors"].mean(0)
    fitted = intercept[:, None] + z["factors"] @ masked.transpose(0, 2, 1)
    log_weights = np.asarray(-((case.x - fitted) ** 2 / z["noise_variance"]).sum((1, 2)) / 2, float)

    def step(key, state, problem):
        return factor.search_step(key, state, state, problem)

    states = {"order": pairs[:, 0], "factor_order": pairs[:, 1]}
    assert_invariant(
        case, step, states, log_weights, lambda s: s["order"] @ [1, 3, 9] + s["factor_order"][:, 0]
    )


class TestWrongTermsAreCaught:
    def test_noise_shape_that_counts_absent_weights(self, monkeypatch):
        def counts_all(included, *rest):
            return variances.evidence_of_weights(included | True, *rest)

        monkeypatch.setattr(dag, "evidence_of_weights", counts_all)
        with pytest.raises(AssertionError, match="wrong mean"):
            check_noise_variance(CASES["dag"])

    def test_a_shape_that_moves_without_its_jacobian(self, monkeypatch):
        right = dag.propose_placement

        def no_jacobian(key, current, *rest):
            proposal, log_ratio = right(key, current, *rest)
            return proposal, log_ratio - jnp.log(proposal.variance / current.variance)

        monkeypatch.setattr(dag, "propose_placement", no_jacobian)
        with pytest.raises(AssertionError, match="wrong"):
            check_placement(CASES["dag-t"])

    def test_prior_odds_without_the_confidence(self, monkeypatch):
        def one_level(density, allowed, _):
            return jnp.where(allowed, jnp.log(density / (1 - density)), -jnp.inf)

        monkeypatch.setattr(sparsity, "inclusion_log_odds", one_level)
        with pytest.raises(AssertionError, match="wrong inclusion"):
            check_weights(CASES["factor"], 1, [0, 1])

    def test_weights_with_the_right_mean_and_too_little_spread(self, monkeypatch):
        right = weights.gaussian_from_precision
        monkeypatch.setattr(
            weights, "gaussian_from_precision", lambda a, b, e: right(a, b, 0.9 * e)
        )
        with pytest.raises(AssertionError, match="wrong spread"):
            check_weights(CASES["factor"], 1, [0, 1])

    def test_subsets_without_their_correction(self, monkeypatch, two_candidates):
        right = weights.choose_candidates

        def uncorrected(*arguments):
            chosen, correction = right(*arguments)
            return chosen, 0 * correction

        monkeypatch.setattr(weights, "choose_candidates", uncorrected)
        with pytest.raises(AssertionError, match="wrong inclusion"):
            check_weights(WIDE, 1, [0, 2, 3, 4], num_steps=60, count=6000)
