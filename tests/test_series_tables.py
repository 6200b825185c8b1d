"""From `lags`, `time` and `subject` to runs of even steps, and to the past of new rows."""

import numpy as np
import pandas as pd
import pytest
from made_up import lagged_dag, noise_table
from prepared import quietly, warned
from scipy import stats

import slimjax
from slimjax._dag.fitting.dag_table import dag_table
from slimjax._data.autoregression import Autoregression
from slimjax._data.gaps import GapFiller
from slimjax._data.preparation import prepare_table
from slimjax._fitting.holdout import later_rows
from slimjax._workflow.factor_table import factor_table

DATA = noise_table("abc")


def dates(frequency, start="2021-02-26", **options):
    return pd.date_range(start, periods=63, freq=frequency, **options)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (pd.Index(5 * np.arange(63)), "5"),
        (dates("ME"), "one month"),
        (dates("MS", tz="Asia/Tokyo"), "one month"),
        (dates("QE"), "3 months"),
        (dates("YS", "1900"), "12 months"),
        (dates("30D"), "30 days"),
        (dates("W"), "7 days"),
        (dates("B"), "one working day"),
        (dates(pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")), "one working day"),
        (dates("D", "2021-01-26", tz="Europe/London"), "one day"),
        (dates("h", "2021-10-30", tz="Europe/Berlin"), "one hour"),
        (dates("100ms"), "0.1 seconds"),
        (pd.to_timedelta(np.arange(63), "min"), "one minute"),
    ],
)
def test_calendars_have_even_steps_that_go_on_into_the_future(times, step):
    order = np.random.default_rng(0).permutation(60)
    table = prepare_table(DATA.iloc[order], time=times[order], lags=2)
    pd.testing.assert_frame_equal(table.frame, DATA)
    assert table.series.step.tolist() == list(range(60))
    assert table.series.grid.words == step
    assert table.series.future_times(3).tolist() == times[60:].tolist()
    assert table.frame.index[table.series.user_rows].tolist() == order.tolist()


@pytest.mark.parametrize(
    "times",
    [
        dates("MS").strftime("%Y%m").astype(int),
        dates("D").strftime("%Y%m%d").astype(int),
        dates("MS").strftime("%b %Y"),
        dates("MS").strftime("%Y-%m"),
        dates("MS").strftime("%YM%m"),
        dates("W-MON", "2020-06-01").strftime("%G-W%V"),
        dates("QS").to_period("Q"),
        dates("QS").to_period("Q").astype(str),
        dates("QS").to_period("Q").strftime("Q%q %Y"),
        dates("D", tz="Europe/London").astype(str),
        (2000 + np.arange(63) / 12).round(2),
        np.arange(63) + np.random.default_rng(0).uniform(-0.12, 0.12, 63),
        np.r_[np.full(30, 1.05), np.full(33, 0.95)].cumsum(),
    ],
)
def test_times_as_people_write_and_clocks_keep_them(times):
    assert prepare_table(DATA, time=times[:60], lags=1).series.step.tolist() == list(range(60))


def test_short_gaps_are_rows_of_missing_cells_and_long_ones_start_a_run():
    time = np.r_[0:20, 22:42, 53:73]
    table = warned("missing cells: 2; .* reaches: 1", DATA, time=time, lags=2, groups=time > 10)
    series = table.series
    assert series.step.tolist() == [*range(42), *range(53, 73)]
    assert np.flatnonzero(table.frame["a"].isna()).tolist() == [20, 21]
    assert np.flatnonzero(~table.modelled_cells.any(1)).tolist() == [0, 1, 20, 21, 42, 43]
    assert series.previous()[[0, 22, 42, 43]].tolist() == [[-1, -1], [21, 20], [-1, -1], [42, -1]]
    assert table.groups.codes.tolist() == (series.step > 10).tolist()


