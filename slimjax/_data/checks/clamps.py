"""Find cells that are marked as set from outside, but still follow their causes.

A value that was set is independent of all but its effects. So a variable with which it still
varies must be an effect, and there are three ways to see that it is not: the same holds the other
way round; it did not move when the set variable did; or the fitted graph has it for a cause.
"""

import numpy as np
from scipy import special

from slimjax._data.checks.finding import Finding, several
from slimjax._data.checks.scores import rank_scores
from slimjax._data.checks.strata import centred_within
from slimjax._data.table import Table

_FALSE_ALARM, _LEAST_CORRELATION, _LEAST_ROWS = 1e-4, 0.2, 20
# Of the move that its slope predicts: an effect along a curve makes more than this share of it.
_MOST_MOVE, _LEAST_PREDICTED_MOVE = 0.3, 6.0  # the second in standard errors
_LIKE_SLOPES, _SURE_EDGE = 2.0, 0.8


def clamp_findings(table: Table) -> list[Finding]:
    """What the table shows by itself."""
    follows = _still_dependent(table)
    return _findings(table, follows & (follows.T | _unmoved(table, follows)))


def clamp_warnings(table: Table, edge_probabilities: np.ndarray) -> list[str]:
    """What the fitted graph, as sources x targets, shows where the table showed nothing."""
    if any(finding.kind == "clamp" for finding in table.findings):
        return []
    follows = _still_dependent(table) & (edge_probabilities.T >= _SURE_EDGE)
    return [finding.message for finding in _findings(table, follows)]


def _findings(table: Table, follows: np.ndarray) -> list[Finding]:
    names = list(map(str, table.names))
    shown = [f"{names[own]!r} with {names[other]!r}" for own, other in np.argwhere(follows)]
    message = (
        "The data contradict interventions=: cells that were set from outside still vary with "
        f"what cannot be their effects ({several(shown)}). A treatment that only pushes or "
        "inhibits its target is no clamp, and taking it for one reverses edges. Give each row's "
        "condition by groups=, and what each aims at by targets=, in place of interventions=."
    )
    return [Finding("clamp", message)] * bool(shown)


def _alone(table: Table, place: int) -> np.ndarray:
    """The rows in which only this variable was set. Values set together may be related."""
    return table.set_cells[:, place] & (table.set_cells.sum(1) == 1)


def _still_dependent(table: Table) -> np.ndarray:
    """Set variable x other variable. Rows in time are not independent, so they go untested."""
    size, has_order = len(table.names), ~table.kinds.is_categorical
    places = np.flatnonzero(table.ever_set & has_order & (not table.lags))
    follows = np.zeros((size, size), bool)
    if not len(places):
        return follows
    x, strata = table.known.to_numpy(), table.strata
    limit = -special.ndtri(_FALSE_ALARM / (2 * size * len(places)))
    for place in places.tolist():
        rows = _alone(table, place) & ~np.isnan(x[:, place])
        if rows.sum() < _LEAST_ROWS:
            continue
        is_known = ~np.isnan(x[rows])
        scores = np.where(is_known, rank_scores(x[rows]), np.nan)
        scores = np.nan_to_num(centred_within(scores, strata[rows]))
        squares = (scores[:, place] ** 2 @ is_known) * (scores**2).sum(0)
        correlations = np.abs(scores[:, place] @ scores) / np.sqrt(squares + 1e-6)
        spare = np.maximum(is_known.sum(0) - len(np.unique(strata[rows])), 1)
        follows[place] = correlations > np.maximum(limit / np.sqrt(spare), _LEAST_CORRELATION)
    return follows & has_order & ~np.eye(size, dtype=bool)


def _unmoved(table: Table, follows: np.ndarray) -> np.ndarray:
    """Pairs whose slope is as in the unset rows, although the set variable moved alone."""
    unmoved = np.zeros_like(follows)
    if not follows.any():
        return unmoved
    x, is_natural = table.standardised, ~table.set_cells.any(1)
    for pair in np.argwhere(follows):
        is_known = ~np.isnan(x[:, pair]).any(1)
        both = x[_alone(table, pair[0]) & is_known][:, pair], x[is_natural & is_known][:, pair]
        if len(both[1]) < _LEAST_ROWS:
            continue
        (variance, covariance), (_, other_variance) = np.cov(both[0].T)
        (_, natural_covariance), (_, natural_variance) = np.cov(both[1].T)
        shift, move = both[0].mean(0) - both[1].mean(0)
        predicted = shift * covariance / variance
        error = np.sqrt(other_variance / len(both[0]) + natural_variance / len(both[1]))
        ratio = natural_covariance * other_variance / (covariance * natural_variance + 1e-12)
        unmoved[*pair] = (
            abs(predicted) > _LEAST_PREDICTED_MOVE * error
            and abs(move) < min(_MOST_MOVE * abs(predicted), 3 * error)
            and 1 / _LIKE_SLOPES < ratio < _LIKE_SLOPES
        )
    return unmoved
