"""Damaged files give a table or a `DataError`, and any dialect reads back equal."""

import csv
import io
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_reading_formats import WRITERS

from slimjax import DataError, DataWarning, read_table

seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)
PIECES = [
    *',,,;\t |"\n\n\n#.-()%$[]{}:',
    *("1", "2.5", "3,5", "1.234", "1,234", "1e999", "1D+2", "<1", "NA", "Na", "inf", "true"),
    *("a", "b", "kg", "é", "Total", "SD", "---", "   ", "\r", "sep=;\n", "1,2\n", "a,b\n", "3 4\n"),
]
NUMERALS = {
    "plain": "{:.2f}".format,
    "exponent": "{:.9e}".format,
    "Fortran": lambda value: f"{value:.9E}".replace("E", "D"),
    "grouped": "{:,.2f}".format,
    "percent": "{:.2f}%".format,
    "currency": lambda value: f"{'-' * (value < 0)}${abs(value):,.2f}",
    "brackets": lambda value: f"({-value:,.2f})" if value < 0 else f"{value:,.2f}",
    "trailing minus": lambda value: f"{abs(value):.2f}{'-' * (value < 0)}",
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "data"


@pytest.fixture(scope="module")
def samples(path):
    contents = []
    for write in WRITERS.values():
        write(path)
        contents.append(path.read_bytes())
    # Behind a function, Hypothesis does not print them all.
    return lambda number: contents[number]


def read_or_refuse(path, content, **options):
    path.write_bytes(content)
    with warnings.catch_warnings(), suppress(DataError):
        warnings.simplefilter("ignore", DataWarning)
        assert isinstance(read_table(path, **options), pd.DataFrame)


@seeded
@given(
    pieces=st.lists(st.sampled_from(PIECES), min_size=5, max_size=60),
    transpose=st.booleans(),
    header_line=st.sampled_from([None, None, 0, 2]),
    separator=st.sampled_from([None, None, " ", ","]),
)
def test_any_text(path, pieces, transpose, header_line, separator):
    options = {"transpose": transpose, "header_line": header_line, "separator": separator}
    read_or_refuse(path, "".join(pieces).encode(), **options)


@seeded
@given(number=st.integers(0, len(WRITERS) - 1), seed=st.integers(0, 2**32))
def test_any_damage_to_any_format(path, samples, number, seed):
    generator, content = np.random.default_rng(seed), bytearray(samples(number))
    for place in generator.integers(len(content), size=generator.integers(1, 4)):
        content[place] = generator.integers(256)
    read_or_refuse(path, content)


@seeded
@given(
    seed=st.integers(0, 2**32),
    numeral=st.sampled_from(list(NUMERALS)),
    separator=st.sampled_from([*",;\t| ", "aligned"]),
    has_commas=st.booleans(),
    has_labels=st.booleans(),
    marker=st.sampled_from(["", "NA", ".", "#DIV/0!"]),
    title=st.sampled_from(["", "Clinic\n", "# ward 7, north\n", "Ward 7, north\n\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_any_dialect_reads_back_equal(
    path, seed, numeral, separator, has_commas, has_labels, marker, title, quoting
):
    generator = np.random.default_rng(seed)
    values = generator.integers(-(10**6), 10**6, generator.integers((4, 2), (12, 6))) / 100
    values[0], values[generator.integers(1, len(values)), 0] = abs(values[0]), np.nan
    marks = str.maketrans(".,", ",.") if has_commas else {}
    marker = marker or "NA" * (separator == " ")
    names = ["age", "größe", "CO2", "pH", "x_1"][: values.shape[1]]
    cells = [
        [marker if np.isnan(own) else NUMERALS[numeral](own).translate(marks) for own in row]
        for row in values.tolist()
    ]
    lines = [[f"p{n}"] * has_labels + row for n, row in enumerate([names, *cells])]
    text = io.StringIO()
    if separator == "aligned":
        text.writelines("".join(cell.rjust(19) for cell in line) + "\n" for line in lines)
    else:
        csv.writer(text, delimiter=separator, quoting=quoting).writerows(lines)
    path.write_bytes((title + text.getvalue()).encode())
    table = read_table(path)
    assert list(table) == lines[0]
    np.testing.assert_array_equal(table[names], values)
