"""Non-Gaussian sources, each a normal once its mixing variable is known."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from slimjax.models._prior import Prior


class Sources(ABC):
    """A family of distributions of unit scale. An integer `shape` picks one member.

    All arguments of a method broadcast against each other.
    """

    @property
    @abstractmethod
    def shape_probabilities(self) -> np.ndarray:
        """The prior probability of each member."""

    @abstractmethod
    def mixing_prior(self, shape: Array) -> dist.Distribution:
        """The distribution of one cell's mixing variable υ."""

    def moments(self, shape: Array, mixing: Array) -> tuple[Array, Array]:
        """The mean and variance of a cell, given its mixing variable."""
        return jnp.zeros_like(mixing), mixing

    @abstractmethod
    def log_density(self, value: Array, shape: Array) -> Array:
        """The log density with the mixing variable integrated out."""

    @abstractmethod
    def local_normal(self, mean: Array, variance: Array, shape: Array) -> tuple[Array, Array]:
        """Mean and variance of a normal that acts like the source on N(`mean`, `variance`).

        Only importance proposals use it, so its accuracy affects no expectation.
        """


@dataclass(frozen=True)
class Laplace(Sources):
    """Unit variance: υ is exponential with rate λ² / 2, and λ² = 2."""

    rate = 2**0.5

    @property
    def shape_probabilities(self) -> np.ndarray:
        return np.ones(1)

    def mixing_prior(self, shape: Array) -> dist.Distribution:
        return dist.Exponential(self.rate**2 / 2)

    def log_density(self, value: Array, shape: Array) -> Array:
        return jnp.log(self.rate / 2) - self.rate * jnp.abs(value)

    def local_normal(self, mean: Array, variance: Array, shape: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(mean), jnp.sqrt(mean**2 + variance) / self.rate


@dataclass(frozen=True)
class StudentT(Sources):
    """1 / υ is Gamma(θ / 2, θ / 2), with θ one of `choices`. θ = 1 is the Cauchy."""

    choices: tuple[float, ...]

    @property
    def shape_probabilities(self) -> np.ndarray:
        return np.full(len(self.choices), 1 / len(self.choices))

    def degrees_of_freedom(self, shape: Array) -> Array:
        return jnp.asarray(self.choices, float)[shape]

    def mixing_prior(self, shape: Array) -> dist.Distribution:
        half = self.degrees_of_freedom(shape) / 2
        return dist.InverseGamma(half, half)

    def log_density(self, value: Array, shape: Array) -> Array:
        return dist.StudentT(self.degrees_of_freedom(shape), validate_args=False).log_prob(value)

    def local_normal(self, mean: Array, variance: Array, shape: Array) -> tuple[Array, Array]:
        freedom = self.degrees_of_freedom(shape)
        return jnp.zeros_like(mean), (freedom + mean**2 + variance) / (freedom + 1)


SOURCE_NAMES = ("laplace", "student_t", "cauchy")


def named_sources(name: str, prior: Prior) -> Sources:
    """The family that the option `sources=name` stands for."""
    match name:
        case "laplace":
            return Laplace()
        case "student_t":
            return StudentT(prior.degrees_of_freedom)
        case "cauchy":
            return StudentT((1.0,))
    raise ValueError(f"Unknown sources {name!r}; choose from {', '.join(map(repr, SOURCE_NAMES))}.")
