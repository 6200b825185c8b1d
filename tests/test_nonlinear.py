"""Curved links: their basis against the exact Gaussian process, and `fit_dag(nonlinear=True)`."""

import io

import numpy as np
import pandas as pd
import pytest
from conftest import QUICK, assert_survives_saving, edge_set, with_gaps
from scipy import stats

import slimjax
from slimjax._core.shapes import dictionary
from slimjax._dag.terms import basis as _curves

EDGES = {("x1", "x2"), ("x1", "x3"), ("x2", "x4"), ("x3", "x4")}


def papers_example(seed=0, num_rows=100):
    x1, *noise = np.random.default_rng(seed).laplace(0, 0.5**0.5, (4, num_rows))
    x2, x3 = x1**2 + noise[0], 4 * np.abs(x1) ** 0.5 + noise[1]
    x4 = 2 * np.sin(x2) + 2 * np.sin(x3) + noise[2]
    return pd.DataFrame({"x4": x4, "x2": x2, "x1": x1, "x3": x3})


@pytest.fixture(scope="module")
def dag():
    return slimjax.fit_dag(papers_example(), nonlinear=True, **QUICK)


# At the shortest length scale the basis leaves out a fortieth of the variance.
@pytest.mark.parametrize(("kind", "tolerance"), [(3, 0.05), (4, 0.02), (5, 0.02)])
def test_the_basis_regresses_like_the_exact_process(kind, tolerance):
    generator = np.random.default_rng(0)
    x = generator.normal(size=40)
    y = np.sin(1.5 * x) + 0.3 * generator.normal(size=40)
    distance = 5**0.5 * np.abs(np.subtract.outer(*[_curves.squeezed(x)] * 2))
    distance /= _curves.LENGTH_SCALES[kind]
    exact = (1 + distance + distance**2 / 3) * np.exp(-distance) + 0.5 * np.outer(x, x)
    basis = _curves.features(x)
    reduced = basis.T * _curves.feature_variances()[kind] @ basis

    def regression(kernel):
        total = kernel + 0.09 * np.eye(40)
        gain = kernel @ np.linalg.inv(total)
        spread = np.diag(kernel - gain @ kernel) ** 0.5
        return np.array([gain @ y, spread]), stats.multivariate_normal(cov=total).logpdf(y)

    (moments, evidence), (exact_moments, exact_evidence) = map(regression, (reduced, exact))
    assert np.abs(moments - exact_moments).mean(1).max() < tolerance
    assert evidence == pytest.approx(exact_evidence, abs=1.0)


def test_slopes_are_the_features_derivatives():
    x = np.array([-30, -2, 0.1, 5])
    numeric = (_curves.features(x + 1e-6) - _curves.features(x - 1e-6)) / 2e-6
    np.testing.assert_allclose(_curves.feature_slopes(x), numeric, atol=1e-6)


def test_the_papers_example_has_no_errors(dag):
    assert edge_set(dag) == EDGES
    assert (dag.order[0], dag.order[-1]) == ("x1", "x4")
    assert "Curved" in dag.summary()
    posterior = dag.to_arviz()["posterior"]
    assert posterior["curved"].sel(source="x1", target="x2").mean() > 0.99
    assert posterior["length_scale"].dims == ("chain", "draw", "source", "target")


@pytest.mark.long
def test_an_edge_function_follows_the_true_one():
    # A short run's Monte Carlo error, 0.02 here, is more than the posterior's room under the bound.
    dag = slimjax.fit_dag(papers_example(), nonlinear=True, num_samples=4000)
    x1, function = papers_example()["x1"], dag.edge_function("x1", "x2")
    assert list(function) == ["x", "median", "lower", "upper"]
    assert (function["x"].min(), function["x"].max()) == (x1.min(), x1.max())
    truth = function["x"] ** 2 - (x1**2).mean()
    assert (function["median"] - truth)[function["x"].abs() < 2].abs().max() < 0.6
    assert not dag.edge_function("x4", "x1")["median"].any()
    with pytest.raises(ValueError, match="'x9'"):
        dag.edge_function("x9", "x1")


@pytest.mark.long
def test_bands_cover_the_true_function():
    """A band's points miss together, so coverage needs several tables."""
    covered = []
    for data in map(papers_example, range(4)):
        function = slimjax.fit_dag(data, nonlinear=True, **QUICK).edge_function("x1", "x2")
        truth = function["x"] ** 2 - (data["x1"] ** 2).mean()
        covered.append(truth.between(function["lower"], function["upper"]))
    assert np.mean(covered) > 0.9


