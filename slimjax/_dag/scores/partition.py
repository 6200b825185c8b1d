"""Sums over the rows of each group, or of each subject."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

# Up to this many parts, a product with their indicators is quicker than sorting.
_FEW_PARTS = 32


@dataclass(frozen=True, eq=False)
class Partition:
    """`codes` gives each row's part, below `count`. A part may be empty."""

    codes: np.ndarray
    count: int

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=self.count)

    def rows(self, chosen: Any) -> "Partition":
        return Partition(self.codes[chosen], self.count)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """From ... x rows to ... x parts."""
        if self.count <= _FEW_PARTS:
            return (values @ self._indicators).astype(float)
        sums, present = np.zeros((*values.shape[:-1], self.count)), self.sizes > 0
        starts = (self.sizes.cumsum() - self.sizes)[present]
        sums[..., present] = np.add.reduceat(values.take(self._order, -1), starts, -1)
        return sums

    def means(self, values: np.ndarray) -> np.ndarray:
        return self.sums(values) / np.maximum(self.sizes, 1)

    def spread(self, by_part: np.ndarray) -> np.ndarray:
        """From ... x parts to ... x rows."""
        return by_part.astype(np.float32).take(self.codes, -1)

    def centred(self, values: np.ndarray) -> np.ndarray:
        return values - self.spread(self.means(values))

    @cached_property
    def _indicators(self) -> np.ndarray:
        return (self.codes[:, None] == np.arange(self.count)).astype(np.float32)

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.codes, kind="stable")
