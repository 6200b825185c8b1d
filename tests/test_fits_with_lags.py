"""`fit_dag` on series, whose graphs come from the score table."""

import numpy as np
import pandas as pd
import pytest

import slimjax
from slimjax._dag.scores.gaps_in_time import filled_in_time
from slimjax._data.kinds import ColumnKinds
from slimjax._data.preparation import prepare_table
from slimjax._data.seasons import basis_at, describe_basis, find_basis

SHORT = {"num_chains": 2, "num_samples": 200}
LAGGED = {("a", "a", 1), ("b", "b", 1), ("b", "c", 2)}


def series(num_steps=300, num_subjects=1, link=lambda b: 0.7 * b, seed=0):
    """a -> b at once, b -> c two steps later, and a and b persist."""
    generator = np.random.default_rng(seed)
    x = generator.laplace(size=(num_steps + 30, num_subjects, 3))
    for t in range(2, len(x)):
        x[t, :, 0] += 0.6 * x[t - 1, :, 0]
        x[t, :, 1] += 0.7 * x[t, :, 0] + 0.4 * x[t - 1, :, 1]
        x[t, :, 2] += link(x[t - 2, :, 1])
    x = x[30:] + 4 * generator.normal(size=(num_subjects, 1))
    return pd.DataFrame(np.concatenate(x.swapaxes(0, 1)), columns=list("abc"))


def lagged(dag):
    return dag.lagged_edges().set_index(["source", "target", "lag"])["weight"]


def instant(dag):
    return dag.edges()[["source", "target"]].to_numpy().tolist()


def test_spare_lags_switch_off_whatever_the_order_of_the_rows_and_their_gaps():
    data = series().assign(day=pd.date_range("2024-01-01", periods=300))
    with pytest.warns(slimjax.DataWarning, match="has gaps"):
        dag = slimjax.fit_dag(data.sample(frac=0.96, random_state=0), lags=4, time="day", **SHORT)
    assert instant(dag) == [["a", "b"]]
    assert set(lagged(dag).index) == LAGGED
    assert lagged(dag)["b", "c", 2] == pytest.approx(0.7, abs=0.08)


def test_a_lagged_effect_may_be_curved_and_knowledge_bars_every_lag():
    data = series(link=lambda b: abs(b))
    assert ("b", "c", 2) in lagged(slimjax.fit_dag(data, lags=2, **SHORT))
    barred = slimjax.fit_dag(data, lags=2, forbidden=[("b", "c")], nonlinear=False, **SHORT)
    assert barred.any_lag_probabilities.loc["b", "c"] == 0


def test_short_panels_are_not_biased_by_their_levels():
    data, subject = series(8, 200), np.repeat(np.arange(200), 8)
    dag = slimjax.fit_dag(data, lags=2, subject=subject, nonlinear=False, **SHORT)
    assert instant(dag) == [["a", "b"]]
    assert set(lagged(dag).index) == LAGGED
    within = (data["a"] - data["a"].groupby(subject).transform("mean")).to_numpy().reshape(200, 8)
    assert np.polyfit(within[:, :-1].ravel(), within[:, 1:].ravel(), 1)[0] < 0.45
    assert lagged(dag)["a", "a", 1] == pytest.approx(0.6, abs=0.08)
    assert abs(dag.log_density(data, subject=subject).mean() + 3 * (1 + np.log(2))) < 0.4


def test_the_arms_of_a_trial_are_compared_by_their_subjects():
    data, subject = series(15, 40), np.repeat(np.arange(40), 15)
    data["c"] += 30.0 * (subject % 2)
    dag = slimjax.fit_dag(
        data, lags=2, subject=subject, groups=subject % 2, nonlinear=False, **SHORT
    )
    assert dag.shifts()["variable"].tolist() == ["c"]
    assert dag.shifts()["shift"][0] == pytest.approx(30, abs=3)
    density = dag.log_density(data, subject=subject, groups=subject % 2).mean()
    assert density == pytest.approx(-3 * (1 + np.log(2)), abs=0.4)


