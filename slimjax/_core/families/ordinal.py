"""Binary and ordinal columns: a normal value about the predictor, cut at learned points."""

import math
from typing import Any

import numpy as np

from slimjax._core.families.family import (
    FAR,
    Derivatives,
    Family,
    blocks,
    one_hot,
    special,
    uniform,
)
from slimjax._numerics.arrays import namespace

_LEAST_GAP = 0.005


class Ordinal(Family):
    """The ordered probit: P(code ≤ k) = Φ(cut k - predictor). The parameters are the cuts."""

    def unused(self, num_levels: Any, width: int) -> Any:
        return FAR * (np.arange(width) >= num_levels[..., None] - 1)

    def bounds(self, codes: Any, parameters: Any) -> tuple[Any, Any]:
        """The cuts below and above each cell. The last parameter is never in use."""
        xp = namespace(codes, parameters)
        cuts = xp.concatenate([xp.full_like(parameters[..., :1], -FAR), parameters], -1)
        place = xp.clip(codes, 0, parameters.shape[-1] - 1).astype(int)
        place = xp.broadcast_to(place, (*cuts.shape[:-1], place.shape[-1]))
        return xp.take_along_axis(cuts, place, -1), xp.take_along_axis(cuts, place + 1, -1)

    def log_prob(self, codes: Any, predictor: Any, parameters: Any) -> Any:
        low, high = self.bounds(codes, parameters)
        return log_normal_mass(low - predictor[..., 0, :], high - predictor[..., 0, :])

    def sample(self, generator: Any, predictor: Any, parameters: Any) -> Any:
        value = predictor + special(predictor).ndtri(uniform(generator, predictor.shape))
        return (value.clip(max=FAR) > parameters[..., None]).sum(-2)

    def below(self, codes: np.ndarray, predictor: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return special(predictor).ndtr(self.bounds(codes, parameters)[0] - predictor[..., 0, :])

    def mean(self, predictor: np.ndarray, parameters: np.ndarray, levels: np.ndarray) -> np.ndarray:
        steps = np.diff(levels[~np.isnan(levels)])
        above = special(predictor).ndtr(predictor - parameters[..., : len(steps), None])
        return levels[0] + (steps @ above)[..., None, :]

    def start(self, codes: Any, weights: Any, unused: Any) -> Any:
        xp = namespace(codes, weights, unused)
        exists = xp.concatenate([xp.ones(1), unused[:-1] == 0])
        counts = one_hot(codes, len(unused), weights) @ weights + exists / 2
        cuts = special(counts).ndtri(xp.cumsum(counts) / counts.sum())
        return xp.where(unused == 0, cuts, unused)

    def derivatives(
        self, codes: Any, weights: Any, design: Any, predictor: Any, parameters: Any
    ) -> Derivatives:
        xp, width = namespace(predictor), parameters.shape[-1]
        low, high = (cut - predictor[..., 0, :] for cut in self.bounds(codes, parameters))
        log_mass = log_normal_mass(low, high) + math.log(2 * math.pi) / 2
        at_low, at_high = xp.exp(-(low**2) / 2 - log_mass), xp.exp(-(high**2) / 2 - log_mass)
        # The information on the distances to the lower cut, to both, and to the upper one.
        first, cross, second = (
            (weights * part)[..., None, :]
            for part in (at_low * (at_low - low), -at_low * at_high, at_high * (at_high + high))
        )
        lower, upper = one_hot(codes - 1, width, design), one_hot(codes, width, design)
        at_low, at_high = (weights * at_low)[..., None], (weights * at_high)[..., None]
        gradient = [design @ (at_low - at_high), upper @ at_high - lower @ at_low]
        by_lower, by_upper = lower * first + upper * cross, lower * cross + upper * second
        information = blocks(
            design * (first + 2 * cross + second) @ design.mT,
            -design @ (by_lower + by_upper).mT,
            by_lower @ lower.mT + by_upper @ upper.mT,
        )
        return Derivatives(xp.concatenate(gradient, -2)[..., 0], information)

    def mended(self, parameters: Any) -> Any:
        xp = namespace(parameters)
        gaps = xp.maximum(xp.diff(parameters), _LEAST_GAP)
        cuts = xp.cumsum(xp.concatenate([parameters[..., :1], gaps], -1), -1)
        return xp.where(parameters < FAR, cuts, FAR)


def log_normal_mass(low: Any, high: Any) -> Any:
    """log(Φ(high) - Φ(low)), taken in the lower tail, which keeps digits."""
    xp, log_ndtr = namespace(low, high), special(low, high).log_ndtr
    near, far = log_ndtr(xp.minimum(high, -low)), log_ndtr(xp.minimum(low, -high))
    return near + xp.log(xp.maximum(-xp.expm1(far - near), 1e-30))