def test_inserted_rows_never_swamp_the_table():
    table = quietly(DATA, time=np.arange(60) + np.arange(60) // 4 * 8, lags=1)
    assert not table.series.is_inserted.any()
    assert table.series.run.max() == 14


def test_the_step_is_found_although_most_rows_have_a_gap_before_them():
    time = np.tile([1, 2, 2], 20).cumsum() * 15
    assert quietly(DATA, time=time, lags=1).series.grid.size == 15


def test_a_blank_row_is_a_gap_in_a_frame_and_in_a_file(tmp_path):
    data = DATA.mask(DATA.index.to_series() == 30, axis=0)
    assert len(prepare_table(data, lags=1).frame) == 60
    for name, ending in (("single.csv", "\n"), ("double.csv", "\n\n")):
        data.to_csv(tmp_path / name, index=False, lineterminator=ending)
        table = warned("missing cells: 1", tmp_path / name, lags=1)
        np.testing.assert_allclose(table.frame, data)


def test_subjects_may_be_interleaved_and_no_lag_crosses_between_them():
    table = prepare_table(DATA, subject=list("yx") * 30, lags=1)
    assert table.frame.index.tolist() == [*range(0, 60, 2), *range(1, 60, 2)]
    assert np.flatnonzero(table.series.previous() < 0).tolist() == [0, 30]
    series = prepare_table(DATA, subject=list("yx") * 30).series
    assert (series.lags, series.subject.tolist()) == (0, [0, 1] * 30)
    warned("nothing to the fit: 'y'", DATA, subject=["x"] * 58 + ["y"] * 2, lags=2)


def test_times_that_were_not_given_as_such_are_pointed_out():
    data = DATA.assign(wave=np.tile(range(20), 3))
    table = warned("'wave' looks like a date .*time='wave'", data, subject=data.index // 20, lags=1)
    assert list(table.names) == list("abc")
    dated = DATA.set_axis(dates("MS")[:60])
    assert not prepare_table(dated, lags=1).findings
    warned("time=data.index", dated[::-1], lags=1)


def test_a_stray_row_is_left_out_and_shifts_no_other():
    time = np.r_[0:30, 29.5, 30:59]
    series = warned("same step .* first row 30", DATA, time=time, lags=1).series
    assert series.step.tolist() == list(range(59))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": -1}, "whole number"),
        ({"lags": 1.5}, "whole number"),
        ({"lags": True}, "whole number"),
        ({"lags": 58}, "longest unbroken run has 60 steps"),
        ({"lags": 10**12}, "longest unbroken run has 60 steps"),
        ({"time": np.tile(np.arange(20), 3)}, "Times repeat.*subject="),
        ({"time": np.r_[0:50, 0:10]}, "Times repeat.*subject="),
        ({"time": np.random.default_rng(0).random(60)}, "uneven steps"),
        ({"subject": [None, *"x" * 59]}, "subject of row 0 is missing"),
        ({"subject": range(60)}, "60 labels for 60 rows"),
    ],
)
def test_what_cannot_be_put_on_a_grid_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        slimjax.fit_dag(DATA, **{"lags": 1} | options)


def test_walks_point_to_lags_until_they_are_given():
    walks = noise_table("abc", 300).cumsum().assign(day=range(300))
    assert not prepare_table(walks, time="day", lags=1).findings
    options = dict.fromkeys(slimjax.fit_dag.__kwdefaults__) | {"screen": True}
    with pytest.warns(slimjax.DataWarning) as caught:
        table = dag_table(options | {"data": walks, "time": "day"})
    assert [own.kind for own in table.findings] == ["time", "trend"]
    assert all("lags=" in str(own.message) for own in caught)


def test_the_later_rows_of_each_subject_are_held_out_but_no_whole_group():
    subject = np.repeat(["x", "y", "z"], [41, 16, 3])
    table = prepare_table(DATA, subject=subject, lags=1)
    assert np.flatnonzero(later_rows(table, 0.2)).tolist() == [*range(33, 41), 54, 55, 56, 59]
    table = prepare_table(DATA, groups=np.arange(60) >= 52, lags=1)
    assert np.flatnonzero(later_rows(table, 0.2)).tolist() == [56, 57, 58, 59]


