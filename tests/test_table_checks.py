"""The look at the table before the fit: what it names, and what it leaves in peace."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import slimjax
from slimjax import DataError, DataWarning
from slimjax._data.preparation import prepare_table
from slimjax._factor.fit import with_factor_findings

pytestmark = [pytest.mark.usefixtures("no_sampling"), pytest.mark.filterwarnings("error")]
ROWS = np.arange(300)


def chain(noise):
    """a -> b -> c, and d apart."""
    a, b, c, d = noise
    return pd.DataFrame({"a": a, "b": 0.8 * a + b, "c": 0.64 * a + 0.8 * b + c, "d": d})


def rng(seed=0):
    return np.random.default_rng(seed)


CLEAN = (20 + chain(rng().laplace(size=(4, 300)))).round(3)


def look(data, **options):
    """The table, and its findings by kind. Each must have been a warning too."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        table = with_factor_findings(prepare_table(data, **options))
    said = [str(warning.message) for warning in caught]
    assert all(said.count(finding.message) == 1 for finding in table.findings)
    return table, dict(table.findings)


def changed(rows, value, column="b", data=CLEAN):
    data = data.copy()
    data.loc[rows, column] = value
    return data


def set_aside(table):
    return [] if table.set_aside is None else np.argwhere(table.set_aside).tolist()


@pytest.mark.parametrize("size", [12, 60, 1000])
@pytest.mark.parametrize(
    "make",
    [
        lambda draw, shape: chain(draw.normal(size=shape)),
        lambda draw, shape: chain(draw.standard_t(3, shape)),
        lambda draw, shape: np.exp(chain(draw.normal(size=shape))),
        lambda draw, shape: (100 + 15 * chain(draw.laplace(size=shape))).round(),
        lambda draw, shape: chain(draw.uniform(size=shape)).sort_values("b"),
        lambda draw, shape: chain(draw.laplace(size=shape)).mask(draw.random(shape).T < 0.1),
    ],
)
def test_clean_tables_have_no_finding(make, size):
    for seed in range(3):
        assert look(make(rng(seed), (4, size)))[1] == {}


@pytest.mark.parametrize("code", [-999, 9999, -99.9, 999, -1, 0, -32768, 9.96921e36])
def test_missing_codes_are_named_and_set_aside(code):
    data = changed([5, 50, 99, 200], code)
    table, found = look(data)
    assert list(found) == ["code"]
    assert f"missing={{'b': {code}}}" in found["code"]
    assert set_aside(table) == [[5, 1], [50, 1], [99, 1], [200, 1]]
    settled, none = look(data, missing={"b": code})
    assert none == {}
    np.testing.assert_array_equal(table.standardised, settled.standardised)


def test_zeros_that_pile_up_below_a_long_tail_are_a_code():
    pressure = np.r_[np.zeros(12), 25, 31, 44, rng().normal(75, 8, 285).round()]
    table, found = look(CLEAN.assign(pressure=rng(1).permutation(pressure)))
    assert "0 in 'pressure' (12 cells)" in found["code"]
    assert table.set_aside.sum() == 12


def test_several_codes_in_single_precision_and_among_real_values():
    data = changed([1, 2], -999.9, data=changed([3], -888)).astype("float32")
    assert set_aside(look(data)[0]) == [[1, 1], [2, 1], [3, 1]]
    wide = changed([7], -999, "d", changed([1, 2], -999, data=CLEAN.assign(d=CLEAN.d * 999 - 2e4)))
    assert set_aside(look(wide)[0]) == [[1, 1], [2, 1], [7, 3]]


@pytest.mark.parametrize(
    ("levels", "is_code"),
    [
        ([1, 2, 3, 4, 5, 9], True),
        ([0, 1, -9], True),
        ([1, 2, 3, 98, 99], True),
        ([1, 3, 9], False),
        ([-1, 0, 1], False),
        ([0, -2.2, -2.4, -5], False),
        (range(10), False),
        (range(60, 100), False),
        (range(256), False),
    ],
)
def test_short_codes_are_told_from_levels(levels, is_code):
    assert ("code" in look(CLEAN.assign(d=rng().choice(levels, 300)))[1]) == is_code


@pytest.mark.parametrize("factor", [10, 0.1, 1000, -1])
def test_a_wild_cell_is_named_and_set_aside(factor):
    table, found = look(changed(17, CLEAN.b[17] * factor))
    assert list(found) == ["wild"]
    assert "in 'b', row 17" in found["wild"]
    assert set_aside(table) == [[17, 1]]
    assert table.scale[1] == pytest.approx(CLEAN.b.std(), rel=0.02)


def test_an_extreme_that_its_row_bears_out_is_kept():
    noise = rng().laplace(size=(4, 300))
    noise[0, 17] = 300
    assert look(chain(noise))[1] == {}


def test_a_row_in_other_units_is_set_aside_whole():
    data = CLEAN.copy()
    data.loc[17] *= 1000
    assert set_aside(look(data)[0]) == [[17, place] for place in range(4)]


