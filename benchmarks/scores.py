"""Scores of a posterior: calibration, recovery of factors, and effective sample size."""

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from problems import Edge
from scipy.optimize import linear_sum_assignment

BANDS = (0.1, 0.4, 0.7, 0.9, 1.0)


def edge_outcomes(probabilities: pd.DataFrame, truth: frozenset[Edge]) -> pd.DataFrame:
    """Each possible edge's `probability`, and whether it is `true`."""
    pairs = probabilities.stack().items()
    rows = [(value, edge in truth) for edge, value in pairs if edge[0] != edge[1]]
    return pd.DataFrame(rows, columns=["probability", "true"])


def brier(outcomes: pd.DataFrame) -> float:
    return float(((outcomes["probability"] - outcomes["true"]) ** 2).mean())


def overconfidence(outcomes: pd.DataFrame) -> float:
    """Wrong calls at probability 0.5, less the number that the probabilities themselves expect."""
    probability = outcomes["probability"]
    wrong = (probability >= 0.5) != outcomes["true"]
    return float(wrong.sum() - np.minimum(probability, 1 - probability).sum())


def calibration_bands(outcomes: pd.DataFrame) -> list[dict]:
    """For each band of probability: its mean, the share that is true, and the count."""
    bands = outcomes.groupby(pd.cut(outcomes["probability"], BANDS), observed=True)
    return [
        {"band": f"{band.left} to {band.right}", **rows.mean(), "count": len(rows)}
        for band, rows in bands
    ]


def match_factors(true: np.ndarray, found: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Pair the columns of two loading matrices, whatever their order and sign.

    Returns the mean absolute cosine, in which a true factor without a partner counts as zero, and
    the paired columns of each.
    """
    cosines = np.abs((true / np.linalg.norm(true, axis=0)).T @ found) / np.linalg.norm(
        found, axis=0
    )
    own, partners = linear_sum_assignment(-cosines)
    return float(cosines[own, partners].sum() / true.shape[1]), own, partners


def effective_draws(draws: np.ndarray) -> np.ndarray:
    """The effective sample size of each entry of chains x draws x ..., and 1 if it never moves."""
    count = draws.shape[0] * draws.shape[1]
    with np.errstate(invalid="ignore", divide="ignore"):
        sizes = np.nan_to_num(effective_sample_size(draws.astype(float)), nan=1.0)
    # The estimate is unstable for antithetic chains, and can be negative. This is Stan's cap.
    cap = count * np.log10(count)
    return np.where(sizes < 0, cap, np.minimum(sizes, cap))


def paired(first: pd.Series, second: pd.Series) -> dict[str, float]:
    """The mean of `second - first` over the labels that both have, with its standard error."""
    differences = (second.astype(float) - first.astype(float)).dropna()
    return {"difference": differences.mean(), "standard error": differences.sem()}
