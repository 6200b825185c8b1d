"""How a link is shown: as an arrow or a plain line, and as acting on the mean or the spread."""

import numpy as np
import pandas as pd

from slimjax._core.sites import Draws
from slimjax._dag.terms.lags import Lags
from slimjax._dag.terms.linear import Linear
from slimjax._dag.terms.registry import terms_of

SURE_DIRECTION = 0.85
"""From this probability on, given the link, a direction gets an arrowhead and causal words."""


def is_arrow(direction: pd.Series) -> pd.Series:
    # A ratio of two shares of the draws can miss the limit in its last digit.
    return direction.round(9) >= SURE_DIRECTION


def shown_direction(direction: pd.Series) -> pd.Series:
    """The direction for printing with two decimals, which must not round an open one up to sure."""
    return direction.where(is_arrow(direction), direction.clip(upper=SURE_DIRECTION - 0.01))


def spread_alone(draws: Draws, probabilities: np.ndarray, is_lagged: bool = False) -> np.ndarray:
    """Source x target: the edges that have no straight or curved term in most draws with them."""
    prefix = "lagged_" * is_lagged
    if f"{prefix}scales" not in draws:
        return np.zeros(probabilities.shape, bool)
    in_mean = draws["weights"][:, :, terms_of(draws).rows(Lags if is_lagged else Linear)] != 0
    for name in draws.keys() & {f"{prefix}curves", f"{prefix}level_effects"}:
        in_mean |= (draws[name] != 0).any(-1)
    return in_mean.mean((0, 1)) < probabilities / 2
