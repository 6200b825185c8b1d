"""The kinds and limits of a table's columns: detected, declared, and applied to new rows."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import slimjax
from slimjax import DataError, DataWarning
from slimjax._data.collinearity import require_independent_columns
from slimjax._data.detection import detected_kind
from slimjax._data.preparation import prepare_table
from slimjax._fitting.columns import model_limits

pytestmark = pytest.mark.usefixtures("no_sampling")
ROWS = np.arange(300)
GRADES = ["low", "mid", "high"]


def rng(seed=1):
    return np.random.default_rng(seed)


BASE = pd.DataFrame(rng(0).normal(5, 1.4, (300, 2)), columns=["a", "b"]).round(3)
TEXT = BASE.assign(
    smokes=rng(2).choice(["yes", "no"], 300),
    site=rng(3).choice(["west", "east", "north"], 300),
    grade=pd.Categorical(rng(4).choice(GRADES, 300), ["unused", *GRADES], ordered=True),
)


def look(data, **options):
    """The table, and all that it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        table = prepare_table(data, **options)
    return table, " ".join(str(warning.message) for warning in caught)


def written(cells):
    """The table with these cells, by row, in the column b."""
    data = BASE.astype({"b": object})
    data.loc[list(cells), "b"] = list(cells.values())
    return data


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        ("binary", lambda draw: 3.5 + 3.5 * (draw.random(1000) < 0.01)),
        ("ordinal", lambda draw: draw.binomial(4, 0.15, 1000)),
        ("ordinal", lambda draw: draw.normal(5, 1.7, 1000).round().clip(0, 10)),
        ("ordinal", lambda draw: draw.exponential(4, 1000).round().clip(0, 10)),
        ("ordinal", lambda draw: (1 + draw.exponential(1.5, 1000)).round().clip(1, 7)),
        ("count", lambda draw: draw.poisson(2.7, 1000)),
        ("count", lambda draw: draw.negative_binomial(1, 0.1, 1000)),
        ("count", lambda draw: draw.poisson(5, 1000) * (draw.random(1000) < 0.5)),
        ("continuous", lambda draw: (95 * draw.beta(1.2, 1.9, 1000)).round()),
        ("continuous", lambda draw: draw.lognormal(7, 1, 1000).round() * (draw.random(1000) < 0.2)),
        ("continuous", lambda draw: draw.normal(size=5)),
        ("continuous", lambda draw: draw.normal(10, 2, 10).round()),
        ("continuous", lambda draw: draw.choice([0.1, 0.3, 0.1 + 0.2], 100)),
    ],
)
def test_kinds_are_told_from_values(kind, make):
    assert {detected_kind(make(rng(seed)).astype(float)) for seed in range(10)} == {kind}


def test_guesses_are_named_with_the_option_that_settles_them():
    data = BASE.assign(flag=ROWS % 7 < 2, stars=rng().integers(1, 6, 300), n=rng().poisson(3, 300))
    table, said = look(data)
    assert table.kinds.names[2:] == ("binary", "ordinal", "count")
    assert table.kinds.levels[2:] == ((0, 1), (1, 2, 3, 4, 5), (0, 1))
    assert "kinds={'stars': 'categorical'}" in said
    assert "counts: 'n'" in said
    assert "flag" not in said
    assert not any(finding.hinders_convergence for finding in table.findings)
    named, said = look(data, kinds={"stars": "categorical", "n": "count"})
    assert (named.kinds.labels[3], said) == ((1, 2, 3, 4, 5), "")
    np.testing.assert_array_equal(named.standardised[:, 3], data.stars - 1)
    assert not look(data, kinds="continuous")[0].kinds.is_discrete.any()
    only = look(data, kinds={"*": "continuous", "n": "count"})[0]
    assert only.kinds.is_discrete.tolist() == [False] * 4 + [True]
    assert look(data, transformed={"stars"})[0].kinds.names[3] == "continuous"