def test_the_factor_model_gets_the_users_rows_with_their_steps():
    table = factor_table(prepare_table(DATA, subject=list("yx") * 30, lags=2))
    pd.testing.assert_frame_equal(table.frame, DATA)
    assert table.time.tolist() == (np.arange(60) // 2).tolist()
    assert table.modelled_cells.all()
    assert factor_table(prepare_table(DATA, subject=list("yx") * 30)).groups.labels == ("y", "x")


def exact_densities(rows):
    """Of all but the first two rows, under `lagged_dag`."""
    (a, b, c), density = rows.to_numpy().T, stats.norm.pdf
    of_c = 0.8 * density(c[2:] + b[:-2]) + 0.2 * density(c[2:])
    return np.log(density(a[2:] - 0.5 * a[1:-1]) * density(b[2:] - 2 * a[2:]) * of_c)


def test_new_rows_are_scored_one_step_ahead():
    new = noise_table("abc", 70)[60:] / 2
    expected = exact_densities(pd.concat([DATA[-2:], new]))
    dag = lagged_dag(time=pd.Series(range(60), name="day")).fit()
    np.testing.assert_allclose(dag.log_density(new), expected, atol=1e-3)
    np.testing.assert_allclose(
        dag.log_density(new.assign(day=new.index)[::-1]), expected[::-1], atol=1e-3
    )
    apart = dag.log_density(new, time=range(100, 110))
    np.testing.assert_allclose(apart, [np.nan, np.nan, *expected[2:]], atol=1e-3)
    np.testing.assert_allclose(
        dag.log_density(DATA[20:30], time=range(20, 30)), exact_densities(DATA[18:30]), atol=1e-3
    )
    twin = lagged_dag().fit()
    with pytest.warns(slimjax.DataWarning, match="fit has no times"):
        ranking = slimjax.compare({"dag": dag, "twin": twin}, new, time=range(100, 110))
    np.testing.assert_allclose(ranking["log_density"], expected[2:].mean(), atol=1e-3)
    with pytest.raises(ValueError, match="not on cells"):
        dag.log_density(DATA, held_out="cells")


def test_a_new_rows_past_is_that_of_its_own_subject():
    dag, new = lagged_dag(subject=list("xy") * 30).fit(), noise_table("abc", 5) + 10
    with pytest.warns(slimjax.DataWarning, match="not seen the subject 'z'"):
        table = dag._new_rows(new, "rows", None, None, None, list("yzzxz"))
    given = dag._given(table)
    assert given["subject"].tolist() == [1, -1, -1, 0, -1]
    assert table.series.is_initial.tolist() == [False, True, True, False, False]
    expected = [DATA.iloc[[59, 57]], DATA.iloc[[58, 56]], new.iloc[[2, 1]]]
    np.testing.assert_allclose(given["past"][[0, 3, 4]], expected)


def test_smoothing_gives_the_conditional_normal_of_its_autoregression():
    series = prepare_table(DATA[:8], lags=2).series
    slopes, covariance = np.arange(-4, 4).reshape(4, 2) / 8, np.array([[1, 0.6], [0.6, 2]])
    whitening = np.eye(16)
    for row in range(4, 16, 2):
        parts = [-slopes[2:].T, -slopes[:2].T, np.eye(2)]
        whitening[row : row + 2, row - 4 : row + 2] = np.linalg.solve(
            np.linalg.cholesky(covariance), np.hstack(parts)
        )
    z, precision = DATA.to_numpy(copy=True)[:8, :2], whitening.T @ whitening
    z[[0, 3, 3, 4, 7], [1, 0, 1, 0, 1]] = np.nan
    gaps = np.isnan(z).ravel()
    spread = np.linalg.inv(precision[np.ix_(gaps, gaps)])
    model = Autoregression(slopes, covariance)
    mean, draws = model.smoothed(z, series, 4000, np.random.default_rng(0))
    np.testing.assert_allclose(mean, -spread @ precision[np.ix_(gaps, ~gaps)] @ z.ravel()[~gaps])
    np.testing.assert_allclose(np.cov(draws.T), spread, atol=0.12)


def test_imputation_uses_both_neighbours_and_prediction_only_the_earlier():
    walks, gaps = noise_table("abc", 1500).cumsum(), np.arange(10, 1490, 6)
    data = walks.assign(day=range(1500))
    data.loc[gaps, "a"] = np.nan
    data = data.drop([7, 8]).sample(frac=1, random_state=0)
    table = quietly(data, time="day", lags=1)
    draws = {"weights": np.zeros((2, 2, 3, 3)), "intercept": np.zeros((2, 2, 3))}
    filled, lower, upper = slimjax.DagFit(table, draws, None, None).impute(interval=0.9)
    assert filled.index.equals(data.index)
    truth = walks["a"][gaps]
    # A walk's error has a variance of one half given both neighbours, and of one given the last.
    assert ((filled["a"][gaps] - truth) ** 2).mean() == pytest.approx(0.5, abs=0.12)
    assert 0.84 < truth.between(lower["a"][gaps], upper["a"][gaps]).mean() < 0.96
    past = GapFiller(table).past(table)[gaps + 1, 0, 0] * table.scale[0] + table.centre[0]
    assert ((past - truth) ** 2).mean() == pytest.approx(1, abs=0.22)


def test_gaps_take_values_that_their_columns_can_hold():
    data = DATA.assign(b=np.exp(2 * DATA["b"]), c=np.repeat(list("pqr"), 20))
    data.loc[[19, 20, 30], ["b", "c"]] = np.nan
    table = quietly(data, lags=1, kinds="all")
    filled = GapFiller(table).imputed([0.01])
    assert (filled[..., 1] > 0).all()
    assert filled[0, [19, 20, 30], 2].tolist() == [0, 1, 1]
    assert GapFiller(table).past(table)[[20, 21, 31], 0, 2].tolist() == [0, 0, 1]


@pytest.mark.long
def test_fit_compares_both_models_one_step_ahead_on_the_later_rows():
    x = np.random.default_rng(0).laplace(size=(80, 2, 3))
    for step in range(1, 80):
        x[step] += x[step - 1] @ [[-0.6, 0.9, 0], [0, 0, 0.9], [0, 0, 0]]
    data = pd.DataFrame((x + np.array([[0], [20]])).reshape(-1, 3), columns=list("abc"))
    data = data.assign(who=list("xy") * 80)
    analysis = slimjax.fit(data, lags=1, subject="who", num_warmup=100, num_samples=100)
    assert "One step ahead, the DAG predicts the later rows better" in analysis.summary()
    # Three standard Laplace noises, which no model can beat.
    best = -3 * np.log(2 * np.e)
    assert analysis.comparison["log_density"]["dag"] == pytest.approx(best, abs=0.7)
    models = {"dag": analysis.dag, "factors": analysis.factor_model}
    assert slimjax.compare(models, data[-20:]).index[0] == "dag"
