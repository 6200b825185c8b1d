"""Lagged edges, forecasts and impulse responses, from made-up draws whose answers are known."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from made_up import Blank, lagged_dag, noise_table
from scipy import stats

from slimjax._dag.terms.basis import feature_slopes, features
from slimjax._dag.transform import Transforms

DATA, ROWS, Z = noise_table("abc"), np.arange(60), stats.norm.ppf(0.95)


def test_lagged_edges_stand_apart_from_instant_ones(tmp_path):
    blank = lagged_dag()
    blank.table.scale[2] = 10
    dag = blank.fit()
    found = dag.lagged_edges()[["source", "target", "lag", "probability", "weight"]]
    assert found.to_numpy().tolist() == [["a", "a", 1, 1, 0.5], ["b", "c", 2, 0.8, -10]]
    assert dag.edges()[["source", "target"]].to_numpy().tolist() == [["a", "b"]]
    np.testing.assert_allclose(dag.any_lag_probabilities, [[1, 1, 0], [0, 0, 0.8], [0, 0, 0]])
    assert "1 lagged edge between variables, and 1 variable with" in dag.summary()
    assert dag.effect("a", "c")["probability"] == 0
    weights = dag.to_arviz(log_likelihood=False)["posterior"]["lagged_weights"]
    assert weights.sel(lag=2, source="b", target="c").mean() == pytest.approx(-8)
    dag.write_graph(tmp_path / "dag.graphml")
    edges = {*nx.read_graphml(tmp_path / "dag.graphml").edges(data="lag")}
    assert edges == {("a", "a", 1), ("a", "b", 0), ("b", "c", 2)}
    dag.write_graph(tmp_path / "dag.dot")
    assert '"-10 at lag 2"' in (tmp_path / "dag.dot").read_text()


def test_chains_that_disagree_on_a_lagged_edge_are_told_of():
    blank = lagged_dag()
    blank.lagged[:100, 1, 2, 0] = 1
    assert "lag 2, c -> a" in blank.fit().diagnostics().warnings[0]


def test_lagged_weights_are_mean_slopes_through_curves_transforms_and_levels():
    data = DATA.assign(d=np.random.default_rng(0).integers(3, size=60))
    blank = Blank(data, {"lags": 2, "kinds": {"d": "categorical"}}, draws=2, wide=True)
    knots = np.full((4, 4), np.nan)
    knots[:, 1] = [-3, -1, 1, 3]
    blank.fix(knots=knots, bend=[0, 2.0, 0, 0])
    blank.draws["lagged_curves"][:, 4, 0, 3], blank.lagged[:, 0, 1, 2] = 2, 1
    blank.draws["lagged_level_effects"][:, 7, 2] = [0, 1, -2]
    blank.lagged[:, 1, 2, 3], blank.draws["odds"][:, 0, 0, 1 + 4 + 6] = 1, 0.03
    weights = blank.fit().lagged_edges().set_index(["source", "target", "lag"])["weight"]
    log_slope = Transforms(knots[:, [1]], np.array([2.0])).log_slope(data[["b"]].T.to_numpy())
    expected = {
        ("a", "a", 2): 2 * feature_slopes(data["a"].to_numpy()[:-2])[3].mean(),
        ("b", "c", 1): np.exp(log_slope[0, 1:-1]).mean(),
        ("d", "c", 2): 3,
        ("c", "d", 2): 0.03 * 2 / 9,
    }
    assert weights.to_dict() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("absent", [(), ("scales", "lagged_scales")], ids=["general", "additive"])
def test_a_lagged_curve_has_its_function_and_no_sign(absent):
    blank = Blank(DATA, {"lags": 2}, draws=8, wide=True)
    blank.draws["lagged_curves"][:, 3, 1, 3], blank.lagged[:, 0, 2, 1] = 2, -1
    blank.draws = {name: own for name, own in blank.draws.items() if name not in absent}
    dag = blank.fit()
    function = dag.edge_function("a", "b", lag=2)
    curve, fitted = (2 * features(x.to_numpy())[3] for x in (function["x"], DATA["a"]))
    np.testing.assert_allclose(function["median"], curve - fitted.mean(), atol=0.03)
    assert not dag.edge_function("a", "b", lag=1)["median"].any()
    assert "(see edge_function): a -> b at lag 2." in dag.summary()
    assert dag._drawn_lags(0.5)["form"].tolist() == ["negative", "mixed"]
    assert dag.plot_edge_functions().axes[1].get_title() == "a → b\nlink 1.00, at lag 2"
    with pytest.raises(ValueError, match="give 2 at most"):
        dag.edge_function("a", "b", lag=3)


def test_impulse_responses_follow_instant_and_lagged_paths():
    responses = lagged_dag().fit().impulse_responses(4).set_index(["source", "target", "step"])
    assert responses.loc["a"].loc["b", "median"].tolist() == [2, 1, 0.5, 0.25, 0.125]
    assert responses.loc["a"].loc["c", "median"].tolist() == [0, 0, -2, -1, -0.5]
    assert responses.loc[("a", "c", 2)].tolist() == [-2, -2, 0, 0.8]
    assert responses.loc["c", "median"].sum() == 1


def test_a_forecast_has_the_mean_and_the_limits_of_the_process():
    dag = lagged_dag(time=pd.date_range("2020-01-01", periods=60, freq="MS")).fit()
    mean, lower, upper = dag.forecast(3, interval=0.9)
    assert list(mean.index) == list(pd.date_range("2025-01-01", periods=3, freq="MS"))
    pd.testing.assert_frame_equal(mean, dag.forecast(3))
    a, spread = DATA["a"].iloc[-1] * 0.5 ** np.arange(1, 4), np.sqrt([1, 1.25, 1.3125])
    np.testing.assert_allclose(mean[["a", "b"]].T, [a, 2 * a], atol=0.01)
    np.testing.assert_allclose(mean["c"], -0.8 * np.append(DATA["b"][-2:], 2 * a[0]), atol=0.05)
    np.testing.assert_allclose(
        [lower["a"], upper["a"]], [a - Z * spread, a + Z * spread], atol=0.15
    )
    np.testing.assert_allclose(upper["b"] - lower["b"], 2 * Z * np.hypot(2 * spread, 1), rtol=0.06)


def test_do_holds_a_variable_at_a_value_or_along_a_path():
    dag = lagged_dag().fit()
    mean, lower, upper = dag.forecast(3, do={"a": [4, None, 1], "c": 7}, interval=0.9)
    np.testing.assert_allclose(mean, [[4, 8, 7], [2, 4, 7], [1, 2, 7]], atol=0.01)
    assert (lower["a"] == upper["a"]).tolist() == [True, False, True]
    for arguments, message in [
        ((3, {"a": [1, 2]}), "2 values for 3 steps"),
        ((3, {"a": "high"}), "finite number"),
        ((3, 0.9), "give a dictionary"),
        ((0,), "steps is 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            dag.forecast(*arguments)


def test_a_missing_last_cell_is_drawn_given_its_past_and_its_effects():
    data = DATA.copy()
    data.loc[58:, ["a", "b"]] = [[1, 2], [np.nan, 3]]
    blank = Blank(data, {"lags": 1})
    blank.lagged[:, 0, 0, 0], blank.weights[:, 0, 1], blank.lagged[:, 0, 0, 2] = 0.5, 1, 4
    mean, lower, upper = blank.fit().forecast(1, interval=0.9)
    # Given b, the last a is normal with mean (0.5 + 3) / 2 and variance 1 / 2.
    assert mean["c"].item() == pytest.approx(4 * 1.75, abs=0.3)
    assert (upper - lower)["c"].item() == pytest.approx(2 * Z * 3, rel=0.08)


def test_each_subject_goes_on_from_its_own_end_level_group_and_season():
    options = {"lags": 1, "subject": np.where(ROWS < 35, "Al", "Bo"), "groups": ROWS >= 50}
    blank = Blank(DATA, options, covariates=2)
    basis = {"knots": np.zeros(0), "mixing": np.zeros((0, 0)), "frequencies": np.array([0.25])}
    basis["breaks"] = np.zeros(0)
    blank.table = replace(blank.table, series=blank.table.series._replace(basis=basis))
    blank.lagged[:, 0, 0, 0], blank.shifts[:, 1, 1], blank.weights[:, -2, 2] = 1, 5, 2
    blank.draws["subject_levels"][:, :, 0] = [1, -1]
    mean = blank.fit().forecast(2)
    assert list(mean.index) == [("Al", 35), ("Al", 36), ("Bo", 25), ("Bo", 26)]
    a = DATA["a"].to_numpy()[[34, 34, 59, 59]] + [1, 2, -1, -2]
    np.testing.assert_allclose(mean.T, [a, [0, 0, 5, 5], [0, 2, 0, -2]], atol=0.01)


def test_discrete_columns_have_expected_values_and_limits_that_are_levels():
    generator = np.random.default_rng(0)
    data = DATA.assign(b=generator.poisson(3, 60), c=generator.choice(["u", "v", "w"], 60))
    blank = Blank(data, {"lags": 1, "kinds": {"b": "count", "c": "categorical"}})
    blank.draws["family_parameters"][:, 1, 0], blank.draws["family_parameters"][:, 2, 1] = 3, 1
    blank.draws["lagged_level_effects"][:, 2, 0] = [0, 0, 6]
    dag, size = blank.fit(), np.exp(2)
    mean, lower, upper = dag.forecast(2, do={"c": ["w", None]}, interval=0.9)
    assert mean["c"].tolist() == ["w", "v"]
    assert mean["a"].iloc[1] == pytest.approx(6, abs=0.01)
    np.testing.assert_allclose(mean["b"], np.exp(3), rtol=1e-5)
    limits = stats.nbinom(size, size / (size + np.exp(3))).ppf([0.05, 0.95])
    assert [lower["b"].iloc[0], upper["b"].iloc[0]] == limits.tolist()
    assert set(dag.simulate(20)["c"]) == set("uvw")


def test_a_simulated_series_has_the_lags():
    dag = lagged_dag().fit()
    rows = dag.simulate(600, do={"c": 1})
    assert (rows.index[0], set(rows["c"])) == (60, {1})
    assert rows["a"].autocorr() == pytest.approx(0.5, abs=0.1)
    assert (rows["b"] - 2 * rows["a"]).std() == pytest.approx(1, abs=0.1)
