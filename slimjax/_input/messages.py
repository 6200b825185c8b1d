"""What the user is told about their data."""

import inspect
import re
import warnings
from collections.abc import Hashable, Iterable

_MAX_LISTED = 12
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


class DataError(ValueError):
    """The data cannot be fitted as they are. The message gives the cause and the remedy."""


class DataWarning(UserWarning):
    """The data were used, but not quite as given."""


def warn(message: str) -> None:
    """Issue a `DataWarning` at the line of the user's code that called slimjax."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("slimjax."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, DataWarning, stacklevel=level)


def listed(names: Iterable[Hashable]) -> str:
    """Names in quotes, for a message."""
    quoted = [repr(str(name)) for name in names]
    rest = len(quoted) - _MAX_LISTED
    return ", ".join(quoted[:_MAX_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def option(name: str, value: object = "...") -> str:
    """An option of `read_table`, as Python and the command line spell it."""
    argument = "" if value is True or value == "..." else f" {value}"
    return f"read_table(..., {name}={value}) or --{name.replace('_', '-')}{argument}"


def printable(name: Hashable) -> str:
    """XML cannot hold control characters, so each becomes Unicode's picture of it."""
    return _NOT_IN_XML.sub(lambda found: chr(0x2400 + ord(found[0])), str(name))
