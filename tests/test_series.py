"""Factors over time, through `fit_factors`."""

import arviz
import numpy as np
import pandas as pd
import pytest
from conftest import QUICK, assert_survives_saving, with_gaps

import slimjax
from slimjax._cli.main import main
from slimjax._data.preparation import prepare_table

START = pd.Timestamp("2024-01-01")
LOADINGS = np.array([[2, -1, 1.5, 0, 0], [0, 0, 1, 30, -1]])
NOISE = 0.15 * np.linalg.norm(LOADINGS, axis=0)
# Uneven, unsorted, and some tied.
DAYS = np.random.default_rng(0).integers(0, 200, 150)


def dates(days):
    return START + pd.to_timedelta(days, unit="D")


def expected(days):
    paths = np.column_stack([np.sin(days / 25), np.cos(days / 5)]) * 2**0.5
    return pd.DataFrame(5 + paths @ LOADINGS, columns=list("abcde"))


def measured(days, seed=1):
    noise = NOISE * np.random.default_rng(seed).normal(size=(len(days), 5))
    return (expected(days) + noise).assign(day=dates(days))


FULL = measured(DAYS)
DATA = with_gaps(FULL[list("abcde")], 0.4).drop(3).reindex(FULL.index).assign(day=FULL["day"])


@pytest.fixture(scope="module")
def model():
    return slimjax.fit_factors(DATA, 3, time="day", **QUICK)


def test_each_factor_has_its_loadings_and_its_own_length_scale(model):
    slow, fast = model.length_scales.sort_values(ascending=False).index
    np.testing.assert_allclose(model.loadings[[slow, fast]].abs(), np.abs(LOADINGS.T), rtol=0.15)
    assert model.length_scales[slow] > 2 * model.length_scales[fast] > pd.Timedelta(days=8)
    assert abs(np.corrcoef(model.factors[fast], np.cos(DAYS / 5))[0, 1]) > 0.98
    assert "length scale" in model.summary()
    assert model.to_arviz()["posterior"]["length_scale"].dims == ("chain", "draw", "factor")


def test_gaps_are_filled_to_near_the_noise_even_in_empty_rows(model):
    filled, lower, upper = model.impute(interval=0.9)
    truth, gaps = FULL[filled.columns], DATA[filled.columns].isna().to_numpy()
    assert gaps.all(1).any()
    assert ((filled - truth) / NOISE).to_numpy()[gaps].std() < 1.3
    assert 0.84 < ((lower <= truth) & (upper >= truth)).to_numpy()[gaps].mean() < 0.98


def test_predictions_cover_the_truth_and_widen_beyond_the_data(model):
    days = np.append(np.linspace(190, 5, 60), 400)
    mean, lower, upper = model.predict(dates(days), interval=0.95)
    assert mean.index.equals(dates(days))
    truth, width = expected(days).to_numpy(), (upper - lower).to_numpy()
    assert ((mean - truth) / NOISE)[:-1].std(axis=0).max() < 0.8
    assert ((lower <= truth) & (upper >= truth)).mean(axis=None) > 0.9
    assert (width[-1] > 5 * width[:-1].mean(0)).all()
    _, lower, upper = model.predict(dates(days), interval=0.95, noise=True)
    assert ((upper - lower).to_numpy()[:-1] > width[:-1]).all()


def test_new_rows_are_scored_at_their_own_times(model):
    new = measured(np.arange(10, 190, 3) + 0.5, seed=2)
    best = -np.log(2 * np.pi * np.e * NOISE**2).sum() / 2
    assert best - 1.2 < model.log_density(new).mean() < best + 0.3
    with pytest.warns(slimjax.DataWarning, match="no time"):
        assert model.log_density(new.drop(columns="day")).mean() < best - 2
    rebuilt = model.transform(new.assign(a=np.nan)) @ model.loadings.T + model.impute().mean()
    assert (rebuilt["a"] - new["a"]).std() < 1.5 * NOISE[0]


@pytest.mark.long
def test_the_command_compares_on_held_out_cells(tmp_path, capsys):
    DATA.assign(site="north").to_csv(tmp_path / "days.csv", index=False)
    arguments = [str(tmp_path / "days.csv"), "--out", str(tmp_path), "--num-samples", "100"]
    options = ["--time", "day", "--columns", "a,b,c,d,e", "--num-factors", "3", "--no-bagging"]
    assert main(["fit", *arguments, *options, "--order", "a,d,b,c,e", "--sources", "auto"]) == 0
    assert "factor model predicts held-out cells better" in capsys.readouterr().out


@pytest.mark.parametrize(
    "times",
    [
        DAYS * 1e-3 + 1e9,
        list(DAYS),
        pd.to_timedelta(DAYS, unit="D"),
        dates(DAYS).tz_localize("Asia/Tokyo"),
        dates(DAYS).strftime("%Y-%m-%d"),
        dates(DAYS).strftime("%d/%m/%Y"),
        dates(DAYS).to_period("D"),
        dates(DAYS).date,
        pd.Series(DAYS)[::-1],
    ],
)
def test_every_form_of_time_gives_the_same_steps(times):
    reference = prepare_table(FULL, time="day")
    table = prepare_table(FULL.drop(columns="day"), time=times)
    np.testing.assert_allclose(table.time, reference.time, atol=1e-3)
    np.testing.assert_array_equal(
        prepare_table(FULL.set_index("day"), time="day").time, reference.time
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "hour"}, "time names 'hour'"),
        ({"time": DAYS[1:]}, "149 values"),
        ({"time": np.ones(150)}, "same time"),
        ({"time": np.where(np.arange(150) == 7, np.nan, DAYS)}, "row 7 is missing"),
        ({"time": ["01/02/2024", "03/04/2024"] * 75}, "day or its month"),
        ({"time": ["2024-01-31", "soon"] * 75}, "'soon'"),
        ({"time": DAYS, "sources": "laplace"}, "no Laplace process"),
        ({"mask": np.ones((4, 2))}, "4 rows"),
        ({"mask": np.zeros((5, 2))}, "no loading"),
        ({"mask": np.ones((5, 2)), "num_factors": 3}, "mask has 2"),
        ({"mask": pd.DataFrame({"f": 1}, list("abcdz"))}, "'z'"),
        ({"mask": pd.DataFrame({"f": 1}, list("abcd"))}, "'e'"),
        ({"mask": pd.DataFrame({"f": [1, 1, "maybe", 0, 0]}, list("abcde"))}, "'maybe'"),
    ],
)
def test_bad_times_and_masks_are_named(options, message, no_sampling):
    with pytest.raises(ValueError, match=message):
        slimjax.fit_factors(FULL.drop(columns="day"), **options)


def test_a_loaded_fit_answers_as_before(model, tmp_path):
    loaded = assert_survives_saving(model, tmp_path)
    pd.testing.assert_frame_equal(loaded.predict(DATA["day"][:3]), model.predict(DATA["day"][:3]))


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_loo_runs_although_some_rows_have_only_a_time(model):
    data = model.to_arviz()
    assert 3 not in data["log_likelihood"]["row"]
    assert np.isfinite(arviz.loo(data).se)
