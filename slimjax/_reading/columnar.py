"""Read Parquet and Feather, with Arrow."""

import re
from pathlib import Path

import pandas as pd
import pyarrow as pa

from slimjax._input.messages import DataError
from slimjax._reading.limits import require_shape, require_within


def parquet_frame(raw: bytes, path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(raw))
    _require_small([file.metadata], path)
    return _frame(file.read(use_threads=False))


def folder_frame(path: Path) -> pd.DataFrame:
    """The parts that Spark, Dask or Arrow write, in the order of their numbers."""
    from pyarrow import dataset

    files = [
        file
        for pattern in ("*", "*=*/**/*")
        for file in path.glob(pattern)
        if file.is_file() and file.name[0] not in "._" and _is_parquet(file)
    ]
    if not files:
        raise DataError(f"{path} is a folder with no Parquet files. Give the path of a file.")
    names = sorted(map(str, files), key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))
    options = {"format": "parquet", "partitioning": "hive", "partition_base_dir": str(path)}
    parts = dataset.dataset(names, **options)
    fragments = list(parts.get_fragments())
    _require_small([fragment.metadata for fragment in fragments], path)
    # Arrow would take the columns of the first part for those of all.
    schemas = [parts.schema, *(fragment.physical_schema for fragment in fragments)]
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    return _frame(dataset.dataset(names, schema, **options).to_table(use_threads=False))


def feather_frame(raw: bytes, path: Path) -> pd.DataFrame:
    from pyarrow import dataset, feather

    if raw.startswith(b"FEA1"):
        return _frame(feather.read_table(pa.BufferReader(raw)))
    file = dataset.IpcFileFormat().make_fragment(pa.py_buffer(raw))
    require_shape(file.count_rows(), len(file.physical_schema), path)
    return _frame(pa.ipc.open_file(raw).read_all())


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix == ".parquet" or file.read(4) == b"PAR1"


def _require_small(parts: list, path: Path) -> None:
    num_columns = max(part.num_columns for part in parts)
    require_shape(sum(part.num_rows for part in parts), num_columns, path)
    groups = (part.row_group(number) for part in parts for number in range(part.num_row_groups))
    require_within("bytes", sum(own.total_byte_size for own in groups), f"{path}, once unpacked,")


def _frame(table: pa.Table) -> pd.DataFrame:
    frame = table.to_pandas(use_threads=False)
    # As in a CSV file, an index that has a name is a column.
    named = [name for name in frame.index.names if name not in (None, "line", *frame.columns)]
    return frame.reset_index(named) if named else frame
