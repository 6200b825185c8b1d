"""Refuse a fit that cannot finish, before it starts."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from slimjax._core.updates.regression import MAX_CANDIDATES
from slimjax._fitting.schedule import Schedule
from slimjax._input.messages import DataError
from slimjax._running.layouts import choose_layout
from slimjax._running.sampler import CHUNK

MAX_DAG_VARIABLES = 1000
MAX_SEARCH_VARIABLES = MAX_CURVED_VARIABLES = 100
MAX_EXHAUSTIVE_VARIABLES = 5
_MEMORY_SHARE = 0.9
_BYTES_TO_COMPILE = 1e9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Footprint:
    """An estimate of a fit's peak memory, in bytes: what grows with the rows, and with draws."""

    rows: float
    draws: float

    @classmethod
    def of(
        cls,
        shape: tuple[int, int],
        num_regressors: int,
        num_chains: int,
        schedule: Schedule,
        more_a_draw: int = 0,
        more_to_start: int = 0,
    ) -> "Footprint":
        """`more_a_draw` and `more_to_start` count further numbers of one chain."""
        num_rows, size = shape
        running = min(num_chains, choose_layout(num_chains).at_once)
        sweep = num_rows * size * (min(num_regressors, MAX_CANDIDATES) + 25) + more_to_start
        states = num_rows * size * (4 * num_chains + 12)
        # A run that goes on holds more draws than it will keep.
        copies = 4.5 if schedule.max_sweeps > 1.5 * schedule.num_sweeps else 3.5
        kept = num_chains * copies * schedule.num_samples + 3 * CHUNK * running
        return cls(
            4 * (running * sweep + states), 4 * kept * (size * (num_regressors + 4) + more_a_draw)
        )

    def require_variables(self, count: int, limit: int, task: str, remedy: str) -> None:
        if count > limit:
            raise DataError(
                f"The data have {count} variables, and {task} takes {limit} at most. "
                f"This one would need about {self._total / 1e9:.3g} GB of memory. {remedy}"
            )

    def require_memory(self) -> None:
        available = _memory_limit()
        if self._total > _MEMORY_SHARE * available:
            lower = "num_samples" if self.draws > self.rows else "the number of rows"
            raise DataError(
                f"This fit needs about {self._total / 1e9:.3g} GB of memory, and the process may "
                f"have {available / 1e9:.3g} GB. Lower {lower}, num_chains or "
                "the number of columns."
            )

    @property
    def _total(self) -> float:
        return _BYTES_TO_COMPILE + self.rows + self.draws


def _memory_limit() -> float:
    """The least of the machine's, the container's and the process's own."""
    limits, process = [psutil.virtual_memory().total], psutil.Process()
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if hasattr(process, "rlimit"):
        limits += [process.rlimit(kind)[0] for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)
