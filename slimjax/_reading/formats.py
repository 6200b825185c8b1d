"""Tell a file's format by its first bytes, and read those that store typed columns."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from slimjax._input.messages import DataError
from slimjax._reading.annotated import anndata_frame
from slimjax._reading.columnar import feather_frame, parquet_frame
from slimjax._reading.limits import require_shape
from slimjax._reading.statistical import sas_frame, spss_frame, stata_frame

WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_HEAD_BYTES = 1024
_READERS: dict[bytes, tuple[str, Callable[[bytes, Path], pd.DataFrame]]] = {
    rb"PAR1.*\0": ("Parquet", parquet_frame),
    rb"ARROW1\0|FEA1.*\0": ("Feather", feather_frame),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\0\x01]": ("Stata", stata_frame),
    rb"\$FL[23]@\(#\)": ("SPSS", spss_frame),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": ("SAS", sas_frame),
    rb"\x89HDF\r\n": ("HDF5", anndata_frame),
}
_IN_PYTHON = "Load it with {}, and pass the table or save it as CSV."
_OTHERS = {
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": ("an R data file", "Save it in R with write.csv."),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", "Save it in MATLAB with writetable."),
    rb"\x93NUMPY": ("a NumPy array", _IN_PYTHON.format("numpy.load")),
    rb"\x80[\x02-\x05].*\0": ("a pickle", _IN_PYTHON.format("pandas.read_pickle, if you trust it")),
    rb"SQLite format 3\0": ("an SQLite database", _IN_PYTHON.format("pandas.read_sql")),
    rb"CDF[\x01\x02\x05]": ("a netCDF file", _IN_PYTHON.format("xarray")),
    rb"FCS[23]\.\d {4}": ("a flow cytometry file", "Export its events as CSV."),
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html|table)[\s>]": (
        "a web page",
        _IN_PYTHON.format("pandas.read_html"),
    ),
    rb"(\xef\xbb\xbf)?\s*<\?xml\s": ("an XML file", _IN_PYTHON.format("pandas.read_xml")),
    rb"%PDF-\d|\x89PNG|\xff\xd8\xff|\{\\rtf": ("a document or a picture", "Give the table as CSV."),
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar": ("an archive", "Unpack it first."),
}


def stored_frame(raw: bytes, path: Path) -> pd.DataFrame | None:
    """The table of a format with typed columns, or None if the file may be text or a workbook."""
    head = raw[:_HEAD_BYTES]
    for signature, (name, read) in _READERS.items():
        if re.match(signature, head, re.DOTALL):
            with reading_as(name, path):
                frame = read(raw, path)
            require_shape(len(frame), frame.shape[1], path)
            return frame
    for signature, (name, remedy) in _OTHERS.items():
        if re.match(signature, head, re.DOTALL):
            raise DataError(f"{path} is {name}, which slimjax does not read. {remedy}")
    return None


@contextmanager
def reading_as(name: str, path: Path) -> Iterator[None]:
    """Report a library's failure as damage. They raise errors of every class for a bad file."""
    try:
        yield
    except (DataError, MemoryError, Warning):
        raise
    except Exception as error:
        raise DataError(
            f"{path} is cut short or damaged, or a kind of {name} file that cannot be read "
            f"({error}). Copy it again, or save it as CSV."
        ) from None
