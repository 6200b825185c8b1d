"""Headers, notes, summaries and numerals in text files."""

import numpy as np
import pandas as pd
import pytest

from slimjax import DataError, DataWarning, read_table
from slimjax._cli.arguments import build_parser
from slimjax._cli.inputs import read_data

NAMES = ["age", "mass", "pulse"]
VALUES = np.array(
    [
        [3.17, 52.41, -71.25],
        [8.62, 47.93, 64.08],
        [5.04, 61.37, 18.52],
        [1.96, 39.16, -27.74],
        [7.38, 58.22, 93.61],
        [4.51, 44.85, 40.39],
    ]
)
NAN = np.nan


def rows(values=VALUES, separator=",", form="{:.2f}", label=None):
    lines = [separator.join(map(form.format, row)) + "\n" for row in values]
    return "".join(f"{label}{n}{separator}{own}" if label else own for n, own in enumerate(lines))


HEAD, BODY = "age,mass,pulse\n", rows()
PLAIN, LABELLED = HEAD + BODY, "id," + HEAD + rows(label="p")
SPACED, ALIGNED = rows(separator=" "), rows(separator="", form="{:9.2f}")
TOTAL, MEAN, SD = (rows([own]) for own in (VALUES.sum(0), VALUES.mean(0), VALUES.std(0, ddof=1)))
WITH_GAP = np.where(VALUES == 61.37, NAN, VALUES)


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "data.txt").write_bytes(text.encode())
        return read_table(tmp_path / "data.txt", **options)

    return read_text


def assert_numbers(table, values=VALUES, names=NAMES):
    numbers = table.select_dtypes(float)
    assert list(numbers) == names
    np.testing.assert_array_equal(numbers, values)


@pytest.mark.parametrize(
    "text",
    [
        "# age mass pulse\n" + SPACED,
        "#age mass pulse\n" + SPACED,
        "% age mass pulse\n" + SPACED,
        "# our third run\n# age mass pulse\n" + SPACED,
        "# run 3, day 2\n# age mass pulse\n" + SPACED,
        "# age,mass,pulse\n" + SPACED,
        "# age mass pulse\n" + BODY,
        "# " + PLAIN,
        "// " + PLAIN,
        "#\tage\tmass\tpulse\n" + rows(separator="\t"),
        "#     age     mass    pulse\n" + ALIGNED,
        "Clinic, north wing\n\nage mass pulse\n" + SPACED,
        "age mass pulse\n" + SPACED.replace(".", ","),
        "      age     mass    pulse\n   ------   ------   ------\n" + ALIGNED,
        "| age | mass | pulse |\n|---|---:|---|\n"
        + "".join(f"|{n}|\n" for n in rows(separator="|").split()),
        "# a note\n" * 600 + PLAIN,
        "Vitals,,\n" + PLAIN,
        "6\n" + PLAIN,
        '{"logger": 7}\n' + PLAIN,
    ],
)
def test_the_header_is_found_in_silence(read, text):
    assert_numbers(read(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("body,body,heart\n" + PLAIN, "line 2 was taken for the header.*--header-line 1"),
        ("Body,,Heart\n" + PLAIN, "line 2 was taken"),
        ("2023,2023,2024\n" + PLAIN, "line 2 was taken"),
        ("Ward 2,seen on Friday, May 9, 2025\n" + PLAIN, "line 2 was taken"),
        ("Ward two, Friday, morning\n" + PLAIN, "line 2 was taken"),
        ("," + HEAD + "Patient,years,kg,bpm\n" + rows(label="p"), "left out: 'Patient years"),
        (HEAD + "Age?,Mass?,Pulse?\nQ1,Q2,Q3\n" + BODY, r"line 2.*line 3.*--header-line 2"),
        (HEAD + "1,kg,1/min\n" + BODY, "left out: '1 kg"),
        (PLAIN + "#9.99,1.00,2.00\n", r"'#9.99.*\(line 8\)"),
        (LABELLED.replace("p3", "# p9,1,2,3\np3"), r"'# p9.*\(line 5\)"),
        (PLAIN.replace("1.96", "Second day,,\n1.96"), "'Second day'"),
        (LABELLED.replace("p3", "% p9,1,2,3\np3"), r"'% p9.*\(line 5\)"),
        (LABELLED + "Mean (SD),5 (2),51 (8),20 (60)\n", r"'Mean \(SD\)"),
        (PLAIN + "\n" + rows([np.median(VALUES, 0)]), r"\(line 9\)"),
        (PLAIN + "\n" + rows([VALUES.min(0), VALUES.max(0)]), r"\(line 9\).*\(line 10\)"),
        (PLAIN + "\n\n,17,\n", r"'17' \(line 10\)"),
        (PLAIN + "Source: our clinic, 2024\n", "'Source"),
        (PLAIN + TOTAL, r"\(line 8\)"),
        (PLAIN + "\n" + MEAN + SD, r"\(line 9\).*\(line 10\)"),
        (LABELLED + "," + TOTAL, r"\(line 8\)"),
        (LABELLED + "Yhteensä," + TOTAL, "Yhteensä"),
        (LABELLED + "SD," + SD, "'SD"),
        (LABELLED + f"n,6,6,6\nMean,{MEAN}25%,3,45,-16\nmax,8.62,61.37,93.61\n", "'n 6.*'max"),
        (LABELLED + "Total (n=6)," + TOTAL + "Made by hand\n", "'Total.*'Made"),
        (LABELLED.replace("p0", "All," + TOTAL + "p0"), "'All"),
        (LABELLED.replace("p3", "North total," + rows([VALUES[:3].sum(0)]) + "p3"), "'North"),
        (LABELLED.replace("p4", "," + rows([VALUES[:4].sum(0)]) + "p4"), r"\(line 6\)"),
        ("age,mass,pulse,,,\n" + BODY.replace("\n", ",,,\n").replace("08,,,", "08,,sd,2"), "'sd'"),
    ],
)
def test_what_is_left_out_is_named(read, text, message):
    with pytest.warns(DataWarning, match=message):
        assert_numbers(read(text))


