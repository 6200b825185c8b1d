"""How the time and memory of `read_table` grow with a file, and how soon a huge one is refused."""

import gzip
import resource
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from fits import in_new_process, peak_memory
from harness import Harness
from tables import Row

import slimjax

CAP = 4 * 10**9
_MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
_RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


def write_workbook(path: Path, rows: Iterable[bytes]) -> None:
    """Write one sheet from the XML of its rows, which is far quicker than a library's writer."""
    relation = '<Relationships><Relationship Id="r" Type="{}/{}" Target="{}"/></Relationships>'
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr(
            "_rels/.rels", relation.format(_RELATIONS, "officeDocument", "xl/workbook.xml")
        )
        book.writestr(
            "xl/_rels/workbook.xml.rels",
            relation.format(_RELATIONS, "worksheet", "worksheets/sheet1.xml"),
        )
        book.writestr(
            "xl/workbook.xml",
            f'<workbook xmlns="{_MAIN}" xmlns:r="{_RELATIONS}"><sheets>'
            '<sheet name="data" sheetId="1" r:id="r"/></sheets></workbook>',
        )
        with book.open("xl/worksheets/sheet1.xml", "w", force_zip64=True) as sheet:
            sheet.write(f'<worksheet xmlns="{_MAIN}"><sheetData>'.encode())
            sheet.writelines(rows)
            sheet.write(b"</sheetData></worksheet>")


def _sheet_rows(table: pd.DataFrame) -> Iterable[bytes]:
    """The rows of a table of up to 26 columns."""
    letters = [chr(ord("A") + place) for place in range(table.shape[1])]
    name = '<c r="{}1" t="inlineStr"><is><t>{}</t></is></c>'
    yield f'<row r="1">{"".join(map(name.format, letters, table))}</row>'.encode()
    for line, row in enumerate(table.to_numpy().tolist(), 2):
        cells = map(f'<c r="{{}}{line}"><v>{{}}</v></c>'.format, letters, row)
        yield f'<row r="{line}">{"".join(cells)}</row>'.encode()


WRITERS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "CSV": lambda table, path: table.to_csv(path, index=False),
    "CSV, decimal commas and labels": lambda table, path: table.rename("p{}".format).to_csv(
        path, sep=";", decimal=",", index_label="id"
    ),
    "aligned text": lambda table, path: np.savetxt(path, table, "%10.4f", header=" ".join(table)),
    "workbook": lambda table, path: write_workbook(path, _sheet_rows(table)),
    "JSON lines": lambda table, path: table.to_json(path, orient="records", lines=True),
    "Parquet": lambda table, path: table.to_parquet(path),
}


def _read(path: Path, cap: int | None = None) -> Row:
    """Call it through `in_new_process`."""
    if cap:
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    warnings.simplefilter("ignore", slimjax.DataWarning)
    before, start = peak_memory()["peak GB"], time.perf_counter()
    try:
        result = "{:,} x {:,}".format(*slimjax.read_table(path).shape)
    except slimjax.DataError as error:
        result = str(error).replace(str(path), "The file").split(". ")[0]
    return {
        "file MB": path.stat().st_size / 1e6,
        "seconds": time.perf_counter() - start,
        "added GB": peak_memory()["peak GB"] - before,
        "result": result,
    }


def growth(harness: Harness) -> None:
    """Each format at a usual size and at ten times that, in a new process."""
    num_rows, num_columns = harness.pick((500, 200), (20_000, 2000), (100_000, 10_000))
    cases = [(name, scale * num_rows, 20) for name in WRITERS for scale in (1, 10)]
    cases += [("CSV", 30, scale * num_columns) for scale in (1, 10)]
    generator = np.random.default_rng(harness.options.first_seed)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        for name, *shape in cases[:: harness.pick(4, 1, 1)]:
            WRITERS[name](
                pd.DataFrame(generator.normal(50, 20, shape).round(4)).add_prefix("v"), path
            )
            row = {"format": name} | in_new_process(_read, path)
            if name == "CSV":
                start = time.perf_counter()
                pd.read_csv(path)
                row["pandas.read_csv seconds"] = time.perf_counter() - start
            harness.report(row)


def _far_cell(path: Path) -> None:
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3))).add_prefix("v")
    stray = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>'
    write_workbook(path, [*_sheet_rows(table), stray])


def _many_cells(path: Path) -> None:
    write_workbook(path, [b"<row>" + b"<c><v>1</v></c>" * 120 + b"</row>"] * 10**6)


def _repeated(line: bytes, count: int) -> Callable[[Path], object]:
    """A gzip file may hold many members, so one is compressed and repeated."""
    return lambda path: path.write_bytes(gzip.compress(line) * count)


HUGE = {
    "gzip that expands to 5 GB": _repeated(b"1.5,2.5\n" * 1_250_000, 500),
    "gzip of 400 million cells": _repeated((b"1," * 99 + b"1\n") * 10_000, 400),
    "line of 2 million cells": lambda path: path.write_bytes(b"1," * 2_000_000),
    "line of 500 MB": _repeated(b"a" * 10**7, 50),
    "workbook of 120 million cells": _many_cells,
    "workbook with a cell at XFD1048576": _far_cell,
}


def limits(harness: Harness) -> None:
    """Files past the limits, in a new process whose address space is capped at 4 GB."""
    harness.skip_if_quick()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        for name, write in HUGE.items():
            write(path)
            harness.report({"file": name} | in_new_process(_read, path, CAP))


STUDIES = [growth, limits]

if __name__ == "__main__":
    Harness(__doc__, STUDIES).run()
