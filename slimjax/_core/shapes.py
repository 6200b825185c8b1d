"""The dictionary of noise shapes behind `sources="auto"`.

Each shape is a small normal mixture, fitted here to a named distribution. A fixed dictionary lets
an order move score every shape at once, and it cannot collapse onto tied values.
"""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

_COMPONENTS = 4
_EM_STEPS = 60
# Fewer, wider components mix faster, so one more must gain this many nats a row.
_GAIN_PER_COMPONENT = 0.004
# Narrower components than this share of the interquartile range would reward tied values.
_LEAST_WIDTH = 0.1
# A shape has a rare, wide component as well, so that one outlier cannot rule it out.
_OUTLIER_SHARE, _OUTLIER_WIDTH = 0.001, 4.0
_WIDEST = 2.0

_SCORES = np.linspace(-3.6, 3.6, 120)
_MASS = special.softmax(-(_SCORES**2) / 2)


class Mixtures(NamedTuple):
    """Shapes x components. Shape 0 is the normal."""

    share: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def _symmetric_quantiles() -> Iterator[np.ndarray]:
    level = special.ndtr(_SCORES)
    yield _SCORES
    for freedom in (1.2, 1.6, 2, 3, 4, 7):
        yield special.stdtrit(freedom, level)
    for power in (0.35, 0.45, 0.55, 0.7, 0.85, 1, 1.2, 1.5, 3, 4.5, 8):
        yield np.sign(_SCORES) * special.gammaincinv(1 / power, np.abs(2 * level - 1)) ** (
            1 / power
        )
    for concentration in (0.5, 1):
        yield special.betaincinv(concentration, concentration, level)
    for gap in (2.4, 2.8, 3.3, 4, 5, 7, 10):
        yield _two_humps(0.5, gap, 1)


def _skewed_quantiles() -> Iterator[np.ndarray]:
    level = special.ndtr(_SCORES)
    for shape in (0.4, 0.7, 1, 1.5, 2.2, 3.3, 5, 9, 20):
        yield special.gammaincinv(shape, level)
    for spread in (0.45, 0.65, 0.85, 1.1, 1.5):
        yield np.exp(spread * _SCORES)
    for first, second in ((1, 1.5), (1, 2.5), (2, 4)):
        yield special.betaincinv(first, second, level)
    for tail in (1.4, 1.9, 2.6, 3.5):
        for skew in (0.15, 0.35, 0.6):
            yield np.sinh(tail * (np.arcsinh(_SCORES) + skew))
    for share in (0.1, 0.3):
        for gap, width in ((3.5, 1), (6, 1), (6, 2.5)):
            yield _two_humps(share, gap, width)


def _two_humps(share: float, gap: float, width: float) -> np.ndarray:
    points = np.linspace(-5, gap + 5 * width, 2000)
    level = (1 - share) * special.ndtr(points) + share * special.ndtr((points - gap) / width)
    return np.interp(special.ndtr(_SCORES), level, points)


def _log_terms(values: np.ndarray, mixtures: Mixtures) -> np.ndarray:
    """Shapes x components x points."""
    share, mean, variance = (part[..., None] for part in mixtures)
    return (
        np.log(share / np.sqrt(2 * np.pi * variance)) - (values[:, None] - mean) ** 2 / variance / 2
    )


def _fit(values: np.ndarray, count: int, nested: bool) -> tuple[Mixtures, np.ndarray]:
    """EM from components that lie side by side, or one inside another. Also the log likelihood."""
    reach = np.abs(_SCORES) / 2.8 if nested else special.ndtr(_SCORES)
    closeness = -((reach * count - 0.5 - np.arange(count)[:, None]) ** 2)
    membership = np.broadcast_to(
        special.softmax(closeness, axis=0), (len(values), *closeness.shape)
    )
    for _ in range(_EM_STEPS):
        mass = membership * _MASS + 1e-12
        share = mass.sum(2)
        mean = (mass * values[:, None]).sum(2) / share
        variance = (mass * (values[:, None] - mean[..., None]) ** 2).sum(2) / share
        mixtures = Mixtures(share, mean, np.maximum(variance, _LEAST_WIDTH**2))
        terms = np.exp(_log_terms(values, mixtures)) + 1e-300
        membership = terms / terms.sum(1, keepdims=True)
    # Copies of the first component fill the unused places.
    source = np.where(np.arange(_COMPONENTS) < count, np.arange(_COMPONENTS), 0)
    share, mean, variance = (part[:, source] for part in mixtures)
    return Mixtures(share / np.bincount(source)[source], mean, variance), np.log(
        terms.sum(1)
    ) @ _MASS


class Dictionary:
    """The shapes that draws refer to by number. Those with equal numbers are equal."""

    def __init__(self, mixtures: Mixtures) -> None:
        self.mixtures = mixtures
        self._content = np.stack(mixtures).tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dictionary) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @cached_property
    def mirror_images(self) -> np.ndarray:
        """For each shape, the one that is its reflection; itself if it has no other."""
        share, mean, variance = self.mixtures
        shapes, reflected = np.hstack([share, mean, variance]), np.hstack([share, -mean, variance])
        matches = (reflected[:, None] == shapes).all(2)
        return np.where(matches.any(1), matches.argmax(1), np.arange(len(share)))


@cache
def dictionary() -> Dictionary:
    return Dictionary(_fitted_shapes())


def _fitted_shapes() -> Mixtures:
    """Every shape, with its sharpest part at zero and a variance near one.

    The heaviest have more, since a variance that hangs on rare values says nothing of their bulk.
    """
    skewed = list(_skewed_quantiles())
    values = np.array([*_symmetric_quantiles(), *skewed])
    quartiles = values[:, np.searchsorted(_SCORES, [-0.6745, 0.6745])]
    values = values / np.diff(quartiles)

    designs = [(count, nested) for count in range(1, _COMPONENTS + 1) for nested in (False, True)]
    fits, log_likelihood = zip(*(_fit(values, *design) for design in designs), strict=True)
    cost = _GAIN_PER_COMPONENT * np.array([count for count, _ in designs])
    best = (np.array(log_likelihood).T - cost).argmax(1)
    shapes = np.arange(len(values))
    share, mean, variance = np.array(fits)[best, :, shapes].transpose(1, 0, 2)
    entropy = -np.array(log_likelihood)[best, shapes]

    centred = mean - np.average(mean, 1, share, keepdims=True)
    deviation = np.sqrt((share * (variance + centred**2)).sum(1))
    # The deviation of a normal with the same entropy.
    bulk = np.exp(entropy) / np.sqrt(2 * np.pi * np.e)
    scale = np.minimum(deviation, _WIDEST * bulk)[:, None]
    mean = (mean - np.average(mean, 1, share / variance, keepdims=True)) / scale
    variance = variance / scale**2
    overall = (share * (variance + mean**2)).sum(1)
    share = np.column_stack([share * (1 - _OUTLIER_SHARE), np.full(len(share), _OUTLIER_SHARE)])
    mean = np.column_stack([mean, np.zeros(len(mean))])
    variance = np.column_stack([variance, _OUTLIER_WIDTH**2 * overall])
    # Shape 0 is exactly normal, so that it says nothing at all about direction.
    variance[0] = 1
    mirrored = slice(-len(skewed), None)
    return Mixtures(
        np.vstack([share, share[mirrored]]),
        np.vstack([mean, -mean[mirrored]]),
        np.vstack([variance, variance[mirrored]]),
    )
