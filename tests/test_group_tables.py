"""From `groups`, `targets` and `interventions` to a table, and the checks that concern them."""

import datetime
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from prepared import quietly, warned

import slimjax
from slimjax._data.checks.batches import batch_warnings
from slimjax._data.checks.clamps import clamp_warnings
from slimjax._data.preparation import prepare_table
from slimjax._fitting.holdout import split_rows, without_empty_strata
from slimjax._reading.targets import read_targets
from slimjax._results.saving import table_from, table_record
from slimjax._storage.records import decode, encode

LABELS = np.tile(["late", "early", "mid"], 20)


def noise(num_rows=60, seed=0):
    values = np.random.default_rng(seed).normal(size=(num_rows, 3))
    return pd.DataFrame(values, columns=list("abc"))


@pytest.mark.parametrize(
    "form",
    [
        lambda data: (data, "batch"),
        lambda data: (data, data["batch"]),
        lambda data: (data, data["batch"][::-1]),
        lambda data: (data.set_index("batch"), "batch"),
        lambda data: (data.set_index("batch", append=True), "batch"),
        lambda data: (noise(), list(LABELS)),
        lambda data: (noise().to_numpy(), LABELS),
        lambda data: (noise(), pd.Categorical(LABELS, ["unused", "mid", "early", "late"])),
        lambda data: (pl.from_pandas(data), pl.from_pandas(data)["batch"]),
    ],
)
def test_groups_come_in_any_form_and_the_first_is_the_reference(form):
    data, groups = form(noise().assign(batch=LABELS))
    table = prepare_table(data, groups=groups)
    assert table.groups.labels == ("late", "early", "mid")
    assert table.groups.codes.tolist() == [0, 1, 2] * 20
    assert len(table.names) == 3


def test_labels_that_are_computed_from_a_column_leave_it_in():
    table = prepare_table(noise(), groups=noise()["a"] > 0)
    assert list(table.names) == list("abc")
    assert table.groups.column is None


def test_labels_that_read_the_same_are_one_group():
    table = prepare_table(noise(), groups=[1, "1", 1.0, " 1", "01", "NA"] * 10)
    assert table.groups.labels == (1, "01", "NA")


