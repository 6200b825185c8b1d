"""Warnings about edges that the chains, or the data, leave uncertain."""

import numpy as np
import pandas as pd

from slimjax._input.messages import listed
from slimjax._results.text import some

_DISAGREEMENT = 0.5
_LEAST_REVERSE_SHARE = 0.1
_NEAR_GAUSSIAN = 0.1


def disputed_edges(by_chain: np.ndarray, names: pd.Index) -> list[str]:
    """Warn of edges whose probabilities differ between the chains."""
    lowest, highest = by_chain.min(0), by_chain.max(0)
    gap = highest - lowest
    edges = sorted(np.argwhere(gap > _DISAGREEMENT), key=lambda edge: -gap[tuple(edge)])
    if not edges:
        return []
    shown = [
        f"{names[a]} -> {names[b]} ({lowest[a, b]:.2f} to {highest[a, b]:.2f})" for a, b in edges
    ]
    return [
        f"The chains disagree on the probability of {some(shown)}. Treat these edges as "
        "undecided; tiers, required edges or interventions can settle them."
    ]


def undirected_edges(probability: np.ndarray, gaussian: np.ndarray, names: pd.Index) -> list[str]:
    """Warn of pairs linked either way round, where `gaussian` noise is plausible at both ends."""
    linked = probability + probability.T
    plausible = gaussian > _NEAR_GAUSSIAN
    open_ = (linked >= 0.5) & (
        np.minimum(probability, probability.T) > _LEAST_REVERSE_SHARE * linked
    )
    open_ &= plausible[:, None] & plausible
    if not open_.any():
        return []
    shown = [f"{names[a]} - {names[b]}" for a, b in np.argwhere(np.triu(open_))]
    return [
        f"The noise of {listed(names[open_.any(0)])} is too near Gaussian to give a direction to "
        f"{some(shown)}. More rows may help; interventions, tiers or required edges will."
    ]
