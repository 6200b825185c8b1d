import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slimjax import DataError, DataWarning, read_table

CLEAN = "größe,b\n1.5,-2\n,3.25\n4,5\n"
VALUES = [[1.5, -2], [np.nan, 3.25], [4, 5]]


@pytest.fixture
def read(tmp_path):
    def read_text(text, saved_as="utf-8", **options):
        (tmp_path / "data.csv").write_bytes(text.encode(saved_as))
        return read_table(tmp_path / "data.csv", **options)

    return read_text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8"),
        (CLEAN.replace("\n", "\r\n\r\n").replace(",", " , "), "utf-8"),
        ("Field trial\n\n" + CLEAN, "utf-8"),
        ("Field trial,\n,\n" + CLEAN, "utf-8"),
        ("# made by a logger, version 2\n" + CLEAN, "utf-8"),
        (CLEAN.replace("\n,", "\nNA,"), "utf-8"),
        (CLEAN, "utf-16-le"),
        (CLEAN, "utf-32"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        ("sep=;\n" + CLEAN.replace(",", ";"), "utf-8"),
        ("Field trial, north\n\n" + CLEAN, "utf-8"),
        (CLEAN.replace("\n,", "\nNA,").replace(",", "   "), "utf-8"),
        (CLEAN + "größe,b\n", "utf-8"),
    ],
)
def test_ways_of_saving_one_table(read, text, encoding):
    table = read(text, encoding)
    assert list(table) == ["größe", "b"]
    np.testing.assert_array_equal(table, VALUES)


def test_guesses_are_announced(read):
    with pytest.warns(DataWarning, match="cp1252.*größe.*--encoding"):
        assert list(read(CLEAN, "cp1252")) == ["größe", "b"]
    with pytest.warns(DataWarning, match="no header"):
        np.testing.assert_array_equal(read(CLEAN.split("\n", 1)[1]), VALUES)


@pytest.mark.parametrize(
    ("text", "left_out"),
    [
        (CLEAN.replace("b\n", "b\ncm,kg\n"), "cm kg"),
        (CLEAN + "\nSource: our own\n", "Source"),
        (CLEAN + "Total,6.25\n", "Total"),
        (",größe,b\n7,1.5,-2\n7,,3.25\n2,4,5\n", "Unnamed: 0"),
        ('"größe","b"\n"1",1.5,-2\n"2",NA,3.25\n"3",4,5\n', "Unnamed: 0"),
    ],
)
def test_what_is_no_measurement_is_left_out_with_a_warning(read, text, left_out):
    with pytest.warns(DataWarning, match=f"left out: '{left_out}"):
        table = read(text)
    assert list(table) == ["größe", "b"]
    np.testing.assert_array_equal(table, VALUES)


@pytest.mark.parametrize(
    ("names", "encoding"),
    [("Температура,Давление воздуха", "cp1251"), ("気温の平均,データの数", "shift_jis")],
)
def test_other_scripts_are_detected(read, names, encoding):
    with pytest.warns(DataWarning, match="not UTF-8"):
        assert list(read(f"{names}\n1,2\n3,4\n", encoding)) == names.split(",")


def test_options_settle_what_is_ambiguous(read):
    assert read("a;b\n1,234;2\n5;6\n", decimal=",")["a"].tolist() == [1.234, 5]
    assert read("a;b\n1,234;2\n5;6\n", decimal=".")["a"].tolist() == [1234, 5]
    assert list(read("łza,b\n1,2\n", "cp1250", encoding="cp1250")) == ["łza", "b"]
    assert list(read("3,1\n1,2\n", header_line=1)) == ["3", "1"]
    assert len(read("0,1\n1,2\n", header_line=0)) == 2
    assert list(read("a:b\n1:2\n", separator=":")) == ["a", "b"]
    with pytest.raises(DataError, match="line 1 is not valid utf-8"):
        read(CLEAN, "cp1252", encoding="utf-8")


def test_other_columns_show_what_a_mark_means(read):
    with pytest.warns(DataWarning, match="taken for thousands"):
        assert read("a;b\n1.234;2,5\n987;1.000,5\n").to_numpy().tolist() == [
            [1234, 2.5],
            [987, 1000.5],
        ]


def test_a_workbook_with_several_tables_asks_for_a_sheet(tmp_path):
    def save(**sheets):
        with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
            for name, frame in sheets.items():
                frame.to_excel(book, sheet_name=name, index=False, startrow=2, startcol=1)
        return tmp_path / "a.xlsx"

    table = pd.DataFrame(VALUES, columns=["größe", "b"])
    found = read_table(save(notes=pd.DataFrame({"about": ["a trial"]}), data=table))
    pd.testing.assert_frame_equal(found, table.set_axis(pd.Index([4, 5, 6], name="line")))
    with pytest.raises(DataError, match=r"'one', 'two'.*--sheet"):
        read_table(save(one=table, two=2 * table))
    np.testing.assert_array_equal(read_table(tmp_path / "a.xlsx", sheet="two"), 2 * table)