def test_missing_single_empty_and_lone_labels_each_have_a_rule():
    table = warned("missing in 20 of the rows, first in row 0", noise(), groups=[None, 1, 2] * 20)
    assert table.groups.labels == ("(no label)", 1, 2)
    assert warned("one group, 'x'", noise(), groups=["x"] * 60).groups is None
    blank = noise().mask(pd.Series(LABELS == "late"), axis=0)
    table = warned("no values: 'late'", blank, groups=LABELS, targets={"late": "a", "mid": "b"})
    assert table.groups.labels == ("early", "mid")
    assert np.argwhere(table.groups.aimed).tolist() == [[1, 1]]
    with pytest.raises(slimjax.DataError, match="60 labels for 60 rows"):
        prepare_table(noise(), groups=range(60))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "ward"}, "groups names 'ward', but the columns are 'a'"),
        ({"groups": ["a", "b"]}, "2 labels and the data have 60 rows"),
        ({"groups": np.zeros((60, 2))}, "flat list"),
        ({"targets": {"mid": "a"}}, "needs groups"),
        ({"groups": LABELS, "targets": ["a"]}, "targets is a list"),
        ({"groups": LABELS, "targets": {"noon": "a"}}, "group 'noon', but the groups are 'late'"),
        ({"groups": LABELS, "targets": {"mid": "z"}}, "targets names 'z'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        slimjax.fit_dag(noise(), **options)


def test_targets_are_matched_as_text_and_keep_their_columns():
    data = noise().assign(site_id=np.random.default_rng(0).permutation(60) * 7)
    days = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-03"] * 20)
    targets = {"2024-01-02": ["site_id", "a"], datetime.date(2024, 1, 3): "b", "x": None}
    table = quietly(data, groups=days, targets=targets)
    assert np.argwhere(table.groups.aimed).tolist() == [[1, 0], [1, 3], [2, 1]]


def test_labels_of_any_type_are_saved():
    labels = ("a", 2, 2.5, pd.Timestamp("2024-01-01"), datetime.date(2020, 1, 1), ("x", 1))
    table, arrays = prepare_table(noise(), groups=list(labels) * 10, subject=LABELS), []
    loaded = table_from(decode(json.loads(json.dumps(encode(table_record(table), arrays))), arrays))
    assert loaded.groups.labels == labels
    assert loaded.series.labels == ("late", "early", "mid")


def test_new_rows_have_the_groups_of_the_option_or_the_column_or_none():
    data = noise().assign(batch=LABELS)
    table, new = prepare_table(data, groups="batch"), data[1:4]
    assert table.like(new).groups.codes.tolist() == [1, 2, 0]
    with pytest.warns(slimjax.DataWarning, match="not seen the group 'noon', .* averaged"):
        assert table.like(new, groups=["mid", "noon", None]).groups.codes.tolist() == [2, -1, -1]
    with pytest.warns(slimjax.DataWarning, match="averaged .* the column 'batch'"):
        assert table.like(noise(2)).groups.codes.tolist() == [-1, -1]


def test_rows_are_held_out_within_each_group():
    table = prepare_table(noise(), groups=np.repeat(list("wxyz"), [1, 2, 17, 40]))
    for seed in range(10):
        training, test = split_rows(table, 0.8, seed)
        assert len(test.frame) == 48
        assert training.groups.sizes.tolist() == [1, 1, 3, 7]
    assert without_empty_strata(table.rows(np.arange(3, 60))).groups.labels == ("y", "z")


def test_a_column_that_describes_the_groups_is_left_out_unless_it_is_named():
    data = noise().assign(dose=np.tile([0.5, 1.7, 2.9], 20))
    table = warned("Left out, as constant within every group: 'dose'", data, groups=LABELS)
    assert list(table.names) == list("abc")
    table = quietly(data, subject=LABELS, named=["dose"])
    assert "although constant within every subject" in table.findings[0].message


def test_a_variable_that_is_held_in_one_group_points_to_interventions():
    data = noise()
    data.loc[LABELS == "mid", "b"] = 0.25
    warned("'b' is 0.25 throughout 'mid'.*interventions=", data, groups=LABELS)


@pytest.mark.parametrize("size", [2, 6, 40, 150])
def test_a_group_far_from_the_others_is_no_finding_but_a_slip_still_is(size):
    data, groups = noise(300), np.arange(300) >= 300 - size
    data.loc[groups, "a"] += 200
    assert quietly(data).findings
    assert not prepare_table(data, groups=groups).findings
    data.loc[7, "b"] = 500
    assert np.argwhere(warned("wild", data, groups=groups).set_aside).tolist() == [[7, 1]]


def test_rows_sorted_within_groups_have_no_trend_but_walks_within_them_do():
    data, groups = noise(600), np.repeat(range(3), 200)
    data = data.assign(a=data["a"] + 5 * groups, g=groups)
    data["b"] += 2 * data["a"]
    assert not prepare_table(data.sort_values(["g", "a"]), groups="g").findings
    warned("time series\\. .* lags=", noise(600).cumsum(), subject=np.tile(range(3), 200))


def experiment(seed, kind):
    """a -> b -> c, and in the second half b is treated."""
    generator = np.random.default_rng(seed)
    a, own, last, chosen = generator.laplace(size=(4, 600))
    is_set = np.arange(600) >= 300
    treated = {"pushed": a + own + 3, "untouched": a + own, "fixed": 2.0, "random": 3 + chosen}
    b = np.where(is_set, treated[kind], a + own)
    c = [b, np.tanh(b) * 3, b**2 / 3][seed % 3] + last
    return quietly(pd.DataFrame({"a": a, "b": b, "c": c}), pd.DataFrame({"b": is_set}))


def test_a_clamp_is_doubted_only_if_the_set_cells_follow_a_cause():
    chain = np.eye(3, k=1)
    for seed in range(6):
        for kind in ("pushed", "untouched", "fixed", "random"):
            table = experiment(seed, kind)
            found = [own.message for own in table.findings if own.kind == "clamp"]
            assert len(found) == (kind == "pushed")
            found += clamp_warnings(table, chain)
            assert len(found) == (kind in ("pushed", "untouched"))
            assert all("'b' with 'a'" in text and "targets=" in text for text in found)


def test_two_set_variables_cannot_each_be_the_effect_of_the_other():
    data = noise(300).assign(b=lambda own: own["a"] + own["b"])
    marks = pd.DataFrame({"a": data.index < 150, "b": data.index >= 150})
    warned("'a' with 'b'; 'b' with 'a'", data, marks)


def test_a_left_out_column_is_suggested_only_if_it_explains_the_residuals():
    for seed in range(20):
        generator, data = np.random.default_rng([seed, 1]), noise(300, seed)
        plate, ward = generator.integers(6, size=(2, 300))
        table = quietly(data.assign(ward=[f"w{own}" for own in ward], plate_id=plate))
        residuals = data.mask(generator.random((300, 3)) < 0.1).to_numpy(copy=True)
        assert batch_warnings(table, residuals) == []
        residuals[:, 1] = (
            residuals[:, 1] + plate % 2 * 1.5 if seed % 2 else residuals[:, 1] * 3**plate
        )
        [message] = batch_warnings(table, residuals)
        assert "over in 'b'." in message
        assert "groups='plate_id'" in message


@pytest.mark.parametrize(
    "text",
    [
        "kind,condition,target,rows\nx,plain,,5\ny,1,a,6\nz,c+d,a+b,7\n",
        "Treatments\n\nGroup;Targets\n1;a\nc+d;a\nc+d;b\nplain;none\n",
        'arm,aims at\n1,a\nc+d,"a, b"\n',
        "1\ta\nc+d\ta;b\n",
        "arm,a,b\nplain,0,0\n1,1,\nc+d,1,1\n",
        "arm,target 1,target 2\n1,a,NA\nc+d,a,b\n",
        '{"plain": null, "1": "a", "c+d": ["a", "b"]}',
        '[{"group": 1, "target": "a"}, {"group": "c+d", "target": ["a", "b"]}, {"group": "p"}]',
    ],
)
def test_files_of_targets(text, tmp_path):
    (tmp_path / "targets").write_text(text, encoding="utf-8-sig")
    assert read_targets(tmp_path / "targets", {"a", "b"}) == {"1": ["a"], "c+d": ["a", "b"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [("a\nb\n", "two columns"), ('{"x": ', "not valid JSON"), ("group,target\n,a\n", "no group")],
)
def test_bad_files_of_targets(text, message, tmp_path):
    (tmp_path / "targets").write_text(text, encoding="utf-8")
    with pytest.raises(slimjax.DataError, match=message):
        read_targets(tmp_path / "targets", {"a", "b"})
