"""Read the files of Stata, SPSS and SAS. A value that has a label is read as its code."""

import io
from pathlib import Path

import pandas as pd

from slimjax._input.messages import DataError
from slimjax._reading.limits import require_shape


def stata_frame(raw: bytes, path: Path) -> pd.DataFrame:
    with pd.read_stata(io.BytesIO(raw), convert_categoricals=False, iterator=True) as reader:
        num_columns = len(reader.variable_labels())
        require_shape(0, num_columns, path)
        return reader.read()


def spss_frame(raw: bytes, path: Path) -> pd.DataFrame:
    try:
        import pyreadstat
    except ImportError:
        raise DataError(
            f"{path} is an SPSS file, which needs pyreadstat. Install it with "
            "pip install 'slimjax[spss]', or save the file as CSV."
        ) from None
    _, about = pyreadstat.read_sav(io.BytesIO(raw), metadataonly=True)
    require_shape(about.number_rows or 0, about.number_columns, path)
    return pyreadstat.read_sav(io.BytesIO(raw))[0]


def sas_frame(raw: bytes, path: Path) -> pd.DataFrame:
    is_transport = raw.startswith(b"HEADER")
    kind = "xport" if is_transport else "sas7bdat"
    with pd.read_sas(io.BytesIO(raw), format=kind, encoding="latin-1", iterator=True) as reader:
        if not is_transport:
            require_shape(reader.row_count, len(reader.column_names), path)
        frame = reader.read()
    # pandas reads the transport format's zero as the least number that the format has.
    return frame.replace(16.0**-65, 0.0) if is_transport else frame