@pytest.mark.parametrize("label", ["Max", "SD", "N", "Total protein", "#7", "Mean Street"])
def test_a_label_alone_does_not_make_a_summary(read, label):
    text = LABELLED.replace("p5", label)
    assert_numbers(read(text.replace("\np", "\n#") if label == "#7" else text))


def test_subtotals_need_no_label(read):
    parts = np.random.default_rng(0).normal(50, 9, (3, 9, 3)).round(2)
    with pytest.warns(DataWarning, match=r"line 11.*line 21.*line 31"):
        table = read(HEAD + "".join(rows([*part, part.sum(0)]) for part in parts))
    assert_numbers(table, parts.reshape(-1, 3))


def test_two_named_numbers_beside_the_table_are_no_variable(read):
    lines = (HEAD + BODY + rows(VALUES + 1)).splitlines()
    notes = ["Overview", "5.1", "2.4", *[""] * 10]
    with pytest.warns(DataWarning, match="beside the table.*'Overview', '5.1', '2.4'"):
        table = read("\n".join(map("{},,{}".format, lines, notes)))
    assert list(table) == NAMES


@pytest.mark.parametrize(("name", "expected"), [("# mass", "mass"), ("# cells", "# cells")])
def test_a_hash_above_whole_numbers(read, name, expected):
    assert list(read(f"{name},age\n5,31\n9,47\n2,28\n")) == [expected, "age"]


def test_a_first_row_of_bounds_is_not_the_header(read):
    with pytest.warns(DataWarning, match="line 2: '<1' stays text"):
        assert list(read(f",{HEAD}p,<1,<2,<5\n" + rows(label="p")))[1:] == NAMES


@pytest.mark.parametrize("corner", ["", "gene"])
def test_numbered_samples_are_no_variable_when_transposed(read, corner):
    turned = pd.DataFrame(VALUES, [3, 4, 8, 9, 15, 17], NAMES).T
    assert_numbers(read(turned.to_csv(index_label=corner), transpose=True))


def test_a_total_that_does_not_add_up_stays_with_a_warning(read):
    with pytest.warns(DataWarning, match="line 4 has the label 'Total'.*kept"):
        assert_numbers(read(LABELLED.replace("p2", "Total")))


def test_ordinary_rows_are_not_taken_for_summaries(read):
    generator = np.random.default_rng(0)
    for high in (2, 2, 3, 5, 10, 100) * 5:
        values = generator.integers(0, high, (generator.integers(5, 12), 3))
        assert_numbers(read(HEAD + rows(values, form="{}")), values)