def test_without_screening_all_is_named_and_used():
    data = changed(17, 2000.5, "a", changed([1, 2], -999)).assign(
        patient_id=rng(1).permutation(300) * 7
    )
    table, found = look(data, screen=False)
    assert set(found) == {"label", "code", "wild"}
    assert not any("screen=False" in message for message in found.values())
    pd.testing.assert_frame_equal(table.known, data.astype(float))


def test_cells_that_were_set_from_outside_are_no_fault():
    for is_set in (ROWS < 100, ROWS == 3):
        marks = pd.DataFrame({"b": is_set})
        assert look(changed(is_set, 999), interventions=marks)[1] == {}


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (CLEAN.b.clip(lower=20), "is 20, its floor"),
        (CLEAN.b.clip(upper=22), "is 22, its ceiling"),
        (CLEAN.b.mask(ROWS % 5 == 0, 20.5), "20% of 'b' is 20.5"),
        (CLEAN.b.mask(ROWS % 10 == 0, 0), "missing={'b': 0}"),
    ],
)
def test_piles_that_are_not_modelled_are_named_and_kept(column, words):
    table, found = look(CLEAN.assign(b=column), kinds="continuous")
    assert list(found) == ["pile"]
    assert words in found["pile"]
    assert table.set_aside is None


@pytest.mark.parametrize(
    ("values", "message"),
    [(-520, "4% of 'b' is -520, while"), (1000 * CLEAN.b, "12 of 'b' run from.*other units")],
)
def test_too_many_far_cells_to_be_wild_are_named(values, message):
    table, found = look(CLEAN.assign(b=CLEAN.b.mask(ROWS % 25 == 0, values)))
    assert re.search(message, found["pile"])
    assert table.set_aside is None


@pytest.mark.parametrize("step", [1, 0.5, 0.1, 10])
def test_a_scale_of_eleven_points_is_a_rating(step):
    data = CLEAN.assign(b=step * (2 * CLEAN.b - 34).round().clip(0, 10))
    table, found = look(data)
    assert (table.kinds.names[1], list(found)) == ("ordinal", ["kinds"])
    assert list(look(data, kinds="continuous")[1]) == ["ratings"]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("subject_id", ROWS // 3),
        ("PatientID", rng().choice(10**6, 300)),
        ("sample no", rng().choice(10**4, 300, replace=False)),
        ("x", np.sort(rng().choice(330, 300, replace=False))),
        ("x", 5000 + rng().permutation(300)),
        ("plot_no", 10 * ROWS),
        ("zip", rng().integers(10**4, 10**5, 300)),
        ("collected_on", rng().integers(43000, 45000, 300)),
        ("visit_date", rng().integers(43000, 45000, 300)),
        ("x", 45000 + 7 * ROWS),
        ("x", 20240100 + 100 * (ROWS % 12) + 1 + ROWS % 28),
        ("x", 1.7e12 + np.sort(rng().uniform(0, 1e9, 300))),
        ("time", rng().uniform(1.5e9, 1.7e9, 300)),
    ],
)
def test_identifiers_and_dates_are_left_out_unless_an_option_names_them(name, values):
    data = CLEAN.assign(**{name: values})
    table, found = look(data)
    assert (table.left_out, list(found)) == ((name,), ["label"])
    assert repr(name) in found["label"]
    assert look(data, named={name})[0].left_out == ()
    assert look(data[["a", name]])[0].left_out == ()


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("lipid", rng().choice(10**4, 300, replace=False)),
        ("salary", np.sort(rng().integers(35000, 50000, 300))),
        ("cell_number", rng().choice(10**4, 300, replace=False)),
        ("flowering_date", rng().integers(100, 200, 300)),
        ("reaction_time", rng().integers(1000, 3000, 300)),
        ("ID", rng(1).uniform(4, 5, 300)),
        ("rank", 1 + rng().permutation(300)),
    ],
)
def test_measurements_that_resemble_labels_are_kept(name, values):
    assert look(CLEAN.assign(**{name: values}))[1] == {}


@pytest.mark.parametrize(
    ("column", "sources"),
    [
        ((1.8 * CLEAN.b + 32).round(1), "'b'"),
        ((CLEAN.a + CLEAN.d).round(1), "'a', 'd'"),
        ((1000 * CLEAN.a / CLEAN.d**2).round(2), "'a', 'd'"),
        (np.tanh(CLEAN.b / 4 - 5).round(3), "'b'"),
        ((CLEAN.a - CLEAN.c).astype("float32") / 3, "'a', 'c'"),
    ],
)
@pytest.mark.parametrize("share_missing", [0, 0.1])
def test_computed_columns_are_named(column, sources, share_missing):
    found = look(CLEAN.assign(e=column).mask(rng().random((300, 5)) < share_missing))[1]
    [message] = found.values()
    assert f"'e' from {sources}." in message


