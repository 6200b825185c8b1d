"""Refuse a fit that cannot finish, before it starts."""

import psutil

from slimjax._blocks.weights import MAX_CANDIDATES
from slimjax._data.messages import DataError
from slimjax._running.sampler import CHUNK

MAX_DAG_VARIABLES = 1000
MAX_SEARCH_VARIABLES = MAX_CURVED_VARIABLES = 100
MAX_EXHAUSTIVE_VARIABLES = 5
_MEMORY_SHARE = 0.8


def require_variables(count: int, limit: int, task: str, remedy: str) -> None:
    if count > limit:
        raise DataError(
            f"The data have {count} variables, and {task} takes {limit} at most. {remedy}"
        )


def require_memory(
    shape: tuple[int, int],
    num_regressors: int,
    num_chains: int,
    num_samples: int,
    more_a_draw: int = 0,
) -> None:
    """Estimate the peak: a sweep's arrays, a chunk's draws, and three copies of the kept ones."""
    num_rows, size = shape
    block = min(num_regressors, MAX_CANDIDATES) + 1
    working = num_rows * (size * (2 * block + 20) + block**2)
    stored = (size * (num_regressors + 4) + more_a_draw) * (2 * CHUNK + 3 * num_samples)
    needed, available = 4 * num_chains * (working + stored), psutil.virtual_memory().total
    if needed > _MEMORY_SHARE * available:
        lower = "num_samples" if stored > working else "the number of rows"
        raise DataError(
            f"This fit needs about {needed / 1e9:.3g} GB of memory, and the machine has "
            f"{available / 1e9:.3g} GB. Lower {lower}, num_chains or the number of columns."
        )
