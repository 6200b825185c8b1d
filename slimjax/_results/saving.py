"""The parts that every saved fit has. The names in these records are part of the file format."""

from slimjax._core.shapes import dictionary
from slimjax._core.sources import Laplace, LearnedShapes, Sources, StudentT
from slimjax._data.table import Table
from slimjax._data.times import Clock
from slimjax._storage.records import Record

_TABLE = ("frame", "centre", "scale", "intervened", "left_out", "time")
_CLOCK = ("kind", "origin", "step", "column", "in_index")


def table_record(table: Table) -> Record:
    clock = table.clock and {name: getattr(table.clock, name) for name in _CLOCK}
    return {name: getattr(table, name) for name in _TABLE} | {"clock": clock}


def table_from(record: Record) -> Table:
    clock = record["clock"] and Clock(**record["clock"])
    return Table(**{name: record[name] for name in _TABLE}, clock=clock)


def sources_record(sources: Sources) -> Record:
    if isinstance(sources, LearnedShapes):
        return {
            "family": "auto",
            "gaussian_share": float(sources.gaussian_share),
            "skew_weight": float(sources.skew_weight),
            # Draws name a shape by its number. This says what the numbers meant.
            "shapes": dictionary()._asdict(),
        }
    if isinstance(sources, StudentT):
        return {"family": "student_t", "degrees_of_freedom": sources.choices}
    return {"family": "laplace"}


def sources_from(record: Record) -> Sources:
    if record["family"] == "auto":
        return LearnedShapes(record["gaussian_share"], record["skew_weight"])
    return StudentT(record["degrees_of_freedom"]) if record["family"] == "student_t" else Laplace()
