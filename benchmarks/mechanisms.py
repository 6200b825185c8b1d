"""Simulated systems that can be run again with a variable set from outside."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from problems import Edge

_NOISES = ["heavy", "light", "uniform", "skewed"]
_WAVES = 8


@dataclass(frozen=True)
class Mechanism:
    """Additive equations among nodes in causal order, of which node i is column `place[i]`.

    `weights` is targets x sources. With `waves` (3 x targets x sources x waves: frequencies, phases
    and heights) a link is a sum of cosines. A column is a node's value, cut if it `is_binary`.
    """

    weights: np.ndarray
    noises: list[str]
    place: np.ndarray
    is_binary: np.ndarray
    waves: np.ndarray | None = None

    @classmethod
    def random(cls, seed: int, d: int, form: str) -> "Mechanism":
        """One parent a node on average. `form` is 'linear', 'normal', 'curved' or 'binary'."""
        rng = np.random.default_rng([seed, d, 15])
        weights = _weights(rng, np.tril(rng.random((d, d)) < 2 / (d - 1), -1))
        noises = ["gaussian"] * d if form == "normal" else rng.choice(_NOISES, d).tolist()
        is_binary = (rng.random(d) < 0.4) & (form == "binary")
        waves = rng.standard_normal((3, d, d, _WAVES)) * np.array([1, 7, 0.7])[:, None, None, None]
        return cls(
            weights, noises, rng.permutation(d), is_binary, waves if form == "curved" else None
        )

    @classmethod
    def tree(cls, seed: int, d: int) -> "Mechanism":
        """A tree with normal noise. It has no collider, so no direction can be seen unaided."""
        rng = np.random.default_rng([seed, d, 16])
        parents = np.zeros((d, d), bool)
        parents[np.arange(1, d), rng.integers(np.arange(1, d))] = True
        return cls(_weights(rng, parents), ["gaussian"] * d, rng.permutation(d), np.zeros(d, bool))

    @property
    def names(self) -> list[str]:
        """The nodes', in causal order."""
        return [f"v{place}" for place in self.place]

    @property
    def edges(self) -> frozenset[Edge]:
        return frozenset((self.names[j], self.names[i]) for i, j in np.argwhere(self.weights))

    def rows(
        self, seed: int, n: int, do: dict[str, float | np.ndarray] | None = None
    ) -> pd.DataFrame:
        """One `seed` gives the same noise whatever is set. NaN in `do` leaves a row alone."""
        x = np.zeros((len(self.place), n))
        for i, name in enumerate(self.names):
            noise = "gaussian" if self.is_binary[i] else self.noises[i]
            x[i] = _noise(np.random.default_rng([seed, i]), noise, n)
            for j in np.flatnonzero(self.weights[i]):
                x[i] += self.weights[i, j] * self._link(i, j, x[j])
            x[i] = x[i] > 0 if self.is_binary[i] else x[i]
            value = (do or {}).get(name, np.nan)
            x[i] = np.where(np.isnan(value), x[i], value)
        return pd.DataFrame(x.T, columns=self.names).sort_index(axis=1)

    def _link(self, target: int, source: int, x: np.ndarray) -> np.ndarray:
        if self.waves is None:
            return 2 * x - 1 if self.is_binary[source] else x
        frequency, phase, height = self.waves[:, target, source]
        return np.cos(np.outer(x, frequency) + phase) @ height


def _noise(rng: np.random.Generator, kind: str, n: int) -> np.ndarray:
    """One fixed shape for each kind, and not centred on the sample."""
    if kind == "uniform":
        return rng.uniform(-(3**0.5), 3**0.5, n)
    if kind == "skewed":
        return (rng.gamma(2, size=n) - 2) / 2**0.5
    normal = rng.standard_normal(n)
    return np.sign(normal) * np.abs(normal) ** {"heavy": 1.5, "light": 0.6, "gaussian": 1}[kind]


def _weights(rng: np.random.Generator, present: np.ndarray) -> np.ndarray:
    return present * rng.choice([-1, 1], present.shape) * rng.uniform(0.4, 1.0, present.shape)
