"""How many open directions an experiment on each variable would settle.

Each draw is taken in turn for the truth. Setting a variable then shows which way its own links run,
and so directs any link between one of its parents and one of its children. Those directions settle
each further link that the draws tie to one of them. In a Markov equivalence class such ties are the
rules of Meek (1995); reading them from the draws keeps them right for any other distribution.
"""

import numpy as np

from slimjax._dag.results.arrows import SURE_DIRECTION

# Among many open links, some would seem tied by chance.
_STANDARD_ERRORS = 4


def expected_gains(edges: np.ndarray) -> np.ndarray:
    """For each variable, from draws x source x target `edges`."""
    probabilities = edges.mean(0)
    linked = probabilities + probabilities.T
    likelier = np.maximum(probabilities, probabilities.T)
    is_open = (linked >= 0.5) & ((likelier / linked.clip(0.5)).round(9) < SURE_DIRECTION)
    # Each open link is here twice, once for each way.
    sources, targets = np.nonzero(is_open)
    drawn, opposite = edges[:, sources, targets], np.lexsort((sources, targets))
    reverse = drawn[:, opposite]
    ties, gains = _ties(drawn, reverse), np.zeros(len(linked))
    for variable in np.unique(sources):
        around = edges[:, sources, variable] & edges[:, variable, targets]
        shown = drawn & (around | (sources == variable) | (targets == variable))
        used = shown.any(0)
        settled = shown | (shown[:, used].astype(np.float32) @ ties[used] > 0) & (drawn | reverse)
        gains[variable] = (settled | settled[:, opposite]).sum(1).mean() / 2
    return gains


def _ties(drawn: np.ndarray, reverse: np.ndarray) -> np.ndarray:
    """Edges x edges: whether the first makes the direction of the second sure, given its link."""
    this, other = drawn.astype(np.float32), reverse.astype(np.float32)
    together = this.T @ this
    count = (together + this.T @ other).clip(1)
    given, alone = together / count, this.sum(0) / (this + other).sum(0)
    error = np.sqrt(alone * (1 - alone) / count)
    is_tied = (given >= SURE_DIRECTION) & (given - alone > _STANDARD_ERRORS * error)
    return is_tied.astype(np.float32)