def test_codes_and_set_cells_do_not_decide_a_kind():
    stars, marks = rng().integers(1, 6, 300).astype(float), pd.DataFrame({"b": ROWS < 50})
    table = look(BASE.assign(b=np.where(ROWS % 60, stars, 99)))[0]
    assert (table.kinds.levels[1], table.set_aside.sum()) == ((1, 2, 3, 4, 5), 5)
    for value, kind in ((5, "ordinal"), (2.5, "continuous")):
        data = BASE.assign(b=np.where(marks.b, value, stars))
        assert look(data, interventions=marks)[0].kinds.names[1] == kind


def test_rare_labels_and_a_counts_tail_are_not_set_aside():
    counts = rng().permutation(np.repeat([0, 1, 2, 3, 4, 5, 9], [160, 75, 35, 17, 7, 4, 2]))
    classes = np.where(ROWS == 7, 999, rng().integers(1, 5, 300))
    table = look(BASE.assign(n=counts, c=classes), kinds={"c": "categorical"})[0]
    assert (table.kinds.names[2], table.set_aside) == ("count", None)
    assert look(BASE.assign(n=np.where(counts == 9, 99, counts)))[0].set_aside.sum() == 2


def test_text_stays_out_unless_it_is_asked_for():
    table, said = look(TEXT)
    assert table.left_out == ("smokes", "site", "grade")
    assert 'kinds="all"' in said
    assert look(TEXT, kinds={"site": "categorical"})[0].left_out == ("smokes", "grade")


def test_all_takes_in_labels_from_every_kind_of_table(tmp_path):
    arrow = pa.table(TEXT)
    polars = pl.DataFrame(TEXT.astype({"grade": str}).to_dict("list"))
    polars = polars.cast({"grade": pl.Enum(GRADES), "site": pl.Categorical})
    TEXT.to_parquet(tmp_path / "t.parquet")
    in_pandas = arrow.to_pandas(types_mapper=pd.ArrowDtype)
    for data in (TEXT, arrow, polars, in_pandas, tmp_path / "t.parquet"):
        table = prepare_table(data, kinds="all")
        assert table.kinds.names[2:] == ("binary", "categorical", "ordinal")
        assert table.kinds.labels[2:] == (("no", "yes"), ("east", "north", "west"), tuple(GRADES))
        assert (table.centre[3], table.scale[3]) == (0, 1)
        back = table.labelled(table.frame.to_numpy())
        assert back.astype(str).equals(TEXT.astype(str))
        assert back.grade.cat.ordered


def test_the_order_of_text_is_listed_or_else_sorted_aloud():
    data = BASE.assign(grade=TEXT.grade.astype(str), age=rng().choice([">65", "18-65", "<18"], 300))
    table, said = look(data, kinds={"grade": GRADES, "age": "ordinal"})
    assert table.kinds.labels[2:] == (tuple(GRADES), ("<18", "18-65", ">65"))
    assert said.startswith("The levels of 'age' are taken in the order")


def test_none_is_a_label_among_labels(tmp_path):
    BASE.assign(pain=rng().choice(["None", "Mild", "Bad", "NA"], 300)).to_csv(
        tmp_path / "t.csv", index=False
    )
    assert prepare_table(tmp_path / "t.csv", kinds="all").kinds.labels[2] == ("Bad", "Mild", "None")


@pytest.mark.parametrize(("num_rows", "num_levels"), [(300, 31), (20, 18)])
def test_too_many_levels_are_left_out_or_refused(num_rows, num_levels):
    data = BASE.assign(town=[f"t{row % num_levels}" for row in ROWS])[:num_rows]
    assert "'town' (too many levels)" in look(data, kinds="all")[1]
    with pytest.raises(DataError, match=f"'town' categorical, but it has {num_levels} levels"):
        prepare_table(data, kinds={"town": "categorical"})


