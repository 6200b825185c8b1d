"""What a check of the table has found."""

from typing import NamedTuple

# The model cannot describe such data, and its chains then settle on different wrong accounts.
_OBSTACLES = frozenset({"derived", "pile", "ratings", "repeats"})


class Finding(NamedTuple):
    """A sentence with its remedy. The kinds' names are part of the file format."""

    kind: str
    message: str

    @property
    def hinders_convergence(self) -> bool:
        return self.kind in _OBSTACLES
