"""A record of dictionaries, arrays, frames and labels, as plain JSON and numbered arrays.

A value that JSON lacks is written as `{tag: content}`. Tags are part of the file format.
"""

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from slimjax._input.messages import warn

Record = dict[str, Any]

# Subclasses come before their bases.
_TEXT_FORMS: dict[str, tuple[type, Callable[[str], Any]]] = {
    "not_a_time": (type(pd.NaT), lambda _: pd.NaT),
    "not_available": (type(pd.NA), lambda _: pd.NA),
    "timestamp": (pd.Timestamp, pd.Timestamp),
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """The JSON form. Arrays are appended to `arrays`, and stand in it by their number."""

    def each(*parts: Any) -> list[Any]:
        return [encode(part, arrays) for part in parts]

    match value:
        case np.bool_() | np.integer() | np.floating():
            return value.item()
        case None | bool() | int() | float() | str():
            return value
        case list():
            return each(*value)
        case tuple():
            return {"tuple": each(*value)}
        case dict():
            return {"record": dict(zip(value, each(*value.values()), strict=True))}
        case np.ndarray():
            arrays.append(value)
            return {"array": len(arrays) - 1}
        case pd.DataFrame():
            columns = [pd.Index(column, tupleize_cols=False) for _, column in value.items()]
            return {"frame": each(columns, value.index, value.columns, value.attrs)}
        case pd.Index():
            tag, parts = _index_parts(value)
            return {tag: each(*parts)}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
        case pd.Interval():
            return {"interval": each(value.left, value.right, value.closed)}
        case bytes():
            return {"bytes": value.hex()}
    for tag, (kind, _) in _TEXT_FORMS.items():
        if isinstance(value, kind):
            return {tag: str(value)}
    warn(f"Labels of the type {type(value).__name__} are saved as text.")
    return str(value)


def _index_parts(index: pd.Index) -> tuple[str, tuple[Any, ...]]:
    match index:
        case pd.RangeIndex():
            return "range", (index.start, index.stop, index.step, index.name)
        case pd.MultiIndex():
            return "levels", tuple(map(index.get_level_values, range(index.nlevels)))
        case pd.CategoricalIndex():
            return "categories", (index.codes, index.categories, index.ordered, index.name)
        case pd.DatetimeIndex():
            return "dates", (index.asi8, index.unit, _zone(index), index.freqstr, index.name)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        return "index", (index.to_numpy(), str(index.dtype), index.name)
    # The text of an interval's or an Arrow type cannot always be read back.
    inferred = isinstance(index.dtype, pd.IntervalDtype | pd.ArrowDtype)
    return "index", (index.tolist(), None if inferred else str(index.dtype), index.name)


def _zone(dates: pd.DatetimeIndex) -> str | None:
    """A time zone's name, or UTC if pandas knows none for it. The instants stay the same."""
    if dates.tz is None:
        return None
    try:
        pd.Timestamp(0, tz=str(dates.tz))
    except (KeyError, ValueError, OSError):
        return "UTC"
    return str(dates.tz)


def decode(form: Any, arrays: list[np.ndarray]) -> Any:
    """The inverse of `encode`."""
    if isinstance(form, list):
        return [decode(part, arrays) for part in form]
    if not isinstance(form, dict):
        return form
    [(tag, content)] = form.items()
    if tag == "record":
        return {name: decode(part, arrays) for name, part in content.items()}
    if tag in _TEXT_FORMS:
        return _TEXT_FORMS[tag][1](content)
    match tag, decode(content, arrays):
        case "array", number:
            return arrays[number]
        case "tuple", parts:
            return tuple(parts)
        case "bytes", digits:
            return bytes.fromhex(digits)
        case "period", [ordinal, frequency]:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case "interval", parts:
            return pd.Interval(*parts)
        case "frame", [columns, index, names, attributes]:
            frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(index)))
            frame.index, frame.columns, frame.attrs = index, names, attributes
            return frame
        case "range", [start, stop, step, name]:
            return pd.RangeIndex(start, stop, step, name=name)
        case "levels", levels:
            return pd.MultiIndex.from_arrays(levels)
        case "categories", [codes, categories, ordered, name]:
            return pd.Index(pd.Categorical.from_codes(codes, categories, ordered), name=name)
        case "dates", [ticks, unit, zone, frequency, name]:
            return _dates(ticks.view(f"M8[{unit}]"), zone, frequency).rename(name)
        case "index", [labels, dtype, name]:
            return pd.Index(labels, dtype=dtype, name=name, tupleize_cols=False)
    raise ValueError(f"unknown tag {tag!r}")


def _dates(instants: np.ndarray, zone: str | None, frequency: str | None) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(instants)
    if zone is not None:
        dates = dates.tz_localize("UTC").tz_convert(zone)
    try:
        return pd.DatetimeIndex(dates, freq=frequency)
    except ValueError:
        # A calendar with holidays, or a frequency that pandas has renamed.
        return dates