def test_codes_of_categories_are_no_amounts():
    site = np.sort(rng().integers(0, 20, 300))
    data = BASE.assign(site=[f"s{own}" for own in site], sum=BASE.a + site)
    table = look(data.sample(frac=1, random_state=0), kinds="all")[0]
    assert table.findings == ()
    require_independent_columns(table)
    assert look(data.drop(columns="sum"), kinds="all")[1] == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinds": "ordinal"}, "kinds is 'ordinal'; give 'all'"),
        ({"kinds": ["binary"]}, "kinds is"),
        ({"kinds": {"z": "count"}}, "kinds names 'z', but the columns are"),
        ({"kinds": {"a": "nominal"}}, "'nominal' for 'a'; choose from"),
        ({"kinds": {"a": "count"}}, "'a' a count, but it holds"),
        ({"kinds": {"a": "binary"}}, "'a' binary, but it has"),
        ({"kinds": {"a": "ordinal"}}, "'a' ordinal, but it has .* levels"),
        ({"kinds": {"site": "binary"}}, "'site' binary, but it has 3 levels"),
        ({"kinds": {"site": "continuous"}}, "'site', row 0: .* is not a finite number"),
        ({"kinds": {"grade": ["low", "high"]}}, "'mid', which kinds does not list"),
        ({"kinds": {"grade": ["low", "low"]}}, "each once"),
        ({"limits": (0, 1)}, "limits is"),
        ({"limits": {"z": (0, 1)}}, "limits names 'z'"),
        ({"limits": {"a": 0.05}}, "give the lower and the upper limit"),
        ({"limits": {"a": (2, 1)}}, "lower limit first"),
        ({"limits": {"a": (None, -9)}}, "censor 300 of its 300 cells"),
        ({"limits": {"a": (0, None)}, "kinds": {"a": "count"}}, "Only a continuous column"),
    ],
)
def test_wrong_declarations_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        look(TEXT, **options)


def test_a_huge_count_is_refused():
    with pytest.raises(DataError, match="'b' a count, but it goes past 1,000,000"):
        prepare_table(BASE.assign(b=(1e7 * BASE.b.abs()).round()), kinds={"b": "count"})


@pytest.mark.parametrize("ends", [(5.1, None), (None, 6.3), (4.1, 6.3)])
def test_a_pile_at_an_end_is_a_limit(ends):
    data = BASE.assign(b=BASE.b.clip(*ends))
    table, said = look(data)
    np.testing.assert_array_equal(table.kinds.limits[:, 1], np.array(ends, float))
    assert [finding.kind for finding in table.findings] == ["limit"]
    assert f"limits={{'b': {ends}}}" in said
    assert look(data, limits={"b": ends})[1] == ""
    for options in ({"limits": {"b": (None, None)}}, {"kinds": {"b": "continuous"}}):
        assert not look(data, **options)[0].kinds.has_limit.any()


def test_some_piles_are_no_limits():
    table, said = look(BASE.assign(b=(BASE.b + 20).mask(ROWS % 10 == 0, 0)))
    assert not table.kinds.has_limit.any()
    assert "missing={'b': 0}" in said
    nearly_all = BASE.assign(b=BASE.b.clip(BASE.b.quantile(0.97)))
    assert not look(nearly_all)[0].kinds.has_limit.any()
    data, marks = BASE.assign(b=BASE.b.clip(5).mask(ROWS < 9, 1)), pd.DataFrame({"b": ROWS < 9})
    assert not look(data, interventions=marks)[0].kinds.has_limit.any()


def test_censored_cells_are_exactly_the_models_limit():
    table = prepare_table(BASE, limits={"b": (4.1, 6.3)})
    pd.testing.assert_frame_equal(table.frame, BASE)
    lower, upper = model_limits(table)[:, 1]
    x = table.standardised[:, 1]
    np.testing.assert_array_equal(x == lower, BASE.b <= 4.1)
    np.testing.assert_array_equal(x == upper, BASE.b >= 6.3)
    assert x.std() == pytest.approx(1)
    back = table.labelled(table.centre + table.standardised.astype("f4") * table.scale)
    np.testing.assert_array_equal(back.b.isin([4.1, 6.3]), table.censored_cells[:, 1])


