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
    def read_text(text, encoding="utf-8"):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "data.csv")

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
    ],
)
def test_ways_of_saving_one_table(read, text, encoding):
    table = read(text, encoding)
    assert list(table) == ["größe", "b"]
    np.testing.assert_array_equal(table, VALUES)


def test_guesses_are_announced(read):
    with pytest.warns(DataWarning, match="Windows-1252"):
        assert list(read(CLEAN, "cp1252")) == ["größe", "b"]
    with pytest.warns(DataWarning, match="no header"):
        np.testing.assert_array_equal(read(CLEAN.split("\n", 1)[1]), VALUES)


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
        ('a,b\n"1,234",2\n5,6\n', "decimals or thousands"),
        ("PK\x03\x04", "Excel"),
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
