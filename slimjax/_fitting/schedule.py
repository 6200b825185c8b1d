"""How long chains run."""

from dataclasses import dataclass, replace

from slimjax._results.diagnostics import MAX_RHAT, MIN_ESS, Diagnostics
from slimjax._running.sampler import CHUNK

_LEAST_GROWTH, _MOST_GROWTH = 1.25, 2.0
# A chain that sat in a rare state for a while looks several times further from done than it is.
_HOPELESS = 8
_FAR = 6
_LEAST_SAMPLES, _LEAST_SHARE_KEPT = 100, 0.75
# A sweep's time goes as its cells, and doubles with this many regressors.
_DOUBLING_REGRESSORS = 170
# Cells times sweeps: a few minutes for each chain.
_MOST_WORK = 1.5e9
_FIRST_SHARE_OF_CAP, _LEAST_SWEEPS = 0.75, 300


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

    def warmed_up_for(self, more: int) -> "Schedule":
        """With `more` sweeps of warm-up, and a cap that is as much higher."""
        longest = self.max_sweeps and self.max_sweeps + more
        return replace(self, num_warmup=self.num_warmup + more, max_sweeps=longest)

    def sized_for(self, shape: tuple[int, int], num_regressors: int, most_draws: int) -> "Schedule":
        """Adapt to size: a large problem keeps fewer draws, further apart, and has a lower cap."""
        work = shape[0] * shape[1] * (1 + num_regressors / _DOUBLING_REGRESSORS)
        cap = min(self.max_sweeps, int(_MOST_WORK / work) // CHUNK * CHUNK)
        room = max(_LEAST_SWEEPS, int(_FIRST_SHARE_OF_CAP * cap) - self.num_warmup)
        is_cut = most_draws < _LEAST_SHARE_KEPT * self.num_samples
        thinning = max(2, self.thinning) if is_cut else self.thinning
        count = max(_LEAST_SAMPLES, min(self.num_samples, most_draws, room // thinning))
        return replace(self, num_samples=count, thinning=thinning, max_sweeps=cap)

    def is_far_from_done(self, done: int, checks: Diagnostics) -> bool:
        """Whether the run looks to need many times its first stretch."""
        return not checks.converged and done * _shortfall(checks) > _FAR * self.num_sweeps

    def next_length(self, done: int, checks: Diagnostics) -> int:
        """The sweeps to have run at the next check; `done` if the run is to end here."""
        shortfall = _shortfall(checks)
        if checks.converged or done * shortfall > _HOPELESS * self.max_sweeps:
            return done
        wanted = done * min(max(shortfall, _LEAST_GROWTH), _MOST_GROWTH)
        return min(int(wanted) // CHUNK * CHUNK + CHUNK, self.max_sweeps)


def _shortfall(checks: Diagnostics) -> float:
    """How many times as long a run would have to be, if its chains merely move slowly."""
    return max(MIN_ESS / max(checks.min_ess, 1), (checks.max_rhat**2 - 1) / (MAX_RHAT**2 - 1))
