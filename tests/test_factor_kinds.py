"""Factor models of discrete and censored columns, and with correlated factors."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import with_gaps
from oracle import Z_LIMIT, keys, z_score
from scipy import special, stats

import slimjax
from slimjax._core.families.columns import Columns, padded
from slimjax._core.families.family import FAR
from slimjax._core.sources import Laplace
from slimjax._factor.predictive import factor_row
from slimjax._factor.responses import Responses
from slimjax._factor.results.forecasts import FactorNormals, drawn_rows, rows_given_normals
from slimjax._numerics.polya_gamma import polya_gamma

NAN = np.nan
# An ordinal column, a count, three categories, a censored column and a continuous one.
COLUMNS = Columns(np.array([1, 2, 3, 0, 0]), padded([[1, 2, 4], [0, 1], [0, 1, 2], [], []]))
COVARIANCE = np.array([[1.5, 0.6, 0.7], [0.6, 1, -0.2], [0.7, -0.2, 2]])
DRAW = COLUMNS._asdict() | {
    "limits": np.array([[NAN, NAN, NAN, -0.5, NAN], [NAN, NAN, NAN, 1, NAN]]),
    "loadings": np.array([[1.2, 1, 0, 1.4, 0, 0.5], [0] * 6, [0, 0.6, -1, 0.3, 0.6, 0]]).T,
    "intercept": np.array([0.2, -0.3, 0.1, 0.4, 0.3, -1]),
    "noise_variance": np.array([1, 1, 1, 1, 0.3, 0.5]),
    "family_parameters": np.array(
        [[-0.6, 0.9, FAR], [1, -0.5, FAR], [0.5, FAR, FAR], [-0.2, FAR, FAR], *[[FAR] * 3] * 2]
    ),
    "factor_precision": np.linalg.inv(COVARIANCE),
}
ROWS = np.array([[1, 0, 0, -0.5, -2], [4, 60, 2, 1, 0.5], [2, 3, 1, 0.2, NAN], [NAN] * 4 + [0.0]])
GRID = np.array(list(itertools.product(np.linspace(-8, 8, 161), [0], np.linspace(-8, 8, 161))))


def by_quadrature(row, prior):
    """The row's density, and its factors' and its first two cells' means, written with SciPy."""
    rating, count, first, second, level, plain = (DRAW["intercept"] + GRID @ DRAW["loadings"].T).T
    ratings = np.diff(
        special.ndtr(np.array([-np.inf, -0.6, 0.9, np.inf])[:, None] - rating), axis=0
    )
    size, rate = np.exp(2 - 0.5 * 2 / 3), np.exp(1 + count / 2)
    first, second = special.ndtr(first - 0.5), special.ndtr(second + 0.2)
    level = stats.norm(level, 0.3**0.5)
    cells = [
        lambda x: ratings[[1, 2, 4].index(x)],
        stats.nbinom(size, size / (size + rate)).pmf,
        lambda x: [first, (1 - first) * second, (1 - first) * (1 - second)][int(x)],
        lambda x: level.cdf(x) if x <= -0.5 else level.sf(x) if x >= 1 else level.pdf(x),
        stats.norm(plain, 0.5**0.5).pdf,
    ]
    terms = [cell(x) for cell, x in zip(cells, row, strict=True) if not np.isnan(x)]
    mass = prior.pdf(GRID[:, ::2]) * np.prod(terms, 0) * 0.01
    means = np.where(
        np.isnan(row[:2]), [[1, 2, 4] @ ratings @ mass, rate @ mass] / mass.sum(), row[:2]
    )
    return np.log(mass.sum()), mass @ GRID[:, ::2] / mass.sum(), means


def assert_matches_quadrature(log_density, factors, means, prior):
    for number, row in enumerate(ROWS):
        exact = by_quadrature(row, prior)
        assert log_density[number] == pytest.approx(exact[0], abs=0.03)
        np.testing.assert_allclose(factors[number, ::2], exact[1], atol=0.06)
        np.testing.assert_allclose(means[number, :2], exact[2], rtol=0.05)