def test_weights_and_total_effects_are_mean_slopes(dag):
    data, totals = papers_example(), dag.total_effects().set_index(["source", "target"])
    assert dag.weights.loc["x3", "x4"] == pytest.approx(2 * np.cos(data["x3"]).mean(), abs=0.3)
    assert totals.loc[("x3", "x4"), "weight"] == pytest.approx(
        dag.weights.loc["x3", "x4"], abs=0.05
    )
    assert totals.loc[("x1", "x4"), "probability"] > 0.95


def test_interventions_pass_through_the_curves(dag):
    rows = dag.simulate(1000, do={"x1": 2.0}).median()
    assert (rows["x2"], rows["x3"]) == pytest.approx((4, 4 * 2**0.5), abs=0.8)
    rows = dag.simulate(1000, do={"x2": np.pi / 2, "x3": np.pi / 2})
    assert rows["x4"].median() == pytest.approx(4, abs=1)


def test_new_rows_get_near_the_true_density_and_far_ones_stay_sane(dag):
    true = -4 * np.log(2**0.5 * np.e)
    assert true - 1 < dag.log_density(papers_example(1, 300)).median() < true + 0.6
    far = [dag.simulate(200, do={"x1": value})["x2"].median() for value in (50.0, 100.0, 150.0)]
    assert far[2] - far[1] == pytest.approx(far[1] - far[0], abs=0.1 * abs(far[1]) + 5)
    assert np.isfinite(dag.log_density(papers_example()[:3].assign(x1=1e4))).all()


def test_a_straight_link_stays_straight_beside_a_curved_one():
    a, b, c, d = np.random.default_rng(2).laplace(size=(4, 100))
    data = pd.DataFrame({"a": a, "$b^$": 2 * a + b, "c": 6 * np.cos(a) + c, "d": d})
    dag = slimjax.fit_dag(data, nonlinear=True, forbidden=[("c", "a")], **QUICK)
    assert edge_set(dag) == {("a", "$b^$"), ("a", "c")}
    assert "(see edge_function): a -> c." in dag.summary()
    assert dag.weights.loc["a", "$b^$"] == pytest.approx(2, abs=0.2)
    assert dag.edge_probabilities.loc["c", "a"] == 0
    figure = dag.plot_edge_functions()
    figure.savefig(io.BytesIO())
    assert {axes.get_ylabel() for axes in figure.axes} == {"effect on $b^$", "effect on c"}


@pytest.mark.long
def test_every_allowed_order_is_ranked_and_gaps_are_filled():
    full = papers_example(num_rows=150).drop(columns="x4")
    data = with_gaps(full, 0.08)
    dag = slimjax.fit_dag(
        data, nonlinear=True, order_search="exhaustive", tiers=[["x2"], ["x3"]], **QUICK
    )
    orders = dag.orders()
    assert orders["order"].tolist()[0] == ("x1", "x2", "x3")
    assert len(orders) == 3
    assert orders["score"].is_monotonic_decreasing
    assert edge_set(dag) == {("x1", "x2"), ("x1", "x3")}
    alone = data["x3"].isna() & data["x1"].notna()
    assert (dag.impute() - full)["x3"][alone].std() < 1.5


def test_the_exhaustive_search_has_a_limit(no_sampling):
    with pytest.raises(slimjax.DataError, match="5 at most"):
        slimjax.fit_dag(np.random.default_rng(0).normal(size=(50, 6)), order_search="exhaustive")


@pytest.mark.long
def test_after_an_alarm_the_resamples_have_no_skewed_noise():
    noise = np.random.default_rng(0).exponential(size=(4, 100))
    drift = np.sin(np.arange(100) / 8)
    data = pd.DataFrame({"a": drift + 0.2 * noise[0], "b": noise[1], "c": noise[2], "d": noise[3]})
    with pytest.warns(slimjax.DataWarning, match="drift"):
        dag = slimjax.fit_dag(data, nonlinear=True, bagging=True, **QUICK)
    assert "with symmetric noise" in dag.summary()
    shapes = np.unique(dag._draws["source_shape"])
    assert len(shapes) > 1
    assert (dictionary().mirror_images[shapes] == shapes).all()


def test_a_loaded_fit_answers_as_before(dag, tmp_path):
    assert_survives_saving(dag, tmp_path)