def test_a_close_measurement_is_not_computed():
    assert look(CLEAN.assign(e=(CLEAN.b + 0.05 * rng().normal(size=300)).round(3)))[1] == {}


def test_a_copy_in_other_units_is_named_in_a_wide_table():
    x = rng().normal(size=(20, 300))
    x[:, 200] = 2.54 * x[:, 7]
    assert "'x200' from 'x7'" in look(x.round(2))[1]["derived"]


def test_pairs_that_share_no_row():
    found = look(changed(ROWS < 150, np.nan, "a", changed(ROWS >= 150, np.nan)))[1]
    assert list(found) == ["overlap"]
    assert "'a' and 'b' share no row" in found["overlap"]


def items(correlation, seed=0):
    """Eight items of two factors."""
    draw = rng(seed)
    factors = draw.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 300)
    values = 0.8 * factors.repeat(4, axis=1) + 0.6 * draw.normal(size=(300, 8))
    return pd.DataFrame(values, columns=[*"abcd", *"wxyz"])


def test_copies_of_rows_are_told_from_chance():
    assert "30 of 330" in look(pd.concat([CLEAN, CLEAN[:30]]))[1]["repeats"]
    answers = (3 + items(0)).round().clip(1, 5)
    assert "repeats" in look(pd.concat([answers, answers]))[1]
    for coarse in (answers, answers[["a", "b", "w"]], answers > 3):
        assert "repeats" not in look(coarse)[1]


def test_walks_and_trends_are_named_unless_times_are_given():
    walks = pd.DataFrame(rng().normal(size=(300, 3)).cumsum(0), columns=list("abc"))
    assert "'a', 'b', 'c'" in look(walks)[1]["trend"]
    assert look(walks, time=ROWS)[1] == look(walks.diff())[1] == {}
    rising = CLEAN.assign(year=1900 + ROWS // 3, d=CLEAN.d + ROWS / 50)
    assert "rows of 'd'," in look(rising)[1]["trend"]


def test_correlated_factors_get_a_hint():
    for seed in range(3):
        assert list(look(items(0.5, seed))[1]) == ["correlated"]
        assert look(items(0, seed))[1] == {}


@pytest.mark.parametrize(
    ("matrix", "name"),
    [
        (CLEAN.corr(), "correlation"),
        (items(0).corr().round(2).reset_index(), "correlation"),
        (items(0).corr().where(np.tri(8, dtype=bool)), "correlation"),
        ((3 * items(0)).cov().to_numpy(), "covariance"),
        (1 - items(0).corr(), "distances"),
    ],
)
def test_a_matrix_of_pairs_is_refused_by_name(matrix, name):
    with pytest.raises(DataError, match=name):
        slimjax.fit_factors(matrix)


def test_a_transposed_table_gets_a_hint():
    genes = pd.DataFrame(rng().gamma(2, size=(40, 6))).add_prefix("S")
    labels = [f"name{number}" for number in range(40)]
    assert "transpose=True" in look(genes.set_axis(pd.Index(labels, name="Gene")))[1]["transposed"]
    assert look(genes.set_axis(pd.Index(labels, name="town")))[1] == {}
    people = pd.DataFrame(rng().normal([2, 70, 170, 40, 120, 9], 1, (40, 6)), columns=labels[:6])
    assert "transposed" in look(people.T)[1]


def test_nested_and_binary_columns_are_left_out():
    odd = {"blob": [b"\xff\x00"] * 300, "record": [{"x": 1}] * 300, "pair": [[1.0, 2.0]] * 300}
    arrow = pa.table(CLEAN.to_dict("list") | odd)
    polars = pl.from_arrow(arrow).cast({"pair": pl.Array(pl.Float64, 2)})
    in_pandas = arrow.to_pandas(types_mapper=pd.ArrowDtype)
    for data in (arrow, arrow.to_batches()[0], polars, polars.lazy(), in_pandas):
        with pytest.warns(DataWarning, match=r"'blob', 'record', 'pair' \(lists, records or bytes"):
            pd.testing.assert_frame_equal(prepare_table(data).frame, CLEAN)


def test_markers_hold_for_new_rows_but_not_for_times():
    data = changed([4], 0).assign(day=ROWS)
    table = prepare_table(data, time="day", missing=0)
    for own in (table, table.like(data)):
        assert np.argwhere(own.frame.isna()).tolist() == [[4, 1]]
        np.testing.assert_array_equal(own.time, ROWS)
    with pytest.raises(ValueError, match="missing names 'e'"):
        slimjax.fit(CLEAN, missing={"e": 0})


def test_a_table_far_too_wide_for_a_dag_is_refused_before_its_checks(monkeypatch):
    monkeypatch.setattr("slimjax._data.preparation._examined", None)
    with pytest.raises(DataError, match=r"20000 variables.*1000 at most"):
        slimjax.fit_dag(rng().normal(size=(30, 20_000)))