@pytest.mark.parametrize("cell", ["-Inf", "lost", "NA"])
def test_an_odd_first_row_is_not_the_header(read, cell):
    table = read("," + HEAD + rows(label="p").replace("52.41", cell))
    assert list(table)[1:] == NAMES
    assert table["age"].to_dict() == dict(enumerate(VALUES[:, 0], 2))


def test_an_empty_first_row_is_not_the_header(read):
    table = read("," + HEAD + "p,NA,NA,NA\n" + rows(label="p"))
    assert_numbers(table, [[NAN] * 3, *VALUES])


def test_two_lines_of_names_are_joined_if_neither_will_do(read):
    with pytest.warns(DataWarning, match="taken for the header"):
        table = read("left,,right\nx,y,x\n" + BODY)
    assert_numbers(table, names=["left x", "left y", "right x"])


def test_names_may_be_amounts(read):
    assert_numbers(read("0 h,24 h,48 h\n" + BODY), names=["0 h", "24 h", "48 h"])


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("age (y)  body mass  pulse\n" + SPACED, ["age (y)", "body mass", "pulse"]),
        ("age (y) mass [kg] pulse\n" + SPACED, ["age (y)", "mass [kg]", "pulse"]),
        ('"his age" mass pulse\n' + SPACED, ["his age", "mass", "pulse"]),
        ("  his age net mass    pulse\n" + ALIGNED, ["his age", "net mass", "pulse"]),
    ],
)
def test_names_may_hold_spaces(read, text, names):
    assert_numbers(read(text), names=names)


def test_names_that_cannot_be_told_apart_are_refused(read):
    with pytest.raises(DataError, match=r"line 1 has 4 words.*quotes"):
        read("age body mass pulse\n" + SPACED)


def test_aligned_columns_may_have_blanks_and_labels_with_spaces(read):
    frame = pd.DataFrame(WITH_GAP, columns=NAMES)
    frame.insert(0, "ward", ["North wing", "Annex", "Ward 7"] * 2)
    table = read(frame.to_string(index=False, na_rep=""))
    assert_numbers(table, WITH_GAP)
    assert table["ward"].tolist() == frame["ward"].tolist()
    table = read("      age     mass    pulse\n" + ALIGNED.replace("3.17", "    "))
    assert_numbers(table, np.where(VALUES == 3.17, NAN, VALUES))


@pytest.mark.parametrize("separator", ", ")
def test_a_short_row_is_named(read, separator):
    with pytest.warns(DataWarning, match="line 4 is short"):
        read(PLAIN.replace("61.37,", "").replace(",", separator))


@pytest.mark.parametrize("cell", [".", ".b", "#NULL!", "#DIV/0!", "#WERT!", "#NAME?", r"\N"])
def test_other_programs_markers_are_missing_cells(read, cell):
    assert_numbers(read(PLAIN.replace("61.37", cell)), WITH_GAP)


def test_the_users_markers_hold_before_the_layout_is_found(read):
    text = (HEAD + "nd,nd,nd\n" + BODY.replace("61.37", "-999.0")).replace(",", ";")
    table = read(text.replace(".", ","), missing=["ND", -999])
    assert_numbers(table, [[NAN] * 3, *WITH_GAP])


def test_a_censored_cell_is_not_called_missing(read):
    with pytest.warns(DataWarning, match="'mass', line 4: '<0.5'.*censored.*not missing at random"):
        assert read(PLAIN.replace("61.37", "<0.5")).loc[4, "mass"] == "<0.5"


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["12.5%", "-3 %", "0"], [12.5, -3, 0]),
        (["1", "-3", "(4)"], None),
        (["$1,200.50", "$(3)", "($4.25)"], [1200.5, -3, -4.25]),
        (["1.200,50 €", "-3 €", "4"], [1200.5, -3, 4]),
        (["(1.5)", "2", "(1,000.25)"], [-1.5, 2, -1000.25]),
        (["1,5-", "2", "3-"], [-1.5, 2, -3]),
        (["1.5D+02", "-2.0d-1", "1.25D2"], [150, -0.2, 125]),
        (["２７．５", "−1", "+2"], [27.5, -1, 2]),
        (["12,34,567.5", "1'000", "1e999"], [1234567.5, 1000, np.inf]),
        (["1,234E+05", "2", "3"], [123400, 2, 3]),
        (["5%", "0.2", "7%"], None),
        (["1D2", "2D4", "3D6"], None),
        (["1st", "2nd", "3rd"], None),
    ],
)
def test_numerals(read, cells, values):
    column = read("a;b\n" + "".join(f"{cell};{n}\n" for n, cell in enumerate(cells)))["a"]
    assert column.dtype == object if values is None else column.tolist() == values


