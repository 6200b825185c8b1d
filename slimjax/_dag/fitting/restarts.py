"""Find chains that warm-up has left in a far worse graph than another chain's."""

import numpy as np

from slimjax._core.sites import Draws

SCORE_FIELDS = ("log_likelihood", "num_weights")
_LEAST_GAP, _DEVIATIONS = 10.0, 2.0


def graph_scores(draws: Draws, num_rows: int) -> np.ndarray:
    """Chains x draws. Edges cost, since a wrong order can buy the right likelihood with more."""
    return draws["log_likelihood"].astype(float) - draws["num_weights"] * np.log(num_rows) / 2


class ChainRestarts:
    """Names the chain that each should go on from: itself, unless its graph is far behind."""

    def __init__(self, num_rows: int) -> None:
        self._num_rows = num_rows
        self._most_behind = self._num_chains = 0

    def __call__(self, recent: Draws) -> np.ndarray:
        scores = graph_scores(recent, self._num_rows)
        means = scores.mean(1)
        behind = means.max() - means > _LEAST_GAP + _DEVIATIONS * np.median(scores.std(1))
        self._most_behind, self._num_chains = max(self._most_behind, behind.sum()), len(means)
        donors = np.arange(len(means))
        donors[behind] = np.resize(donors[~behind], behind.sum())
        return donors

    def warnings(self) -> list[str]:
        if 2 * self._most_behind <= self._num_chains:
            return []
        return [
            f"{self._most_behind} of {self._num_chains} chains were stuck in a far worse graph "
            "during warm-up, and went on from the best. A better graph may remain unfound: raise "
            "num_chains, or compare with another seed."
        ]
