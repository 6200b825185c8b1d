"""What a check of the table has found, and the words for it."""

from collections.abc import Sequence
from typing import NamedTuple

# The model cannot describe such data, and its chains then settle on different wrong accounts.
_OBSTACLES = frozenset({"collinear", "derived", "overlap", "pile", "ratings", "repeats", "trend"})
_MOST_NAMED = 6


class Finding(NamedTuple):
    """A sentence with its remedy. The kinds' names are part of the file format."""

    kind: str
    message: str

    @property
    def hinders_convergence(self) -> bool:
        return self.kind in _OBSTACLES


def several(items: Sequence[str]) -> str:
    """The first few items, and a count of the rest."""
    rest = len(items) - _MOST_NAMED
    return "; ".join(items[:_MOST_NAMED]) + (f"; and {rest} more" if rest > 0 else "")


def number(value: float) -> str:
    """The value as one would type it. The text reads back as the same float."""
    return repr(float(value) + 0.0).removesuffix(".0")


def cells(count: int) -> str:
    return f"{count} cell{'s' * (count != 1)}"