def test_doubtful_numerals_are_announced(read):
    with pytest.warns(DataWarning, match=r"without the unit.*'a \(kg\)'"):
        assert read("a,b\n1.5 kg,1\n2kg,2\n")["a"].tolist() == [1.5, 2]
    with pytest.warns(DataWarning, match="mixes the units 'kg', 'g'"):
        assert read("a,b\n1.5 kg,1\n2 g,2\n3 kg,5\n")["a"].tolist() == ["1.5 kg", "2 g", "3 kg"]
    with pytest.warns(DataWarning, match="read as negative"):
        assert read("a,b\n(1),1\n(2),2\n")["a"].tolist() == [-1, -2]


def test_transposing(read):
    frame = pd.DataFrame(VALUES, [f"p{n}" for n in range(6)], NAMES)
    pd.testing.assert_frame_equal(read(frame.T.to_csv(), transpose=True), frame)
    assert_numbers(read(frame.T.to_csv(header=False), transpose=True))
    table = read(frame.T.to_csv(), transpose=True, missing={"mass": 61.37})
    assert_numbers(table, WITH_GAP)
    numbered = frame.T.set_axis([11, 25, 17]).to_csv(index_label="gene_id")
    assert_numbers(read(numbered, transpose=True), names=["11", "25", "17"])
    with pytest.warns(DataWarning, match="left out: '(about|Sum)'") as caught:
        wider = frame.T.assign(Sum=VALUES.sum(0), about=["a", "b", "c"])
        assert_numbers(read(wider.to_csv(), transpose=True))
    assert len(caught) == 2


def command_data(path, text, *flags, command="dag"):
    path.write_text(text)
    options = vars(build_parser().parse_args([command, str(path), *flags]))
    return read_data(options), options


def test_flags_for_markers_and_transposing(tmp_path):
    path = tmp_path / "a.csv"
    for cell, flags in [
        ("-999", ["--missing", "-999,-99"]),
        ("--", ["--missing", "--", "--missing", "x"]),
        ("0", ["--missing=mass=0", "--missing", "age=52.41"]),
    ]:
        assert_numbers(command_data(path, PLAIN.replace("61.37", cell), *flags)[0], WITH_GAP)
    turned = pd.DataFrame(VALUES, columns=NAMES).T.add_prefix("p").to_csv()
    data, options = command_data(path, turned, "--transpose")
    assert_numbers(data)
    assert options == {"command": "dag"}


def test_sodium_in_a_transposed_intervention_column_is_not_lost_in_silence(tmp_path):
    frame = pd.DataFrame(VALUES, columns=["Na", "K", "Ca"]).assign(set=["Na", "K"] * 3)
    with pytest.warns(DataWarning, match="a cell 'Na' of row 'set' is read as missing"):
        command_data(
            tmp_path / "a.csv", frame.T.to_csv(), "--transpose", "--intervention-column=set"
        )


def test_a_code_for_every_column_spares_the_times(tmp_path):
    text = "day,a,b\n0,1.5,0\n2,0,3.5\n5,2.5,4.5\n"
    data, _ = command_data(tmp_path / "a.csv", text, "--missing=0", "--time=day", command="factors")
    np.testing.assert_array_equal(data, [[0, 1.5, NAN], [2, NAN, 3.5], [5, 2.5, 4.5]])


@pytest.mark.parametrize(("name", "other"), [("Na", "K"), ("Na", ""), ("7", "")])
def test_an_intervention_column_may_name_any_variable(tmp_path, name, other):
    cells = [name, name, other, "", "none", "NA"]
    frame = pd.DataFrame(VALUES, columns=[name, "K", "Ca"]).assign(set=cells)
    flags = ["--intervention-column", "set"]
    _, options = command_data(tmp_path / "a.csv", frame.to_csv(index=False), *flags)
    assert options["interventions"].sum().tolist() == [2, bool(other), 0]
