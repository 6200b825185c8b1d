"""Choose each variable's candidate parents, by its dependence on polynomials of their ranks."""

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import special

from slimjax._dag.scores.cells import Cells, uniform_scores

MAX_CANDIDATES = 12
_MORE_WITH_LAGS = 3
_STEPWISE = 8
_DEGREE = 3
_RIDGE = 0.01
# Twice the log likelihood that a candidate of the stepwise search must add.
_LEAST_GAIN = 14.0


def choose_candidates(
    z: np.ndarray, cells: Cells, possible: np.ndarray, favoured: np.ndarray | None = None
) -> np.ndarray:
    """Variables x slots, with -1 in an empty slot. `z` is sources x rows.

    A stepwise regression finds those that matter given the others, which many siblings could
    otherwise crowd out. Those with the strongest dependence by themselves take the other slots.
    With groups, the best within them take turns with the best over all rows, and with lags,
    with the best of the past alone. The `favoured` edges come first.
    """
    size, counted = cells.size, cells.counted
    has_lags = len(z) > size
    chosen = np.full((size, min(MAX_CANDIDATES + _MORE_WITH_LAGS * has_lags, len(z) - 1)), -1)
    uniform = uniform_scores(z)
    features = np.moveaxis(legendre.legvander(2 * uniform - 1, _DEGREE)[..., 1:], 1, 2)
    # Ranks would bend a series and its past alike, and what that leaves would pass for effects.
    features[:, 0] = z if has_lags else special.ndtri(uniform)
    views = [_adjusted(features.astype(np.float32), cells)]
    if cells.grouping is not None:
        views.insert(0, cells.grouping.partition.centred(views[0]))
    for target, sources in enumerate(map(np.flatnonzero, possible.T)):
        if len(sources) > chosen.shape[1]:
            rows = counted[target] | ~counted[target].any()
            first = np.zeros(len(z), bool) if favoured is None else favoured[:, target]
            # An effect within the step can hide what acts from the past.
            pools = [sources, sources[sources >= size]] if has_lags else [sources]
            ranks = [
                pool[_ranked(view[np.append(target, pool)][..., rows], first[pool], has_lags)]
                for view in views
                for pool in pools
            ]
            turns = np.argsort(
                np.concatenate([np.arange(len(own)) for own in ranks]), kind="stable"
            )
            sources = pd.unique(np.concatenate(ranks)[turns])
        chosen[target, : len(sources)] = sources[: chosen.shape[1]]
    return chosen


def _adjusted(features: np.ndarray, cells: Cells) -> np.ndarray:
    """Less what the subjects' levels, the trend and the seasons explain."""
    covariates = cells.covariates
    if cells.panel is not None and cells.panel.applies.all():
        features = cells.panel.subjects.centred(features)
        covariates = None if covariates is None else cells.panel.subjects.centred(covariates)
    if covariates is None:
        return features
    basis = np.linalg.qr((covariates - covariates.mean(1, keepdims=True)).T)[0].astype(np.float32)
    return features - features @ basis @ basis.T


def _ranked(features: np.ndarray, first: np.ndarray, is_series: bool) -> np.ndarray:
    """Rank variables 1 and later as sources of variable 0, from variables x features x rows.

    The `first` ones begin the regression. In a series most sources go with the target by
    themselves, so each is judged by what it adds at the later steps.
    """
    num_rows = features.shape[2]
    features = features - features.mean(2, keepdims=True)
    features /= np.sqrt((features**2).sum(2, keepdims=True) + 1e-6)
    target, sources = features[0], features[1:]
    ridge = _RIDGE * np.eye(_DEGREE)

    def gains(responses: np.ndarray) -> np.ndarray:
        """Sources x responses. A source's bends count only past what chance would give them."""
        gram, cross = sources @ sources.mT + ridge, sources @ responses.T
        total = (responses**2).sum(1) / num_rows + 1e-12
        whole = (cross * np.linalg.solve(gram, cross)).sum(1) / total
        return np.maximum(cross[:, 0] ** 2 / gram[:, :1, 0] / total, whole - 2 * _DEGREE)

    alone = gains(target[:2]).sum(1)
    found: list[int] = []
    noise = target[:1]
    for step in range(_STEPWISE + _MORE_WITH_LAGS * is_series):
        size = np.abs(noise) - np.abs(noise).mean()
        gain = gains(np.vstack([noise, size])).max(1)
        gain[found] = 0
        if is_series and step:
            alone = gain if step == 1 else np.maximum(gain, alone / 2)
        gain = np.where(first & ~np.isin(np.arange(len(gain)), found), np.inf, gain)
        if gain.max() < _LEAST_GAIN:
            break
        found.append(int(gain.argmax()))
        best = sources[found[-1]]
        projection = np.linalg.solve(best @ best.T + 1e-4 * ridge, best).astype(np.float32)
        noise = noise - noise @ best.T @ projection
        flat = sources.reshape(-1, num_rows)
        sources = (flat - flat @ best.T @ projection).reshape(sources.shape)
    alone[found] = -np.inf
    return np.append(found, np.argsort(-alone, kind="stable")).astype(int)[: len(alone)]
