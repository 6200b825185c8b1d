"""Average densities over draws, and say how much of the answer is Monte Carlo noise."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp

_NUM_BATCHES = 20


@dataclass(frozen=True)
class Predictive:
    """Each row's log predictive density, and its relative value in consecutive batches of draws."""

    log_density: pd.Series
    batch_ratios: np.ndarray

    @classmethod
    def from_draws(cls, log_densities: np.ndarray, index: pd.Index) -> "Predictive":
        """Average draws x rows of densities, with each chain's draws together and in order."""
        average = logsumexp(log_densities, axis=0) - np.log(len(log_densities))
        # Batch means allow for autocorrelation, and for chains that disagree.
        batches = np.array_split(log_densities, min(_NUM_BATCHES, len(log_densities)))
        ratios = np.stack([np.exp(batch - average).mean(0) for batch in batches])
        return cls(pd.Series(average, index, name="log_density"), ratios)

    def without(self, is_unscored: np.ndarray) -> "Predictive":
        """With NaN for some rows."""
        ratios = np.where(is_unscored, np.nan, self.batch_ratios)
        return Predictive(self.log_density.mask(is_unscored), ratios)

    def rows(self, is_kept: np.ndarray) -> "Predictive":
        return Predictive(self.log_density[is_kept], self.batch_ratios[:, is_kept])

    @property
    def row_errors(self) -> np.ndarray:
        return _standard_error(self.batch_ratios)

    @property
    def error_of_mean(self) -> float:
        """The Monte Carlo error of the mean over rows, which share draws and so errors."""
        return float(_standard_error(self.batch_ratios.mean(1)))


def _standard_error(batches: np.ndarray) -> np.ndarray:
    return batches.std(0, ddof=1) / len(batches) ** 0.5
