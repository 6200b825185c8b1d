"""The rules for columns, cells and options. Every refusal must come before any sampling."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import garden, with_gaps

import slimjax
from slimjax import DataError, DataWarning
from slimjax._data.collinearity import require_independent_columns
from slimjax._data.preparation import prepare_table

pytestmark = [pytest.mark.usefixtures("no_sampling"), pytest.mark.filterwarnings("error")]
DATA = garden(30)


@pytest.mark.parametrize(
    ("column", "reason"),
    [
        (["north", "south", "3"] * 10, "text"),
        (pd.Categorical(list("abc") * 10), "text"),
        (pd.date_range("2020-01-01", periods=30, tz="UTC"), "dates"),
        (pd.date_range("2020-01-01", periods=30).astype(str), "text"),
        (2.5, "constant"),
        (np.nan, "empty"),
        ("n/a", "empty"),
        (range(1, 31), "row numbers"),
    ],
)
def test_columns_that_are_not_measurements_are_left_out(column, reason):
    with pytest.warns(DataWarning, match=f"'odd' \\({reason}") as caught:
        table = prepare_table(DATA.assign(odd=column))
    assert caught[0].filename == __file__
    pd.testing.assert_frame_equal(table.frame, DATA)


@pytest.mark.parametrize("column", [[0, 1] * 15, [True, False] * 15, [1, 2, 3, 4, 5] * 6])
def test_few_valued_columns_are_continuous_only_with_a_warning(column):
    with pytest.warns(DataWarning, match="'odd'.*continuous"):
        table = prepare_table(DATA.assign(odd=column), kinds="continuous")
    assert table.frame["odd"].tolist() == column


def test_markers_are_missing_and_only_empty_rows_go():
    data = DATA.astype(object)
    data.iloc[:8, 0] = ["NA", "NaN", "n/a", "#N/A", "null", "?", " ", None]
    data.iloc[9] = "NA"
    before = data.copy()
    table = prepare_table(data)
    assert table.frame.isna().sum().tolist() == [8, 0, 0, 0]
    assert list(table.frame.index) == [row for row in range(30) if row != 9]
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("value", ["<0.5 or so", "12 mm", np.inf, "-inf"])
def test_other_text_and_infinity_are_named(value):
    data = DATA.astype({"soil": object})
    data.loc[17, "soil"] = value
    with pytest.raises(DataError, match=f"'soil', row 17: '{value}'"):
        slimjax.fit(data)


@pytest.mark.parametrize(
    ("value", "remedy"),
    [
        ("<0,5", "censored.*not missing at random"),
        ("n.d.", r"missing=\['n.d.'\] or --missing n.d."),
    ],
)
def test_an_odd_cell_has_its_own_remedy(value, remedy):
    data = DATA.astype({"soil": object})
    data.loc[17, "soil"] = value
    with pytest.raises(DataError, match=remedy):
        slimjax.fit(data)


def test_a_few_long_rows_may_be_variables():
    with pytest.raises(DataError, match=r"Too few rows.*transpose=True\) or --transpose\.$"):
        slimjax.fit(DATA.T)


def test_a_marker_in_most_cells_does_not_make_a_text_column():
    data = DATA.astype({"soil": object})
    data.loc[:20, "soil"] = "below limit"
    with pytest.raises(DataError, match="'below limit'"):
        slimjax.fit(data)


def test_every_kind_of_table_gives_the_same_numbers(tmp_path):
    data = with_gaps(DATA, 0.1)
    data.to_csv(tmp_path / "data.csv", index=False)
    polars = pl.DataFrame({name: data[name].to_numpy() for name in data}).fill_nan(None)
    for given in (
        data.astype("Float64"),
        polars,
        polars.lazy(),
        tmp_path / "data.csv",
        str(tmp_path / "data.csv"),
    ):
        table = prepare_table(given)
        assert list(table.names) == list(data)
        np.testing.assert_allclose(table.frame, data)
    assert list(prepare_table(data.to_numpy()).names) == ["x0", "x1", "x2", "x3"]


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_extreme_units_standardise(unit):
    np.testing.assert_allclose(
        prepare_table(DATA * unit).standardised, prepare_table(DATA).standardised
    )


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_collinear_columns_are_named_whatever_their_order(gaps):
    data = with_gaps(DATA.assign(total=DATA["sun"] - 3 * DATA["rain"] + 7), gaps)
    for columns in itertools.islice(itertools.permutations(data), 0, None, 17):
        with pytest.raises(DataError, match="columns 'rain', 'sun', 'total' are exactly collinear"):
            slimjax.fit_dag(data[list(columns)])


def test_only_copies_count_as_collinear_in_a_wide_table():
    x = np.random.default_rng(0).normal(size=(15, 30))
    require_independent_columns(prepare_table(x))
    x[:, 20] = 1.8 * x[:, 3] + 32
    with pytest.raises(DataError, match="'x20', 'x3' are"):
        slimjax.fit_dag(x)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.set_axis(["a", "b", "a", "c"], axis=1), "named 'a'"),
        (DATA[:3], "Too few rows"),
        (DATA[:0], "Too few rows"),
        (DATA[["sun"]].assign(site="north"), "only 'sun'.*'site'"),
        (np.zeros(5), "2-D"),
        ("no such file.csv", "Cannot read no such file.csv"),
    ],
)
@pytest.mark.parametrize("function", [slimjax.fit, slimjax.fit_dag, slimjax.fit_factors])
def test_unusable_tables(function, data, message):
    with pytest.raises(DataError, match=message):
        function(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": ["rain", "sun", "soil", "corn"]}, "'corn'"),
        ({"order": ["rain", "sun", "soil"]}, "leaves out 'crop'"),
        ({"order": ["rain", "sun", "soil", "crop", "sun"]}, "repeats 'sun'"),
        ({"order": "rain"}, "list of names"),
        ({"required": [("rain", "corn")]}, "required names 'corn'"),
        ({"forbidden": ("rain", "sun")}, "pairs"),
        (
            {"required": [("rain", "sun")], "forbidden": [("rain", "sun")]},
            "'rain' -> 'sun' is both",
        ),
        (
            {"required": [("rain", "sun"), ("sun", "soil"), ("soil", "rain")]},
            "cycle: .*'sun' -> 'soil'",
        ),
        ({"required": [("sun", "sun")]}, "cycle: 'sun' -> 'sun'"),
        ({"required": [("rain", "sun")], "tiers": [["sun"], ["rain"]]}, "earlier tier"),
        ({"required": [("rain", "soil"), ("soil", "sun")], "tiers": [["sun"], ["rain"]]}, "cycle"),
        (
            {"required": [("sun", "rain")], "order": ["rain", "sun", "soil", "crop"]},
            "'sun' ahead of 'rain'",
        ),
        ({"tiers": [["sun"], ["rain", "sun"]]}, "repeats 'sun'"),
        ({"tiers": ["sun", "rain"]}, "list of names"),
        ({"interventions": pd.DataFrame({"corn": [True] * 30})}, "'corn'"),
        ({"interventions": pd.DataFrame({"sun": [True] * 29})}, "29 rows"),
        ({"interventions": DATA}, "give True"),
        ({"interventions": DATA > 0}, "without interventions"),
        ({"interventions": DATA > 800, "order_search": "factor"}, "joint search"),
        ({"bagging": "yes"}, "bagging"),
        ({"order_search": "best"}, "'best'"),
        ({"sources": "normal"}, "'normal'"),
        ({"num_chains": 0}, "num_chains"),
        ({"num_warmup": -1}, "num_warmup"),
        ({"num_samples": 10.5}, "num_samples"),
        ({"num_factors": 0}, "num_factors"),
        ({"seed": None}, "seed"),
        ({"prior": "paper"}, "Prior"),
        ({"test_fraction": 1}, "test_fraction"),
        ({"test_fraction": 0.9}, "Lower test_fraction"),
        ({"num_samples": 10**11}, r"about .* GB.*Lower num_samples"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        slimjax.fit(DATA, **options)


def test_interventions_follow_their_rows():
    data = DATA.copy()
    data.iloc[0] = np.nan
    marks = data > data.median()
    for given in (marks, marks.iloc[::-1, ::-1], marks.to_numpy(), marks.astype(int)):
        np.testing.assert_array_equal(prepare_table(data, given).intervened, marks[1:])


def test_size_limits():
    x = np.random.default_rng(0).normal(size=(20, 1001))
    with pytest.raises(DataError, match=r"1001 variables.*1000 at most"):
        slimjax.fit_dag(x)
    with pytest.raises(DataError, match=r"101 variables.*100 at most"):
        slimjax.fit_dag(x[:, :101], order_search="factor")
