"""Take each subject's level out of its rows, without the bias of taking out its mean.

A short series' mean holds its own noise, which biases the lags (Nickell, 1981). So the levels are
treated as missing data: one draw of them is made, under a normal vector autoregression about
correlated normal levels. The rows less that draw are distributed as the rows less the true levels.
"""

from typing import NamedTuple

import numpy as np

from slimjax._dag.scores.partition import Partition

_ROUNDS = 40
_RIDGE = 1e-3


class Panel(NamedTuple):
    """`errors` is variables x subjects: the mean less the level, in spreads within subjects.

    It `applies` to the equations of some variables. Many groups can stand in for the subjects.
    """

    subjects: Partition
    errors: np.ndarray
    applies: np.ndarray

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        applies: np.ndarray,
        subjects: Partition,
        covariates: np.ndarray | None,
        generator: np.random.Generator,
    ) -> "Panel":
        """By stochastic EM. `x` is sources x rows: the variables, and then their past."""
        size = len(applies)
        if covariates is not None:
            within = subjects.centred(covariates)
            x = x - np.linalg.lstsq(within.T, x.T)[0].T @ within
        spread = subjects.centred(x[:size]).std(1, keepdims=True) + 1e-6
        x = x / np.tile(spread, (len(x) // size, 1))
        present, first = np.unique(subjects.codes, return_index=True)
        sizes, means = subjects.sizes[present], subjects.means(x)[:, present]
        within = subjects.centred(x)
        products, levels = within @ within.T, means[:size]
        for _ in range(_ROUNDS):
            levels = _drawn_levels(levels, means, products, x[size:, first], sizes, generator)
        errors = np.zeros((size, subjects.count))
        errors[:, present] = means[:size] - levels
        return cls(subjects, errors, applies)

    @property
    def share_left(self) -> float:
        """The share of the rows' evidence that the levels do not use up."""
        sizes = self.subjects.sizes
        return max(1 - np.count_nonzero(sizes) / sizes.sum(), 0.05)

    def levels(self, z: np.ndarray, variables: np.ndarray | int) -> np.ndarray:
        """... x rows: each row's level, from the values of the `variables` on any scale."""
        spread = self.subjects.centred(z).std(-1, keepdims=True)
        return self.subjects.spread(self.subjects.means(z) - spread * self.errors[variables])


def _drawn_levels(
    levels: np.ndarray,
    means: np.ndarray,
    products: np.ndarray,
    first_past: np.ndarray,
    sizes: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Fit the autoregression about `levels`, which are variables x subjects, and draw them anew."""
    (size, count), total = levels.shape, sizes.sum()
    repeat = np.tile(np.eye(size), (len(means) // size, 1))
    apart = means - repeat @ levels
    covariance = (products + apart * sizes @ apart.T) / total + _RIDGE * np.eye(len(means))
    of_past = np.linalg.inv(covariance[size:, size:])
    unmixing = np.hstack([np.eye(size), -covariance[:size, size:] @ of_past])
    of_noise = np.linalg.inv(unmixing @ covariance @ unmixing.T)
    # A subject's mean noise, its first past and the other subjects each tell of its level.
    centre = levels.mean(1, keepdims=True)
    of_levels = np.linalg.inv(
        ((levels - centre) @ (levels - centre).T + size * np.diag(levels.var(1) + 0.1))
        / (count + size)
    )
    by_noise, by_past = (unmixing @ repeat).T @ of_noise @ unmixing, repeat[size:].T @ of_past
    linear = by_noise @ means * sizes + by_past @ first_past + of_levels @ centre
    drawn = np.empty_like(levels)
    for length in np.unique(sizes):
        own = sizes == length
        root = np.linalg.inv(
            np.linalg.cholesky(length * by_noise @ repeat + by_past @ repeat[size:] + of_levels)
        )
        drawn[:, own] = root.T @ (root @ linear[:, own] + generator.normal(size=(size, own.sum())))
    return drawn