@pytest.mark.parametrize(
    ("cells", "limits", "ends", "words"),
    [
        ({3: "<2", 4: "> 999"}, None, (2, 999), "1 cell of 'b', at or above 999"),
        ({3: "<2", 4: "≤3", 5: "<LOD"}, None, (3, None), "innermost of 2 limits.*also censors"),
        ({3: "<LOD"}, None, (BASE.b.min(), None), "least measured value"),
        ({3: "<LOD", 4: "<1"}, {"b": (2, None)}, (2, None), "^$"),
        ({3: "<3"}, {"b": (2, 9)}, (3, 9), "innermost of 2"),
    ],
)
def test_written_bounds_are_censored_cells(cells, limits, ends, words):
    table, said = look(written(cells), limits=limits)
    np.testing.assert_array_equal(table.kinds.limits[:, 1], np.array(ends, float))
    assert table.censored_cells[list(cells), 1].all()
    assert not table.has_gaps
    assert pd.Series([said]).str.contains(words).all()
    np.testing.assert_array_equal(table.like(written(cells)).standardised, table.standardised)


def test_a_bound_is_refused_where_no_limit_can_hold_it():
    for options in ({"kinds": "continuous"}, {"limits": {"b": (None, None)}}):
        with pytest.raises(DataError, match="row 3: '<2' is a censored value"):
            prepare_table(written({3: "<2"}), **options)
    for limits in (None, {"b": (1, None)}):
        with pytest.raises(DataError, match="'<2' is censored where the fit has no limit"):
            prepare_table(BASE, limits=limits).like(written({3: "<2"}))


@pytest.mark.parametrize(
    ("cell", "unit", "limit"), [("<1,5", "", 1.5), ("< 1,5 mg", " mg", 1.5), (">1.000", "", 1000)]
)
def test_a_files_bounds_are_read_as_its_numbers_are(tmp_path, cell, unit, limit):
    rows = [f"{a:.2f};{b:.2f}{unit}".replace(".", ",") for a, b in BASE.to_numpy()]
    (tmp_path / "t.csv").write_text("\n".join(["a;b", *rows, f";{cell}", *rows[:1]]))
    with pytest.warns(DataWarning) as caught:
        frame = slimjax.read_table(tmp_path / "t.csv")
    assert "stays text" in str(caught[-1].message)
    for data in (frame, tmp_path / "t.csv"):
        table, said = look(data)
        assert np.nanmax(table.kinds.limits) == table.frame.b[302] == limit
        assert "stays text" not in said


def test_new_rows_take_the_fitted_levels():
    data = TEXT.assign(stars=rng().integers(1, 6, 300), n=rng().poisson(3, 300))
    table = look(data, kinds="all")[0]
    new = table.like(data[::-1].astype({"grade": str, "stars": "float32"}))
    np.testing.assert_array_equal(new.standardised[::-1], table.standardised)
    assert new.kinds is table.kinds
    for name, cell, number, words in (
        ("site", "south", np.nan, "has not seen 'south' in 'site'"),
        ("stars", 3.4, 3, "cannot be 3.4. The nearest value, 3,"),
        ("n", -2, 0, "a count, and cannot be -2"),
    ):
        with pytest.warns(DataWarning, match=words):
            np.testing.assert_equal(
                table.like(data[:1].assign(**{name: cell})).frame[name][0], number
            )


def test_numbers_become_values_that_the_columns_can_take():
    data = TEXT.assign(dose=rng().choice([0.1, 0.3, 1], 300), n=rng().poisson(3, 300))
    table = look(data, kinds="all", limits={"b": (4, None)})[0]
    numbers = np.array([[-7.5, 3, 0.9, 2.2, -1, 0.29, 30.6], [np.nan] * 7])
    frame = table.labelled(numbers, ["first", "second"])
    assert frame.loc["first"].tolist() == [-7.5, 4, "yes", "west", "low", 0.3, 31]
    assert frame.loc["second"].isna().all()
    assert [table.number_of(*own) for own in enumerate([1.5, True, "no", "west"])] == [1.5, 1, 0, 2]
    with pytest.raises(ValueError, match="'site' has no level 2; choose from 'east'"):
        table.number_of(3, 2)
    with pytest.raises(ValueError, match="'a' cannot be 'high'; give a finite number"):
        table.number_of(0, "high")
