"""How long chains run."""

from dataclasses import dataclass

from slimjax._results.diagnostics import MAX_RHAT, MIN_ESS, Diagnostics
from slimjax._running.sampler import CHUNK

_LEAST_GROWTH, _MOST_GROWTH = 1.25, 2.0
# A chain that sat in a rare state for a while looks several times further from done than it is.
_HOPELESS = 8


@dataclass(frozen=True)
class Schedule:
    """`num_warmup` sweeps, then `num_samples` draws that are `thinning` sweeps apart.

    A run that has not converged by then may go on up to `max_sweeps`, with its draws further apart.
    """

    num_warmup: int
    num_samples: int
    thinning: int
    max_sweeps: int = 0

    @property
    def num_sweeps(self) -> int:
        return self.num_warmup + self.num_samples * self.thinning

    def next_length(self, done: int, checks: Diagnostics) -> int:
        """The sweeps to have run at the next check; `done` if the run is to end here."""
        shortfall = max(
            MIN_ESS / max(checks.min_ess, 1), (checks.max_rhat**2 - 1) / (MAX_RHAT**2 - 1)
        )
        if checks.converged or done * shortfall > _HOPELESS * self.max_sweeps:
            return done
        wanted = done * min(max(shortfall, _LEAST_GROWTH), _MOST_GROWTH)
        return min(int(wanted) // CHUNK * CHUNK + CHUNK, self.max_sweeps)
