"""The families of discrete columns, against SciPy, their own draws and automatic derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import Z_LIMIT, keys, z_score
from scipy import special, stats

from slimjax._core.families.columns import (
    CATEGORICAL,
    COUNT,
    FAMILIES,
    ORDINAL,
    Columns,
    FamilyParameters,
    checked_columns,
)
from slimjax._core.families.family import FAR
from slimjax._core.families.laplace import Regression
from slimjax._core.families.limits import checked_limits
from slimjax._core.sources import Laplace
from slimjax._dag.predictive import dag_row
from slimjax._numerics.variates import truncated_normal

PARAMETERS = {
    ORDINAL: np.array([-0.5, 0.8, FAR, FAR]),
    COUNT: np.array([0.7, -1.2, FAR, FAR]),
    CATEGORICAL: np.array([0.3, -0.4, 0.1, -FAR]),
}
PREDICTORS = {ORDINAL: [0.4], COUNT: [0.4], CATEGORICAL: [0.4, 1.0, -0.5, 0]}
SIZE = np.exp(2 - 0.8)
EXACT = {
    ORDINAL: np.diff(stats.norm(0.4).cdf([-np.inf, -0.5, 0.8, np.inf])),
    COUNT: stats.nbinom(SIZE, SIZE / (SIZE + np.exp(0.9))).pmf(np.arange(60)),
    CATEGORICAL: special.softmax([0.7, 0.6, -0.4]),
}
each_family = pytest.mark.parametrize("number", FAMILIES, ids=["ordinal", "count", "categorical"])


def predictor_of(number, num_rows):
    return np.tile(np.array(PREDICTORS[number])[:, None], num_rows)


@each_family
def test_probabilities_means_and_draws_agree_with_scipy(number):
    family, exact, parameters = FAMILIES[number], EXACT[number], PARAMETERS[number]
    codes = np.arange(len(exact), dtype=float)
    own = predictor_of(number, len(codes)), parameters
    np.testing.assert_allclose(np.exp(family.log_prob(codes, *own)), exact, 1e-6)
    np.testing.assert_allclose(family.below(codes, *own), exact.cumsum() - exact, atol=1e-9)
    mean = family.mean(*own, np.array([0, 1, 2, np.nan]))[:, 0]
    np.testing.assert_allclose(mean, exact if number == CATEGORICAL else exact @ codes, 1e-6)
    many = predictor_of(number, 20_000)
    for drawn in (
        family.sample(np.random.default_rng(0), many, parameters),
        jax.jit(family.sample)(keys(1)[0], many, parameters),
    ):
        matches = np.asarray(drawn)[:, None] == codes[:6]
        assert np.abs(z_score(matches, exact[:6])).max() < Z_LIMIT
    drawn, log_weights = np.asarray(jax.jit(family.propose)(keys(1)[0], many, parameters))
    weighted = (drawn[:, None] == codes[:6]) * np.exp(log_weights)[:, None]
    assert np.abs(z_score(weighted, exact[:6])).max() < Z_LIMIT
    assert log_weights.max() < 1


@each_family
def test_newtons_method_ends_where_the_gradient_is_zero_with_about_its_curvature(number):
    generator, family, parameters = np.random.default_rng(0), FAMILIES[number], PARAMETERS[number]
    design = np.vstack([np.ones(2000), generator.normal(size=2000)])
    codes = family.sample(generator, predictor_of(number, 2000) * design[1], parameters) * 1.0
    regression = Regression(family, codes, np.full(2000, 0.5), design.astype("f4"), np.ones(2), 4)
    mode = regression.mode(regression.start(parameters * (abs(parameters) == FAR)), 9)
    mode = regression.mode(mode.values, 1)
    precision = regression.prior_precision(mode.values)

    def log_posterior(values):
        return regression.log_likelihood(values) - precision @ values**2 / 2

    derivatives = jax.jit(lambda at: (jax.grad(log_posterior)(at), jax.hessian(log_posterior)(at)))
    gradient, hessian = map(np.asarray, derivatives(mode.values))
    in_use = np.ix_(precision > 0, precision > 0)
    assert np.abs(gradient[precision > 0]).max() < 0.5
    ratios = np.linalg.eigvals(np.linalg.solve(mode.information[in_use], -hessian[in_use])).real
    np.testing.assert_allclose(ratios, 1, atol=0.2)


def test_the_prior_of_the_cuts_is_that_of_its_draws():
    prior = FamilyParameters(Columns(np.array([ORDINAL]), np.array([[0.0, 1, 2]])))
    points = np.linspace(-14, 14, 280)
    grid = np.stack(np.meshgrid(points, points + 0.05, [FAR]), -1).reshape(-1, 1, 3)
    mass = np.exp(jax.jit(prior.log_prob)(grid)) * (points[1] - points[0]) ** 2
    assert mass.sum() == pytest.approx(1, abs=0.01)
    drawn = np.asarray(prior.sample(keys(1)[0], (5000,)))[:, 0, :2]
    assert np.abs(z_score(drawn, mass @ grid[:, 0, :2])).max() < Z_LIMIT


@pytest.mark.parametrize(("low", "high"), [(-1, 0.5), (3, FAR), (-FAR, -20)])
def test_truncated_normals(low, high):
    bounds = jnp.array([low, high], float)
    drawn = np.asarray(truncated_normal((jnp.arange(4000) + 0.5) / 4000, *bounds), float)
    exact = stats.truncnorm(low, high)
    assert (drawn.mean(), drawn.std()) == pytest.approx((exact.mean(), exact.std()), rel=0.01)


def mixed_draw():
    """A category acts on a censored value, and that on a rating and on a second category."""
    weights, effects, odds = np.zeros((4, 4)), np.zeros((4, 4, 3)), np.zeros((2, 3, 17))
    weights[1, 2:], effects[0, 1], odds[1, :, 2] = [0.8, 1], [-0.5, 0.7, 0], [1, -1, 0]
    return {
        "weights": weights,
        "level_effects": effects,
        "odds": odds,
        "intercept": np.array([0, 0.1, 0.2, 0]),
        "noise_variance": np.array([1, 0.64, 1, 1]),
        "source_shape": np.zeros(4, int),
        "family": np.array([CATEGORICAL, 0, ORDINAL, CATEGORICAL]),
        "levels": np.array([[0, 1, 2], [np.nan] * 3, [-1, 0, 1.5], [0, 1, 2]]),
        "family_parameters": np.array([[0.3, 0, -0.2], [FAR] * 3, [-0.5, 0.8, FAR], [0, 0, 0]]),
        "limits": np.array([[np.nan, -0.3, np.nan, np.nan], [np.nan] * 4]),
    }


def test_a_rows_missing_and_censored_cells_are_integrated_out():
    @jax.jit
    def estimates(draw, x):
        options = jnp.zeros(4, bool), Laplace(), 3, 32
        return jax.vmap(lambda key: dag_row.estimate(key, draw, x, *options))(keys(300))

    value = np.linspace(-12, -0.3, 20_001)
    noise = stats.laplace(0.1 + np.array([[-0.5], [0.7], [0]]), 0.8 / 2**0.5)
    mass = special.softmax([0.3, 0, -0.2])[:, None] * noise.pdf(value) * (value[1] - value[0])
    mass *= special.softmax([value, -value, 0 * value], 0)[1]
    rating = np.diff(special.ndtr([0.8, -0.5] - 0.2 * np.ones(2) - 0.8 * value[:, None]))[:, 0]
    for cell, exact in ((0.0, mass * -rating), (np.nan, mass)):
        found = jax.device_get(estimates(mixed_draw(), np.array([np.nan, -0.3, cell, 1])))
        weight = np.exp(found.log_density)
        assert abs(z_score(weight, exact.sum())) < Z_LIMIT
        assert abs(z_score(weight * (found.sample[:, 0] == 0), exact[0].sum())) < Z_LIMIT
        assert set(found.sample[:, 2]) <= {-1, 0, 1.5}


@pytest.mark.parametrize(
    ("kinds", "levels", "message"),
    [
        (None, np.zeros((2, 2)), "without kinds"),
        (("rating", "count"), None, "give one of"),
        (("count", "continuous"), None, "holds 0.5"),
        (("categorical", "continuous"), None, "code its levels"),
        (("binary", "continuous"), np.array([[1, 0], [0, 1]]), "rising"),
    ],
)
def test_a_models_kinds_are_checked(kinds, levels, message):
    with pytest.raises(ValueError, match=message):
        checked_columns(kinds, levels, np.array([[0.5, 1], [1, 2]]), 2)


def test_a_models_limits_are_checked():
    columns = checked_columns(("binary", "continuous"), None, np.eye(2), 2)
    for limits, message in ([[0, 1]], "shape"), ([[np.nan, 2], [1, 1]], "not below"):
        with pytest.raises(ValueError, match=message):
            checked_limits(limits, columns, 2)
    with pytest.raises(ValueError, match="discrete"):
        checked_limits([[0, 0], [1, 1]], columns, 2)
