"""Choose each variable's candidate parents, by its dependence on polynomials of their ranks."""

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from slimjax._dag.scores.cells import uniform_scores

MAX_CANDIDATES = 12
_STEPWISE = 8
_DEGREE = 3
_RIDGE = 0.01
# Twice the log likelihood that a candidate of the stepwise search must add.
_LEAST_GAIN = 14.0


def choose_candidates(z: np.ndarray, counted: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Variables x slots, with -1 in an empty slot. `possible` is source x target.

    A stepwise regression finds those that matter given the others, which many siblings could
    otherwise crowd out. Those with the strongest dependence by themselves take the other slots.
    """
    size = len(z)
    chosen = np.full((size, min(MAX_CANDIDATES, size - 1)), -1)
    uniform = uniform_scores(z)
    features = np.moveaxis(legendre.legvander(2 * uniform - 1, _DEGREE)[..., 1:], 1, 2)
    features[:, 0] = special.ndtri(uniform)
    features = features.astype(np.float32)
    for target, sources in enumerate(map(np.flatnonzero, possible.T)):
        if len(sources) > chosen.shape[1]:
            own = features[np.append(target, sources)][
                ..., counted[target] | ~counted[target].any()
            ]
            sources = sources[_ranked(own - own.mean(2, keepdims=True))]
        chosen[target, : len(sources)] = sources[: chosen.shape[1]]
    return chosen


def _ranked(features: np.ndarray) -> np.ndarray:
    """Rank variables 1 and later as sources of variable 0, from variables x features x rows."""
    num_rows = features.shape[2]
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
    for _ in range(_STEPWISE):
        size = np.abs(noise) - np.abs(noise).mean()
        gain = gains(np.vstack([noise, size])).max(1)
        gain[found] = 0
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
