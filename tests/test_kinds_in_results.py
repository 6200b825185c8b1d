"""What results, commands and the report make of kinds. The draws are made up."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from made_up import dag_with

import slimjax
from slimjax._cli.arguments import build_parser
from slimjax._cli.output import write_files
from slimjax._data.checks.finding import Finding
from slimjax._data.preparation import prepare_table
from slimjax._report.effects import association_in_words, effect_in_words
from slimjax._report.trust import judge
from slimjax._results.kinds import kinds_frame
from slimjax._results.rows import _missing_slots
from slimjax._results.saving import table_from, table_record

pytestmark = pytest.mark.usefixtures("no_sampling")
_DRAW = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "a": _DRAW.laplace(5, 3, 200),
        "level": _DRAW.laplace(5, 3, 200),
        "dose": _DRAW.choice([10, 30], 200),
        "site": _DRAW.choice(["=east", "north", "<b>west"], 200),
        "grade": _DRAW.choice(["low", "mid", "high"], 200),
        "visits": _DRAW.poisson(3, 200),
    }
)
OPTIONS = {
    "kinds": {"*": "all", "grade": ["low", "mid", "high"], "visits": "count"},
    "limits": {"level": (2, None)},
}
TABLE = prepare_table(DATA, **OPTIONS)


def fit_of(table, **estimates):
    """A result for the table. `estimates` are draws x columns, the same for every row."""
    fit = dag_with(list(table.names), {})
    fit._table = table
    if estimates:
        fit._estimates = lambda rows, field, *_: (
            np.asarray(estimates[field])[:, None] for _ in range(len(rows.frame))
        )
    return fit


def test_a_result_names_its_kinds():
    fit = fit_of(TABLE)
    kinds = ["continuous", "censored", "binary", "categorical", "ordinal", "count"]
    assert fit.kinds.to_dict() == dict(zip(DATA, kinds, strict=True))
    assert fit._kind_lines() == [
        "Binary: dose. Ordinal: grade. Categorical: site. Counts: visits. "
        "Censored: level (at or below 2)."
    ]
    assert dag_with(list("ab"), {})._kind_lines() == []


def test_only_densities_depend_on_the_units():
    log_density = fit_of(TABLE, log_density=np.zeros(40)).log_density(DATA)
    expected = -np.log(TABLE.scale[0]) - (DATA.level > 2) * np.log(TABLE.scale[1])
    np.testing.assert_allclose(log_density, expected)


def test_imputed_values_are_ones_that_the_columns_can_take():
    table = prepare_table(DATA.mask(np.eye(200, 6, dtype=bool)), **OPTIONS)
    draws = np.repeat(
        [[1, -4, 30, 0, 0, 0], [2, 1, 10, 1, 1, 2], [6, 3, 30, 2, 2, 9]], [7, 5, 8], 0
    )
    samples = ((draws - table.centre) / table.scale).astype("f4")
    frames = fit_of(table, mean=samples, sample=samples).impute(interval=0.9)
    filled, lower, upper = (np.diag(frame.to_numpy()).tolist() for frame in frames)
    assert filled == [pytest.approx(3.25), 2, 30, "north", "mid", 2]
    assert lower[1:] == [2, 10, "<b>west", "low", 0]
    assert upper[1:] == [pytest.approx(3), 30, "north", "high", 9]
    for frame in frames:
        pd.testing.assert_frame_equal(frame[6:].astype(DATA.dtypes), DATA[6:])


def test_censored_cells_get_slots():
    x, limits = np.zeros((3, 6)), np.full((2, 2, 6), np.nan)
    x[1, 0], x[2], limits[:, 1] = np.nan, 1 - 1e-12, 1
    assert _missing_slots(x, {"limits": limits}).tolist() == [0, 4, 6]


def test_kinds_are_saved_and_older_files_have_none(tmp_path):
    fit_of(TABLE).save(tmp_path / "fit.nc")
    loaded = slimjax.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(kinds_frame(loaded._table), kinds_frame(TABLE))
    np.testing.assert_array_equal(loaded._table.like(DATA).standardised, TABLE.standardised)
    record = table_record(TABLE)
    del record["kinds"]
    assert set(table_from(record).kinds.names) == {"continuous"}


def test_only_continuous_columns_have_a_noise_scale():
    scales = fit_of(TABLE).to_arviz(log_likelihood=False).posterior["noise_scale"]
    assert scales["column"][scales.max(("chain", "draw")) > 0].values.tolist() == ["a", "level"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": {"level": (3, None)}}, r"\(at or below 2\) in 'one' and .*below 3\) in 'two'"),
        ({"kinds": OPTIONS["kinds"] | {"visits": "continuous"}}, "a count in 'one' and continuous"),
    ],
)
@pytest.mark.filterwarnings("ignore:Only a few distinct values")
def test_unlike_kinds_are_not_compared(options, message):
    fits = {"one": fit_of(TABLE), "two": fit_of(prepare_table(DATA, **OPTIONS | options))}
    with pytest.raises(ValueError, match=f"{message}.*same kinds= and limits="):
        slimjax.compare(fits, DATA)


def test_the_command_line_gives_kinds_and_limits():
    words = "--kind a=count,b=x<y --kinds all --limit c=-1, --limit d=,2 --limit e=,"
    options = build_parser().parse_args(["dag", "t.csv", *words.split()])
    assert options.kinds == {"a": "count", "b": ["x", "y"], "*": "all"}
    assert options.limits == {"c": (-1, None), "d": (None, 2), "e": (None, None)}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--kinds a=count", "For one column, give --kind"),
        ("--kind a=nominal", "such as grade=ordinal"),
        ("--kind a=count --kind a=binary", "both count and binary"),
        ("--limit a=0.05", "level=0.05, for a lower one"),
    ],
)
def test_wrong_flags_show_the_right_form(words, message, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args(["factors", "t.csv", *words.split()])
    assert message in capsys.readouterr().err


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    table = prepare_table(DATA[["a", "site"]].replace("<b>west", "west"), kinds="all")
    write_files(tmp_path, {"kinds.csv": kinds_frame(table)})
    assert "site,categorical,'=east | north | west,," in (tmp_path / "kinds.csv").read_text()


@pytest.mark.parametrize(
    ("source", "target", "words"),
    [
        ("a", "dose", "One unit more of a raises the probability of dose = 30 by 0.1 on average"),
        ("dose", "a", "Changing dose from 10 to 30 raises a by 40 (between 20 and 60)"),
        ("grade", "visits", "One level more of grade raises visits by 2 on average"),
        ("a", "grade", "One unit more of a raises grade by 2 levels on average"),
        ("site", "a", "From one level of site to another, a changes by up to 2 "),
        ("a", "site", "a changes which level site takes"),
    ],
)
def test_a_weight_is_told_in_its_columns_terms(source, target, words):
    link = SimpleNamespace(
        source=source, target=target, weight=2, lower=1, upper=3, form="positive"
    )
    assert effect_in_words(TABLE, link, False).startswith(words)
    assert ("no sign" in association_in_words(TABLE, link)) == ("site" in (source, target))


def test_a_detected_kind_is_a_fact_and_no_reason_for_distrust():
    table = replace(TABLE, findings=(Finding("kinds", "Ordinal."),))
    checks = {"Factor model": SimpleNamespace(converged=True, warnings=["Ordinal."])}
    trust = judge(table, None, checks, None)
    assert trust.level == "sound"
    assert trust.facts["Columns"].startswith("Binary: dose.")
