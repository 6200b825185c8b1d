"""Workbooks, formats with typed columns, and the limits of a file."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse

from slimjax import DataError, DataWarning, read_table
from slimjax._reading.limits import LIMITS, OBJECT_CELLS

TABLE = pd.DataFrame({"age": [3.5, 8.25, 0.0, 1.0], "mass": [52.5, np.nan, 61.0, -39.125]})
TEXT = TABLE.to_csv(index=False).encode()
ROWS = [list(TABLE), *TABLE.astype(object).where(TABLE.notna(), None).to_numpy().tolist()]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def assert_table(found, expected=TABLE):
    pd.testing.assert_frame_equal(found.reset_index(drop=True), expected, check_exact=True)


def workbook(*sheets):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet() if number else book.active
        for row in rows:
            sheet.append(row)
    return book


def zipped(**files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def write_anndata(path, layout=None):
    with h5py.File(path, "w") as file:
        if layout is None:
            file["X"] = TABLE.to_numpy()
        else:
            matrix = getattr(sparse, layout)(TABLE.to_numpy())
            for name in ("data", "indices", "indptr"):
                file[f"X/{name}"] = getattr(matrix, name)
            file["X"].attrs.update({"encoding-type": layout, "shape": TABLE.shape})
        file["obs/_index"], file["var/gene/values"] = list("pqrs"), list(TABLE)
        file["var"].attrs["_index"] = "gene"


WRITERS = {
    "bzip2": lambda path: path.write_bytes(bz2.compress(TEXT)),
    "xz": lambda path: path.write_bytes(lzma.compress(TEXT)),
    "zip": lambda path: path.write_bytes(zipped(**{"a/b.csv": TEXT, "__MACOSX/._b.csv": b"\0"})),
    "workbook": lambda path: workbook(ROWS).save(path),
    "Parquet": TABLE.to_parquet,
    "Feather": TABLE.to_feather,
    "Stata 114": lambda path: TABLE.to_stata(path, write_index=False),
    "Stata 118": lambda path: TABLE.to_stata(path, write_index=False, version=118),
    "JSON lines": lambda path: TABLE.to_json(path, orient="records", lines=True),
    "JSON lists": lambda path: path.write_text(json.dumps(TABLE.to_dict("list"))),
    "JSON rows": lambda path: path.write_text(json.dumps(ROWS), "utf-16"),
    **{
        f"JSON {orient}": lambda path, orient=orient: TABLE.to_json(path, orient=orient, indent=1)
        for orient in ("records", "columns", "index", "split")
    },
    "JSON table": lambda path: TABLE.to_json(path, orient="table", index=False),
    "AnnData": write_anndata,
    "AnnData by row": lambda path: write_anndata(path, "csr_matrix"),
    "AnnData by column": lambda path: write_anndata(path, "csc_matrix"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_table(path, name):
    WRITERS[name](path)
    assert_table(read_table(path))
    assert_table(read_table(path, missing=[0]), TABLE.replace(0, np.nan))


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_is_refused(path, name):
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 - 1])
    with pytest.raises(DataError):
        read_table(path)


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_heeds_the_limit_of_cells(path, name, monkeypatch):
    WRITERS[name](path)
    monkeypatch.setitem(LIMITS, "cells", 7)
    monkeypatch.setitem(LIMITS, OBJECT_CELLS, 7)
    with pytest.raises(DataError, match="limit of 7 cells"):
        read_table(path)


@pytest.mark.parametrize(
    ("what", "content"),
    [
        ("bytes", b"1,2\n" * 100),
        ("bytes", gzip.compress(b"1,2\n" * 100)),
        ("bytes", zipped(a=b"1,2\n" * 100)),
        ("bytes", zipped(**{"content.xml": b" " * 400})),
        ("lines", b"\n" * 201),
        ("columns", b"1," * 201),
        ("characters in a line", b"a,b\n" + b"1" * 201),
        ("cells", b"1 2\n" * 101),
        ("cells", b"1," * 50 + b"\n1" * 5),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_limits_are_named(path, monkeypatch, what, content):
    monkeypatch.setitem(LIMITS, what, 200)
    path.write_bytes(content)
    with pytest.raises(DataError, match=f"limit of 200 {what}"):
        read_table(path)


def test_a_parquet_folder_keeps_its_order_and_all_its_columns(path):
    path.mkdir()
    with pytest.raises(DataError, match="folder with no Parquet files"):
        read_table(path)
    TABLE[:1].to_parquet(path / "part.2.parquet", index=False)
    TABLE[1:2][["age"]].to_parquet(path / "part.1.parquet", index=False)
    TABLE[2:].to_parquet(path / "part.10.parquet", index=False)
    (path / "_SUCCESS").touch()
    assert_table(read_table(path), TABLE.iloc[[1, 0, 2, 3]].reset_index(drop=True))
    TABLE.assign(site=list("aabb")).to_parquet(path / "sites", partition_cols="site", index=False)
    found = read_table(path / "sites")
    assert found.pop("site").tolist() == list("aabb")
    assert_table(found)


def test_spss_names_the_extra_that_it_needs(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    path.write_bytes(b"$FL2@(#) IBM SPSS")
    with pytest.raises(DataError, match=r"SPSS.*slimjax\[spss\]"):
        read_table(path)


@pytest.mark.parametrize("writer", ["write_sav", "write_xport"])
def test_spss_and_sas_give_the_table(path, writer):
    options = {"file_format_version": 5} if writer == "write_xport" else {}
    getattr(pytest.importorskip("pyreadstat"), writer)(TABLE, str(path), **options)
    assert_table(read_table(path))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"X\n\0\0\0\3"), "R data file.*write.csv"),
        (b"\x93NUMPY\1\0", "numpy.load"),
        (b"<html><table>", "web page"),
        (zipped(a=TEXT, b=TEXT), "zip archive of 'a', 'b'"),
        (b'{"a": 1}\n{"a": 2,}\n', "line 2 is not valid JSON"),
        (b'{"a": 1, "b": [2]}', "JSON, but not a table"),
        (b"[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_named(path, content, message):
    path.write_bytes(content)
    with pytest.raises(DataError, match=message):
        read_table(path)


def test_json_records_may_nest_and_lack_keys(path):
    path.write_text('{"id": "a", "blood": {"iron": "1.5"}}\n\n{"id": "b", "age": 3}\n')
    found = read_table(path)
    assert list(found) == ["id", "blood.iron", "age"]
    assert found["id"].to_dict() == {1: "a", 3: "b"}
    np.testing.assert_array_equal(found.iloc[:, 1:], [[1.5, np.nan], [np.nan, 3]])


@pytest.mark.parametrize("decimal", [None, ",", "."])
def test_a_workbooks_cells_keep_their_types(path, decimal):
    day, lapse = datetime.datetime(2024, 2, 29, 6), datetime.timedelta(hours=30)
    rows = [["a", 0.5, "day", "lapse"], [1.234e-5, 1.234, day, lapse], [2, 7.5, day.date(), None]]
    workbook(rows).save(path)
    found = read_table(path, decimal=decimal)
    assert found[["a", "0.5"]].to_numpy().tolist() == [[1.234e-5, 1.234], [2, 7.5]]
    assert found["day"].tolist() == [day, day.replace(hour=0)]
    assert found["lapse"].iloc[0] == lapse


def test_typed_numbers_and_decimal_commas_share_a_column(path):
    workbook([["a", "b"], [1.234, 1], ["2,5", 2], [3.5, 7]]).save(path)
    assert read_table(path)["a"].tolist() == [1.234, 2.5, 3.5]


def test_hidden_sheets_are_read_only_by_name(path):
    book = workbook([["a", "b"], [1, 2], [3, 4]], ROWS)
    book.active, book["Sheet"].sheet_state = 1, "hidden"
    book.save(path)
    assert_table(read_table(path))
    assert list(read_table(path, sheet="Sheet")) == ["a", "b"]
    book["Sheet1"].delete_rows(2, 4)
    book.save(path)
    with pytest.raises(DataError, match=r"hidden sheets 'Sheet'.*--sheet"):
        read_table(path)


@pytest.mark.parametrize("margin", [0, 2])
def test_merged_cells_hold_their_value_throughout(path, margin):
    book = workbook([[]] * margin + [[None] * margin + row for row in [["Clinic"], *ROWS]])
    for top, left, bottom, right in [(1, 1, 1, 2), (3, 2, 4, 2)]:
        book.active.merge_cells(None, *(margin + own for own in (top, left, bottom, right)))
    book.save(path)
    found = read_table(path)
    assert_table(found, TABLE.ffill())
    assert found.index[0] == 3 + margin


@pytest.mark.parametrize("cell", ["XFD1048576", "Z1048576", "A1048576", "XFD2", "F3", "D900"])
def test_a_stray_cell_is_left_out(path, cell):
    book = workbook(ROWS)
    book.active[cell] = 7
    book.save(path)
    with pytest.warns(DataWarning, match=f"left out: '({cell}|7)'"):
        assert_table(read_table(path))