def log_mean(log_densities):
    return special.logsumexp(log_densities, 0) - np.log(len(log_densities))


def test_the_row_model_agrees_with_quadrature():
    def estimate(draw, key, row):
        return factor_row.estimate(key, draw, row, row > np.inf, Laplace(), 0, 32)

    every = jax.jit(jax.vmap(jax.vmap(estimate, (None, None, 0)), (None, 0, None)))
    rows = jax.tree.map(np.asarray, every(DRAW, keys(600), ROWS))
    prior = stats.multivariate_normal([0, 0], COVARIANCE[::2, ::2])
    assert_matches_quadrature(
        log_mean(rows.log_density), rows.factors.mean(0), rows.mean.mean(0), prior
    )
    assert rows.log_density.std(0).max() < 0.15
    rating, count, category, level, _ = rows.sample[:, -1].T
    assert (set(rating), set(category)) == ({1, 2, 4}, {0, 1, 2})
    assert (count == count.round().clip(0)).all()
    assert (level.min(), level.max()) == (-0.5, 1)


def test_rows_and_forecasts_of_a_series_agree_with_quadrature():
    draws = {name: np.broadcast_to(own, (2000, *own.shape)) for name, own in DRAW.items()}
    normals = FactorNormals(np.full((2000, 4, 3), 0.4), np.full((2000, 4, 3), 0.8))
    prior = stats.multivariate_normal([0.4, 0.4], 0.8)
    (log_density,) = rows_given_normals(draws, normals, ROWS, "log_density")
    exact = [by_quadrature(row, prior)[0] for row in ROWS]
    np.testing.assert_allclose(log_mean(log_density), exact, atol=0.02)
    ((expected, new),) = drawn_rows(draws, normals)
    assert (
        np.abs(z_score(expected[:, 0, :2], by_quadrature(np.full(5, NAN), prior)[2])).max()
        < Z_LIMIT
    )
    assert np.abs(z_score((new - expected).reshape(-1, 5), 0)).max() < Z_LIMIT


def test_contrasts_and_categories_are_one_another_s_inverse():
    responses = Responses.of_draw(DRAW)
    cells = responses.cells(ROWS[:3].T)
    np.testing.assert_array_equal(cells[2:4], [[1, 0, 0], [NAN, 0, 1]])
    values = responses.values(np.nan_to_num(cells), 5)
    np.testing.assert_allclose(values, np.nan_to_num(ROWS[:3].T), rtol=1e-6)


def test_polya_gamma_draws_have_the_right_laplace_transform():
    shape, tilt = np.array([0.3, 1, 1, 7.5, 200]), np.array([2, 0, -0.4, 6, 3])
    copies = (np.tile(own, (40_000, 1)) for own in (shape, tilt))
    draws = np.asarray(jax.jit(polya_gamma)(keys(1)[0], *copies), float)
    for rate in (2 / shape, 15 / shape):
        exact = (np.cosh(tilt / 2) / np.cosh(np.sqrt(tilt**2 / 4 + rate / 2))) ** shape
        assert np.abs(z_score(np.exp(-rate * draws), exact)).max() < Z_LIMIT


def survey(num_rows=400):
    """Two traits that correlate at 0.5, each with four columns."""
    generator = np.random.default_rng(0)
    traits = generator.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], num_rows)
    latent = (0.8 * traits.repeat(4, axis=1) + 0.6 * generator.normal(size=(num_rows, 8))).T
    others = generator.choice(["green", "red"], num_rows)
    return pd.DataFrame(
        {
            "rating": np.digitize(latent[0], [-1, 0, 1.2]) + 1.0,
            "agrees": 1.0 * (latent[1] > 0.3),
            "visits": generator.poisson(generator.gamma(4, np.exp(1 + 0.7 * traits[:, 0]) / 4)),
            "score": 10 * latent[3],
            "level": latent[4].clip(0),
            "colour": np.where(latent[5] > 0.4, "blue", others),
            "reversed": np.digitize(-latent[6], [-1, 0, 1]) + 1.0,
            "size": latent[7],
        }
    )


