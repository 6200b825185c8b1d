"""Checks of a DAG's residuals: signs that the data break the model, or cannot direct an edge."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from slimjax._core.sites import Draws
from slimjax._dag.results.effects import edges_of, noise_of, total_effects
from slimjax._data.sorting import sort_keys, without_keys
from slimjax._data.table import Table
from slimjax._input.messages import listed

# The chance of a false alarm in a whole table. It is small because an alarm changes the fit.
_FALSE_ALARM = 1e-4
# With enough rows any real table fails a test, so the effect must be of some size too.
_LEAST_DEPENDENCE = 0.01
_LEAST_AUTOCORRELATION = 0.1
_LEAST_REST = 0.05
_DEGREE = 3
_NUM_DRAWS = 5
_PAIRS_NAMED = 3


@dataclass(frozen=True)
class ResidualChecks:
    """What the checks found. `effective_rows` allows for autocorrelation."""

    dependent: bool
    autocorrelated: bool
    effective_rows: int
    warnings: tuple[str, ...]

    @property
    def found(self) -> bool:
        return self.dependent or self.autocorrelated


def residuals(table: Table, draw: Draws) -> np.ndarray:
    """The residuals, as rows x variables; NaN if a cell is set, or it or a parent is missing."""
    x = table.standardised
    filled, missing = np.nan_to_num(x), np.isnan(x)
    unknown = missing | table.set_cells | (missing.astype(float) @ edges_of(draw) > 0)
    return np.where(unknown, np.nan, noise_of(draw, filled))


def check_residuals(table: Table, draws: Draws) -> ResidualChecks:
    """Test the residuals of a few of the draws, and take the median.

    Dependence that a draw's own hidden causes account for does not count. Nor does
    autocorrelation that sorting the rows by a column accounts for.
    """
    names, (num_rows, size) = table.names, table.frame.shape
    few = np.linspace(0, len(draws["weights"]) - 1, _NUM_DRAWS).astype(int)
    draws = {name: values[few] for name, values in draws.items()}
    edges, hidden = edges_of(draws), draws["weights"][:, size:] != 0
    sources = _rank_features(table.standardised)
    keys = sort_keys(table.standardised)
    lagged, unsorted, dependence = [], [], []
    for number, parents in enumerate(edges):
        draw = {name: values[number] for name, values in draws.items()}
        features = _rank_features(residuals(table, draw))
        lagged.append(_autocorrelation(features[0]))
        unsorted.append(_autocorrelation(_beyond_sorting(features[0], table.standardised, keys)))
        # A residual is independent of every other residual, and of its own parents.
        of_parents = np.where(parents, _dependence(sources, features), 0)
        dependence.append(
            np.maximum(_dependence(features, features) * (1 - np.eye(size)), of_parents)
        )
    correlation, lag_scores = np.median(lagged, axis=0)
    overlap = np.outer(correlation, correlation).clip(0, 0.99)
    statistic = np.median(dependence, axis=0) * (1 - overlap) / (1 + overlap)
    statistic = np.triu(np.maximum(statistic, statistic.T)) * ~_confounded(edges, hidden)

    warnings = []
    limit = max(special.chdtri(_DEGREE**2, _FALSE_ALARM / size**2), _LEAST_DEPENDENCE * num_rows)
    pairs = sorted(np.argwhere(statistic > limit), key=lambda pair: -statistic[tuple(pair)])
    if pairs:
        shown = "; ".join(f"{names[a]} and {names[b]}" for a, b in pairs[:_PAIRS_NAMED])
        more = f"; {len(pairs) - _PAIRS_NAMED} more pairs" if len(pairs) > _PAIRS_NAMED else ""
        cause, option = "a non-linear link", "nonlinear=True or "
        if "curves" in draws:
            cause, option = "effects and noise that do not simply add up", ""
        warnings.append(
            f"Residuals are dependent ({shown}{more}). That points to a hidden cause, or {cause}. "
            f"Try {option}num_latent={hidden.shape[1] + 2}, or transform the columns, "
            "as by logarithms."
        )
    serial = _is_serial(correlation, lag_scores)
    unexplained = serial & _is_serial(*np.median(unsorted, axis=0))
    autocorrelated = bool(unexplained.any())
    if serial.any():
        serial, remedy = (
            (unexplained, "Keep rows that are further apart, or take out trends and batch effects.")
            if autocorrelated
            else (
                serial,
                f"The table is sorted by {listed(names[keys])}, which may be all it is; if that "
                "is a time, take out the trends.",
            )
        )
        warnings.append(
            f"Rows are autocorrelated in {listed(names[serial])} (up to "
            f"{np.abs(correlation[serial]).max():.2f} at lag one), so they hold less evidence "
            f"than the model assumes. {remedy}"
        )
    typical = np.median(np.abs(correlation)) if autocorrelated else 0.0
    effective_rows = round(num_rows * (1 - typical) / (1 + typical))
    return ResidualChecks(bool(pairs), autocorrelated, effective_rows, tuple(warnings))


def _confounded(edges: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Pairs in which, in any draw, a hidden cause acts on one directly and reaches the other."""
    reached = hidden | (hidden @ (total_effects(edges.astype(float)) != 0))
    pairs = (hidden.swapaxes(1, 2) @ reached).any(0)
    return pairs | pairs.T


def _is_serial(correlation: np.ndarray, scores: np.ndarray) -> np.ndarray:
    is_sure = np.abs(scores) > -special.ndtri(_FALSE_ALARM / (2 * len(scores)))
    return is_sure & (np.abs(correlation) > _LEAST_AUTOCORRELATION)


def _beyond_sorting(scores: np.ndarray, x: np.ndarray, keys: list[int]) -> np.ndarray:
    """What is left of each column's scores once the columns that sort the rows are allowed for."""
    if not keys:
        return scores
    rest = without_keys(scores, x[:, keys])
    rest[:, keys] = 0
    # Scores have unit variance. A rest that is nearly nothing is the smooth function's own error.
    variance = np.nansum(rest**2, axis=0) / np.maximum(np.isfinite(rest).sum(0), 1)
    return rest / np.sqrt(np.maximum(variance, _LEAST_REST))


def _rank_features(values: np.ndarray) -> np.ndarray:
    """Degree x rows x columns: orthonormal polynomials of the ranks, so outliers weigh little."""
    # Ties are broken at random, as their order in the file would pass for autocorrelation.
    shuffle = np.random.default_rng(0).permuted(np.indices(values.shape)[0], axis=0)
    ranks = np.lexsort((shuffle, values), axis=0).argsort(0)
    uniform = (ranks + 0.5) / np.maximum((~np.isnan(values)).sum(0), 1)
    polynomials = legendre.legvander(2 * uniform - 1, _DEGREE) * np.sqrt(
        2 * np.arange(_DEGREE + 1) + 1
    )
    return np.where(np.isnan(values), np.nan, np.moveaxis(polynomials, -1, 0)[1:])


def _dependence(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A chi-squared statistic for each pair of columns, with degree² degrees of freedom."""
    shared = np.isfinite(first[0]).astype(float).T @ np.isfinite(second[0])
    sums = np.einsum("ani,bnj->abij", np.nan_to_num(first), np.nan_to_num(second), optimize=True)
    return (sums**2).sum((0, 1)) / np.maximum(shared, 1)


def _autocorrelation(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's correlation at lag one, and its z-score."""
    products = scores[1:] * scores[:-1]
    count = np.maximum(np.isfinite(products).sum(0), 1)
    correlation = (np.nansum(products, axis=0) / count).clip(-0.99, 0.99)
    return correlation, correlation * np.sqrt(count)
