"""Factors over time with subjects and groups, and rows given earlier ones, on made-up draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from test_matern import covariance

from slimjax._core.families.columns import Columns, padded
from slimjax._core.families.family import FAR
from slimjax._core.sources import Laplace
from slimjax._data.preparation import prepare_table
from slimjax._factor.results.filtering import densities_ahead
from slimjax._factor.results.series import SeriesFit
from slimjax._factor.time import length_scale

GENERATOR = np.random.default_rng(0)
TABLE = pd.DataFrame(GENERATOR.normal(size=(18, 3)) * [1, 10, 0.1], columns=list("abc")).assign(
    who=["ann", "bo"] * 8 + ["cy"] * 2,
    day=[0, 1, 1, 2, 3, 2, 4, 5, 5, 6, 9, 8, 6, 7, 7, 20, 3, 4],
    diet=list("ppqqqpppqqpqpqpqpq"),
)
TABLE.loc[[2, 12], "b"] = TABLE.loc[11, ["a", "c"]] = np.nan
FITTED, NEW = TABLE[:10], TABLE[10:]
DRAW = {
    "loadings": np.array([[1, 0, 0.2], [-0.7, 0, 0.5], [0, 0, 1]]),
    "intercept": np.array([0.1, -0.2, 0.3]),
    "noise_variance": np.array([0.2, 0.4, 0.1]),
    "factor_variance": np.array([1.5, 1, 0.6]),
    "roughness": np.array([0.05, 1, 0.3]),
    "factors": GENERATOR.normal(size=(10, 3)),
    "factor_mean": np.zeros(3),
    "factor_spread": np.ones(3),
    "group_levels": GENERATOR.normal(size=(2, 3)),
    "subject_levels": GENERATOR.normal(size=(2, 3)),
    "subject_variance": np.array([0.5, 1, 2]),
    "subject_directions": np.array([[1], [0.5], [-1]]),
}


@pytest.fixture(scope="module")
def model():
    table = prepare_table(FITTED, time="day", groups="diet", subject="who")
    draws = {name: np.broadcast_to(own, (2, 4, *own.shape)) for name, own in DRAW.items()}
    return SeriesFit(table, draws, Laplace())


def joint_density(rows, table):
    """Of one subject's cells, from their dense covariance."""
    if rows.empty:
        return 0
    steps, who = table.clock.steps(rows["day"]), rows["who"].iloc[0]
    mean = DRAW["intercept"] + DRAW["group_levels"][1 * (rows["diet"] == "q")]
    total = np.kron(np.eye(len(rows)), np.diag(DRAW["noise_variance"]))
    for effects, variance, roughness in zip(
        DRAW["loadings"].T, DRAW["factor_variance"], DRAW["roughness"], strict=True
    ):
        paths = variance * covariance(steps, length_scale(roughness))
        total += np.kron(paths, np.outer(effects, effects))
    if who == "cy":
        directions = DRAW["subject_directions"]
        levels = directions @ directions.T + np.diag(DRAW["subject_variance"])
        total += np.kron(np.ones((len(rows),) * 2), levels)
    else:
        mean = mean + DRAW["subject_levels"][["ann", "bo"].index(who)]
    cells, scale = rows[list("abc")].to_numpy().ravel(), np.tile(table.scale, len(rows))
    errors, seen = (cells - (table.centre + table.scale * mean).ravel()) / scale, ~np.isnan(cells)
    normal = stats.multivariate_normal(cov=total[np.ix_(seen, seen)])
    return normal.logpdf(errors[seen]) - np.log(scale[seen]).sum()


@pytest.mark.filterwarnings("ignore:.*'cy'")
def test_each_row_is_scored_given_the_earlier_rows_of_its_subject(model):
    table = model._table
    found = model.log_density(NEW)
    for (_, row), density in zip(NEW.iterrows(), found, strict=True):
        own = TABLE[TABLE["who"] == row["who"]]
        before, with_it = own[own["day"] < row["day"]], own[own["day"] <= row["day"]]
        exact = joint_density(with_it, table) - joint_density(before, table)
        assert density == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize(("rating", "count"), [(1, 0), (2, 3), (4, 80)])
def test_a_discrete_cell_has_its_probability_and_passes_on_its_moments(rating, count):
    draw = Columns(np.array([1, 2, 0]), padded([[1, 2, 4], [0, 1], []]))._asdict() | {
        "loadings": np.array([[1.2], [1.5], [1]]),
        "intercept": np.array([0.2, -0.3, 0]),
        "noise_variance": np.array([1, 1, 0.5]),
        "family_parameters": np.array([[-0.6, 0.9, FAR], [1, -0.5, FAR], [FAR] * 3]),
        "factor_variance": np.ones(1),
        "roughness": np.ones(1),
    }
    # Two subjects, each with a discrete cell and then a continuous one at the same time.
    x = np.full((4, 3), np.nan)
    x[0, 0], x[2, 1], x[1::2, 2] = rating, count, 0.4
    draws, gaps = {name: own[None] for name, own in draw.items()}, np.array([np.inf, 0] * 2)
    found = densities_ahead(draws, x, gaps, {}, np.zeros(4, bool)).reshape(2, 2)

    grid, cuts = np.linspace(-9, 9, 1801), np.array([-np.inf, -0.6, 0.9, np.inf])[:, None]
    ratings = np.diff(special.ndtr(cuts - 0.2 - 1.2 * grid), axis=0)
    size, rate = np.exp(2 - 0.5 * 2 / 3), np.exp(1 + (1.5 * grid - 0.3) / 2)
    cells = ratings[[1, 2, 4].index(rating)], stats.nbinom(size, size / (size + rate)).pmf(count)
    for likelihood, own in zip(cells, found, strict=True):
        mass = 0.01 * stats.norm.pdf(grid) * likelihood
        mean, variance = np.average(grid, weights=mass), np.cov(grid, aweights=mass, ddof=0)
        exact = np.log(mass.sum()), stats.norm(mean, (variance + 0.5) ** 0.5).logpdf(0.4)
        np.testing.assert_allclose(own, exact, atol=5e-3)


def test_a_prediction_follows_its_subjects_path_and_levels(model):
    table = model._table
    for row, subject in ((6, 0), (7, 1)):
        levels = DRAW["intercept"] + DRAW["group_levels"][0] + DRAW["subject_levels"][subject]
        exact = [levels + DRAW["loadings"] @ DRAW["factors"][row], levels]
        own = FITTED.loc[row]
        found = model.predict([own["day"], 900], group="p", subject=own["who"])
        # Noise for a path is too rough to be followed exactly.
        np.testing.assert_allclose((found - table.centre) / table.scale, exact, atol=0.3)
    filled = DRAW["intercept"] + DRAW["group_levels"][1] + DRAW["subject_levels"][0]
    filled = table.centre + table.scale * (filled + DRAW["loadings"] @ DRAW["factors"][2])
    assert model.impute().loc[2, "b"] == pytest.approx(filled[1], rel=1e-4)


def test_a_figure_shows_one_subjects_period(model):
    days = model.plot_factors("bo").axes[0].lines[0].get_xdata()
    np.testing.assert_allclose([min(days), max(days)], [1, 6])


def test_what_a_series_cannot_answer_is_named(model):
    with pytest.raises(ValueError, match="subject="):
        model.predict([3])
    with pytest.raises(ValueError, match="'ann'"):
        model.predict([3], subject="dee")
    with pytest.raises(ValueError, match="active in every group"):
        _ = model.factor_activity
