"""Groups in a factor model, through `fit_factors` and `models.factor`."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import QUICK, assert_survives_saving, with_gaps
from numpyro.infer import log_likelihood
from oracle import PRIOR, prior_draw
from scipy import stats

import slimjax
from slimjax import models
from slimjax._data.preparation import prepare_table
from slimjax._factor.within import scaled_within

SITES = ["north", "$a_$ & <b>", "south", "west"]
UNITS = np.array([1, 1, 100, 1, 0.01, 1])
LOADINGS = np.array([[1, -1, 0.9, 0, 0, 0], [0, 0, 0, 0.8, 0.8, -0.7]]).T
ACTIVE = np.array([[1, 1], [1, 0], [1, 1], [1, 0]])
# The sites shift all columns together, by far more than the factors do.
LEVELS = 6 * np.array([[0], [1], [-1], [2]]) + np.random.default_rng(5).normal(size=(4, 6))


def measured(num_rows, seed):
    generator, site = np.random.default_rng(seed), np.arange(num_rows) % 4
    factors = (generator.exponential(size=(num_rows, 2)) - 1) * ACTIVE[site]
    values = LEVELS[site] + factors @ LOADINGS.T + 0.3 * generator.normal(size=(num_rows, 6))
    frame = pd.DataFrame(values * UNITS, columns=list("abcdef"))
    return frame.assign(site=np.array(SITES)[site]), factors


FULL, FACTORS = measured(240, 0)
DATA = with_gaps(FULL.drop(columns="site"), 0.08).assign(site=FULL["site"])


@pytest.fixture(scope="module")
def model():
    return slimjax.fit_factors(DATA, 3, groups="site", **QUICK)


def test_groups_have_their_own_levels_and_active_factors_and_make_no_factor(model):
    np.testing.assert_array_equal(model.loadings != 0, LOADINGS != 0)
    assert list(model.factor_activity.index) == list(model.group_levels.index) == SITES
    np.testing.assert_allclose(model.factor_activity, ACTIVE, atol=0.05)
    # A mean of 60 rows has a standard error of 0.13.
    np.testing.assert_allclose(model.group_levels / UNITS, LEVELS, atol=0.3)
    assert model.variance_explained.sum(axis=1).between(0.6, 1.05).all()
    assert f"factor_2 is active only in {SITES[0]}, {SITES[2]}." in model.summary()


def test_cells_and_scores_are_those_of_each_rows_group(model):
    gaps = DATA.isna().to_numpy()[:, :6]
    errors = (model.impute()[list("abcdef")] - FULL[list("abcdef")]) / UNITS
    assert errors.to_numpy()[gaps].std() < 0.45
    scores = model.factors.to_numpy()
    assert np.abs(np.diag(np.corrcoef(scores.T, FACTORS.T), 2)).min() > 0.95
    assert np.abs(scores[1::2, 1]).max() < 0.05


def test_a_row_of_an_unknown_group_is_averaged_over_the_groups(model):
    new = measured(240, 1)[0]
    known, scores = model.log_density(new), model.transform(new)
    assert known.mean() > model.log_density(new.assign(site="north")).mean() + 20
    with pytest.warns(slimjax.DataWarning, match="averaged"):
        unknown = model.log_density(new.drop(columns="site"))
    assert (known - unknown).mean() == pytest.approx(np.log(4), abs=0.05)
    with pytest.warns(slimjax.DataWarning, match="averaged"):
        assert (model.transform(new.drop(columns="site")) - scores).std().max() < 0.06


def test_groups_reach_arviz_the_figure_and_a_saved_file(model, tmp_path):
    posterior = model.to_arviz(log_likelihood=False)["posterior"]
    assert posterior["active"].dims == ("chain", "draw", "group", "factor")
    np.testing.assert_allclose(
        posterior["group_levels"].mean(["chain", "draw"]), model.group_levels
    )
    figure = model.plot_groups()
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == SITES
    assert figure._repr_png_()
    loaded = assert_survives_saving(model, tmp_path)
    pd.testing.assert_frame_equal(loaded.factor_activity, model.factor_activity)
    pd.testing.assert_frame_equal(loaded.group_levels, model.group_levels)


@pytest.mark.filterwarnings("ignore::slimjax.DataWarning")
def test_a_column_that_is_constant_within_groups_keeps_a_scale():
    table = prepare_table(FULL.assign(dose=LEVELS[np.arange(240) % 4, 0]), groups="site")
    within = scaled_within(table).scale
    np.testing.assert_allclose(within[:6], FULL.groupby("site").var().mean() ** 0.5)
    assert (within >= 0.01 * table.scale).all()


@pytest.mark.long
def test_numpyro_scores_stored_draws_by_each_rows_group():
    groups = np.array([0, 1, 1, 0])
    model = partial(models.factor, num_factors=2, correlated=True, groups=groups, prior=PRIOR)
    z, x = jax.jit(partial(prior_draw, model=model, shape=(4, 3)))(jax.random.key(0))
    del z["factors"]
    z |= {"active": np.array([[1, 0], [1, 1]]), "loadings": LOADINGS[1:4]}
    z["group_levels"] = LEVELS[:2, :3] / 4
    found = jax.jit(lambda: log_likelihood(model, z, x, batch_ndims=0)["x"])()
    for row, group in enumerate(groups):
        loadings = z["loadings"] * z["active"][group]
        covariance = loadings @ np.linalg.inv(z["factor_precision"]) @ loadings.T
        mean = z["intercept"] + z["group_levels"][group]
        exact = stats.multivariate_normal(mean, covariance + np.diag(z["noise_variance"]))
        assert found[row] == pytest.approx(exact.logpdf(x[row]), abs=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [0, 1]}, "each of the 3 rows"),
        ({"groups": ["a", "b", "a"]}, "whole number"),
        ({"groups": [0, -1, 1]}, "from 0 to 1"),
        ({"groups": [0, 2, 1], "num_groups": 2}, "from 0 to 1"),
        ({"subject": [0, 0, 1]}, "needs time"),
    ],
)
def test_the_model_names_bad_groups(options, message):
    with pytest.raises(ValueError, match=message):
        models.factor(np.eye(3), **options)


def test_subjects_without_times_are_refused(no_sampling):
    with pytest.raises(ValueError, match="needs time"):
        slimjax.fit_factors(DATA, subject="site")
