"""What the family of a discrete column provides."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special
from jax import random

from slimjax._numerics.arrays import namespace

FAR = 1e4
"""The size of a parameter that a column does not use: the cut above its last level, for example."""
PARAMETER_SCALE = 3.0
"""The standard deviation of the normal prior on each parameter that it does use."""


class Derivatives(NamedTuple):
    """A log likelihood's gradient and information, by the coefficients and then the parameters."""

    gradient: Any
    information: Any


class Family(ABC):
    """The distribution of a column's codes, 0, 1, 2 and so on, in NumPy or JAX.

    `codes` is ... x rows, and `parameters` is ... x width. A `predictor` is ... x outputs x rows,
    where only categories have more than one output.
    """

    @abstractmethod
    def unused(self, num_levels: Any, width: int) -> Any:
        """... x width: zero for a parameter in use, and else its fixed value, `FAR` or `-FAR`."""

    @abstractmethod
    def log_prob(self, codes: Any, predictor: Any, parameters: Any) -> Any:
        """The log probability of each cell."""

    @abstractmethod
    def sample(self, generator: Any, predictor: Any, parameters: Any) -> Any:
        """Draw codes, with a JAX key or a NumPy generator."""

    @abstractmethod
    def below(self, codes: np.ndarray, predictor: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The probability of a lower code."""

    @abstractmethod
    def start(self, codes: Any, weights: Any, unused: Any) -> Any:
        """Parameters that suit the weighted cells of one column, if the predictor is zero."""

    @abstractmethod
    def derivatives(
        self, codes: Any, weights: Any, design: Any, predictor: Any, parameters: Any
    ) -> Derivatives:
        """Of the weighted cells, for a `design` of ... x columns x rows that feeds each output."""

    @abstractmethod
    def mean(self, predictor: np.ndarray, parameters: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """... x outputs x rows: one column's expected value, or each category's probability."""

    def propose(self, key: Any, predictor: Any, parameters: Any) -> Any:
        """Codes for importance sampling, and their log weights, along a first axis of two."""
        codes = self.sample(key, predictor, parameters)
        return namespace(codes).stack([codes, 0.0 * codes])

    def num_outputs(self, width: int) -> int:
        return 1

    def mended(self, parameters: Any) -> Any:
        """The parameters, moved into their support."""
        return parameters


def special(*arrays: Any) -> Any:
    """The special functions that go with these arrays."""
    return scipy.special if namespace(*arrays) is np else jax.scipy.special


def uniform(generator: Any, shape: tuple[int, ...]) -> Any:
    is_numpy = isinstance(generator, np.random.Generator)
    return generator.random(shape) if is_numpy else random.uniform(generator, shape)


def one_hot(codes: Any, width: int, like: Any) -> Any:
    """... x width x rows, in the type of `like`."""
    return (codes[..., None, :] == np.arange(width)[:, None]).astype(like.dtype)


def blocks(first: Any, cross: Any, second: Any) -> Any:
    """The symmetric matrix [[first, cross], [crossᵀ, second]]."""
    xp = namespace(first, cross, second)
    rows = xp.concatenate([first, cross], -1), xp.concatenate([cross.mT, second], -1)
    return xp.concatenate(rows, -2)
