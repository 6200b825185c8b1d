"""When a fit's sweeps also redraw windows of the order, which makes them several times dearer."""

from dataclasses import replace

from slimjax._core.sites import Draws
from slimjax._dag.fitting.plan import DagPlan
from slimjax._dag.scores.orders import is_complete
from slimjax._fitting.settings import Settings
from slimjax._running.chains import Chains
from slimjax._running.sampler import Sampler

# The move leaves the other nodes as they are, so it needs this share of normal ones.
_NORMAL_AT_START, _NORMAL_IF_STUCK = 0.5, 0.2


class FarMoves:
    """Adds the move to `chains`, once, if they seem to need it. It applies to a linear DAG."""

    def __init__(self, chains: Chains, sampler: Sampler, plan: DagPlan, settings: Settings) -> None:
        self._chains, self._sampler = chains, sampler
        self.is_open = (
            plan.terms.has_only_weights
            and not plan.kinds.is_discrete.any()
            and settings.sources == "auto"
            and plan.order is None
            and not is_complete(plan.before)
        )

    def consider_start(self, first: Draws) -> None:
        """Normal noise directs no edge, so chains that start with mostly that need the move."""
        self._add(first, _NORMAL_AT_START)

    def rescue(self, draws: Draws) -> bool:
        """For chains that are far from converging. Says whether the move was added."""
        return self._add(draws, _NORMAL_IF_STUCK)

    def _add(self, draws: Draws, least_share: float) -> bool:
        if not self.is_open or (draws["source_shape"] == 0).mean() <= least_share:
            return False
        self._chains.sweep_with(replace(self._sampler, far_moves=True))
        self.is_open = False
        return True