DATA = with_gaps(survey(), 0.03)
KINDS = dict.fromkeys(["rating", "reversed"], "ordinal") | {"agrees": "binary", "visits": "count"}


@pytest.fixture(scope="module")
def model():
    options = {"kinds": KINDS | {"colour": "categorical"}, "limits": {"level": (0, None)}}
    return slimjax.fit_factors(DATA, correlated=True, num_chains=2, num_samples=100, **options)


def test_columns_of_every_kind_fall_into_their_blocks(model):
    shares = model.variance_explained
    assert list(shares.index) == list(model.loadings.index) == list(DATA)
    main = shares.to_numpy().argmax(1)
    assert shares.shape[1] == 2
    assert (main == main[0]).tolist() == [True] * 4 + [False] * 4
    np.testing.assert_allclose(shares.sum(axis=1).drop("visits"), 0.64, atol=0.15)
    assert model.loadings.loc["reversed"] @ model.loadings.loc["size"] < 0
    assert model.loadings.loc["score"].abs().max() == pytest.approx(8, abs=1)
    assert abs(model.factor_correlations.iloc[0, 1]) == pytest.approx(0.5, abs=0.15)
    assert "Correlations: factor_1 with factor_2" in model.summary()


def test_arviz_gets_the_cut_points_and_the_dispersion(model):
    posterior = model.to_arviz(log_likelihood=False)["posterior"].median(["chain", "draw"])
    cuts = posterior["cut_points"].to_series()
    np.testing.assert_allclose(cuts[:4], [-1, 0, 1.2, 0.3], atol=0.2)
    assert list(cuts.index[2:4]) == ["rating: 3 | 4", "agrees: 0 | 1"]
    assert posterior["dispersion"].sel(count_column="visits") == pytest.approx(0.25, abs=0.12)
    assert list(posterior["level"].to_numpy()) == ["colour = blue", "colour = green"]
    assert posterior["factor_correlations"].dims == ("factor", "other_factor")


def test_the_plot_has_blocks_communalities_and_correlations(model):
    loadings, _, correlations, communalities = model.plot().axes
    names = [label.get_text() for label in loadings.get_yticklabels()]
    assert {"rating", "agrees", "visits", "score"} in ({*names[:4]}, {*names[4:8]})
    assert f"{model.variance_explained.loc['score'].sum():.2f}" in [
        text.get_text() for text in communalities.texts
    ]
    assert correlations.texts[1].get_text() == f"{model.factor_correlations.iloc[0, 1]:.2f}"


def test_imputed_cells_are_possible_and_a_loaded_fit_answers_as_before(model, tmp_path):
    model.save(tmp_path / "fit.nc")
    loaded = slimjax.load(tmp_path / "fit.nc")
    assert loaded.summary() == model.summary()
    pd.testing.assert_frame_equal(loaded.variance_explained, model.variance_explained)
    filled = loaded.impute()
    assert set(filled["colour"]) == {"blue", "green", "red"}
    assert set(filled["rating"]) == {1, 2, 3, 4}
    assert filled["level"].min() == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"correlated": "yes"}, "True or False"),
        ({"correlated": True, "sources": "laplace"}, "Leave out sources"),
        ({"correlated": True, "time": np.arange(400)}, "over time are independent"),
    ],
)
def test_what_correlated_factors_cannot_do_is_refused(no_sampling, options, words):
    with pytest.raises(ValueError, match=words):
        slimjax.fit_factors(survey()[["score", "size"]], **options)


def test_correlated_ratings_get_a_hint_that_names_the_option(no_sampling):
    generator = np.random.default_rng(1)
    traits = generator.multivariate_normal(np.zeros(3), 0.5 + np.eye(3) / 2, 600)
    latent = 0.7 * traits.repeat(4, axis=1) + 0.7 * generator.normal(size=(600, 12))
    ratings = np.digitize(latent + generator.uniform(-0.7, 0.7, 12), [-1.2, -0.4, 0.4, 1.2])
    with pytest.warns(slimjax.DataWarning) as caught, pytest.raises(AssertionError, match="began"):
        slimjax.fit_factors(ratings)
    assert any("correlated=True" in str(warning.message) for warning in caught)