def test_lags_work_with_discrete_columns_and_groups():
    data, regime = series(400), np.repeat(["before", "after"], 200)
    data["a"] += 3.0 * (regime == "after")
    data["c"] = pd.cut(data["c"], data["c"].quantile([0, 0.3, 0.7, 1]), labels=list("xyz"))
    kinds = {"c": "categorical"}
    dag = slimjax.fit_dag(data, lags=2, groups=regime, kinds=kinds, nonlinear=False, **SHORT)
    assert set(lagged(dag).index) >= LAGGED
    assert "a" in set(dag.shifts()["variable"])
    assert set(dag.simulate(20)["c"]) <= set("xyz")


@pytest.mark.parametrize("lags", [None, 2])
def test_unrelated_walks_get_no_edge(lags):
    walks = np.random.default_rng(0).laplace(size=(300, 3)).cumsum(0)
    assert abs(np.corrcoef(walks.T) - np.eye(3)).max() > 0.5
    with pytest.warns(slimjax.DataWarning, match="lags=") if lags is None else np.errstate():
        dag = slimjax.fit_dag(walks, lags=lags, **SHORT)
    assert (dag.any_lag_probabilities.to_numpy()[~np.eye(3, dtype=bool)] < 0.5).all()
    assert ("Delayed effects need lags=" in str(dag.diagnostics())) == (lags is None)


def test_a_trend_and_a_season_make_no_edge_and_are_forecast():
    steps = np.arange(324)[:, None]
    signal = steps / 40 + 3 * np.sin(2 * np.pi * steps / 12 + np.arange(3))
    data = signal[:300] + np.random.default_rng(0).laplace(size=(300, 3))
    dag = slimjax.fit_dag(data, lags=2, **SHORT)
    assert dag.links().empty
    assert dag.lagged_edges().empty
    assert "a straight trend and a cycle of 12 steps" in dag.summary()
    np.testing.assert_allclose(dag.forecast(24), signal[300:], atol=0.8)


def basis_of(values):
    table = prepare_table(values, lags=2, screen=False)
    return find_basis(table.standardised, table.series, table.strata)


def test_a_basis_is_found_only_where_there_is_one():
    generator, steps = np.random.default_rng(0), np.arange(400)[:, None]
    for _ in range(4):
        assert basis_of(generator.normal(size=(400, 3)).cumsum(0)) is None
    weekly = basis_of(generator.normal(size=(400, 3)) + 3 * (steps % 7 > 4))
    assert describe_basis(weekly).startswith("cycles of 7, 3.5")
    jump = basis_of(generator.normal(size=(400, 3)) + 4.0 * (steps >= 250))
    assert (describe_basis(jump), jump["breaks"].tolist()) == ("a jump of level", [250])
    curved = basis_of(generator.normal(size=(400, 3)) + 5 * np.sin(steps / 90))
    assert describe_basis(curved) == "a curved trend"
    np.testing.assert_allclose(np.diff(basis_at(curved, np.arange(400, 500)), 2, 0), 0, atol=1e-9)


def test_a_gap_is_drawn_from_its_conditional_given_both_neighbours():
    generator, slope = np.random.default_rng(0), 0.8
    x = generator.normal(size=(1, 6000))
    for t in range(1, 6000):
        x[0, t] += slope * x[0, t - 1]
    gaps = np.arange(5, 5990, 6)
    holed = np.where(np.isin(np.arange(6000), gaps), np.nan, x)
    whole = filled_in_time(holed, np.arange(-1, 5999)[None], ColumnKinds.continuous(1), generator)
    mean = slope * (x[0, gaps - 1] + x[0, gaps + 1]) / (1 + slope**2)
    noise = (whole[0, gaps] - mean) * np.sqrt(1 + slope**2)
    assert abs(noise.mean()) < 0.12
    assert noise.std() == pytest.approx(1, abs=0.09)


def test_bagging_refuses_lags():
    with pytest.raises(ValueError, match="break up the series"):
        slimjax.fit_dag(series(), lags=1, bagging=True)