def test_names_are_kept_as_written(read):
    assert list(read("a,a,NA\n1,2,3\n")) == ["a", "a", "NA"]
    assert list(read("0,1,2\n5,2,3\n")) == ["0", "1", "2"]
    assert list(read("# cells,b\n1,2\n3,4\n")) == ["# cells", "b"]


def test_text_stays_text_and_rows_know_their_line(read):
    table = read("a,b\n\n1,north\n2,south\n")
    assert table["b"].to_dict() == {3: "north", 4: "south"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a,b\n1,2\n1,2,3\n4,5\n", "line 3 has 3 cells"),
        ('a,b\n"1,234",2\n5,6\n', "decimals or thousands.*--decimal"),
        ("PK\x03\x04", "cannot be opened as a workbook"),
        ("PAR1\0\0", "cut short"),
        ('a,b,c\n1,"2,3\n4,5,6\n7,8,9\n', "line 2: a quote"),
        ("a;b\n1.5;2\n2,5;3\n", "'1.5' on line 2 and a decimal comma in '2,5' on line 3"),
    ],
)
def test_unreadable_files_name_the_cause(read, text, message):
    with pytest.raises(DataError, match=message):
        read(text)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    names=st.lists(
        st.from_regex(r"[a-dé=<][a-d ,;\"']{0,4}z", fullmatch=True),
        min_size=3,
        max_size=3,
        unique=True,
    ),
    rows=st.lists(st.lists(st.floats(-1e9, 1e9), min_size=3, max_size=3), min_size=3, max_size=6),
    separator=st.sampled_from(",;\t|"),
)
def test_what_pandas_writes_is_read_back(tmp_path_factory, names, rows, separator):
    path = tmp_path_factory.mktemp("files") / "data.csv"
    pd.DataFrame(rows, columns=names).to_csv(path, sep=separator, index=False)
    table = read_table(path)
    assert list(table) == names
    np.testing.assert_allclose(table, rows, rtol=1e-12, atol=1e-300)


@st.composite
def tables(draw):
    names = draw(st.permutations(["größe", "dose (µg)", "a, b", "=1+1", "<b>x", "CO2", 'a "b"']))
    size, number = draw(st.integers(2, 5)), st.integers(-(10**7), 10**7).map(lambda n: n / 100)
    row = st.lists(number | st.just(np.nan), min_size=size, max_size=size)
    rows = draw(st.lists(row.filter(lambda own: not np.isnan(own).all()), min_size=3, max_size=8))
    return pd.DataFrame([[0.25] * size, *rows], columns=names[:size])


def assert_read_back(path, table):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        pd.testing.assert_frame_equal(
            read_table(path).reset_index(drop=True), table, check_exact=True
        )


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    table=tables(),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Field trial\n", "Trial 7, north; 2024\n\n", "# a, b\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\n\n"]),
    marker=st.sampled_from(["", "NA", "#N/A"]),
    choices=st.tuples(*[st.booleans()] * 3),
)
def test_every_way_of_saving_text_gives_the_clean_table(
    tmp_path_factory, table, separator, decimal, encoding, title, ending, marker, choices
):
    has_index, is_padded, is_packed = choices
    cells = table.map(lambda value: marker if np.isnan(value) else str(value).replace(".", decimal))
    cells = cells.map(" {} ".format) if is_padded else cells
    raw = (title + cells.to_csv(sep=separator, index=has_index, lineterminator=ending)).encode(
        encoding
    )
    path = tmp_path_factory.mktemp("files") / "data.txt"
    path.write_bytes(gzip.compress(raw) if is_packed else raw)
    assert_read_back(path, table)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(table=tables(), has_index=st.booleans(), margin=st.integers(0, 2))
def test_excel_and_parquet_give_the_clean_table(tmp_path_factory, table, has_index, margin):
    folder, table = tmp_path_factory.mktemp("files"), table.rename(columns={"=1+1": "1+1"})
    table.to_excel(folder / "a.xlsx", index=has_index, startrow=margin, startcol=margin)
    table.to_parquet(folder / "a.parquet", index=has_index)
    for path in folder.iterdir():
        assert_read_back(path, table)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.text('ab019.,;"\t\n #-é', max_size=40).map(str.encode) | st.binary(max_size=40))
def test_any_file_gives_a_frame_or_a_data_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any"
    path.write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        try:
            assert read_table(path).index.name == "line"
        except DataError as error:
            assert str(error).endswith(".")
