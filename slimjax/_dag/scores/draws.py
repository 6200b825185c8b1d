"""Draw the parameters of given graphs, from the normal approximations behind their scores."""

import numpy as np

from slimjax._core.sites import Draws
from slimjax._dag.scores.equations import Equations, Terms
from slimjax._dag.scores.regressors import CURVE_KINDS
from slimjax._dag.scores.scorer import Scorer
from slimjax._dag.terms.basis import NUM_FEATURES
from slimjax._dag.terms.scale_basis import SCALE_VARIANCES
from slimjax._numerics.linalg import vecmat
from slimjax._running.cores import on_every_core


def draw_parameters(scorer: Scorer, edges: np.ndarray, generator: np.random.Generator) -> Draws:
    """The sites of `models.dag`, as draws x ..., for `edges` of draws x source x target."""
    count, size, _ = edges.shape
    draws: Draws = {
        name: np.zeros((count, size), np.float32) for name in ("intercept", "noise_variance")
    }
    draws["source_shape"] = np.zeros((count, size), np.int32)
    draws["weights"] = np.zeros(edges.shape, np.float32)
    if scorer.scoring.curves:
        draws["curves"] = np.zeros((*edges.shape, NUM_FEATURES), np.float32)
        draws["curve_kind"] = np.zeros(edges.shape, np.int32)
    if scorer.scoring.scales:
        draws["scales"] = np.zeros((*edges.shape, len(SCALE_VARIANCES)), np.float32)

    def fill(target: int, generator: np.random.Generator) -> None:
        packed = np.packbits(edges[..., target], 1)
        _, first, kind = np.unique(packed, return_index=True, return_inverse=True, axis=0)
        sets, kind = edges[first, :, target], kind.ravel()
        for num_parents in np.unique(sets.sum(1)):
            alike = np.flatnonzero(sets.sum(1) == num_parents)
            parents = np.nonzero(sets[alike])[1].reshape(len(alike), num_parents)
            for batch in scorer.batches(parents):
                rows = np.flatnonzero(np.isin(kind, alike[batch]))
                which = np.searchsorted(alike[batch], kind[rows])
                fits, own = scorer.fit(target, parents[batch]), parents[batch][which]
                for name, values in _drawn(fits, which, own, scorer, generator).items():
                    place = (
                        (rows, target) if draws[name].ndim == 2 else (rows[:, None], own, target)
                    )
                    draws[name][place] = values

    on_every_core(fill, range(size), generator.spawn(size))
    return draws


def _drawn(
    fits: Equations,
    which: np.ndarray,
    parents: np.ndarray,
    scorer: Scorer,
    generator: np.random.Generator,
) -> Draws:
    """One node's sites, for draws that have the sets `which` of `fits`. `parents` is by draw."""
    shapes, regressors = fits.shapes, scorer.regressors
    shape = (shapes.score[which] + generator.gumbel(size=shapes.score[which].shape)).argmax(1)
    stretch = shapes.uncertainty.second[which, shape] * generator.standard_normal(len(which))
    log_scale = np.log(shapes.scale[which, shape]) + stretch
    location = shapes.location[which, shape, None] * fits.spread_as_mean()[which]
    coefficients = _normal_draws(fits.mean, which, generator) + location
    width = (coefficients.shape[1] - 1) // max(parents.shape[1], 1)
    by_parent = coefficients[:, 1:].reshape(*parents.shape, width)
    mean_map = regressors.mean_map[parents, :width]
    drawn = {
        "source_shape": shape,
        "intercept": coefficients[:, 0] + (by_parent * mean_map[..., 0]).sum((1, 2)),
    }
    if parents.size:
        drawn["weights"] = by_parent[..., 0]
    if width > 1:
        drawn["curves"] = vecmat(by_parent[..., 1:], mean_map[:, :, 1:, 1:])
        drawn["curve_kind"] = CURVE_KINDS[np.maximum(fits.mean.level[which] - 1, 0)]
    if fits.scale is not None:
        by_parent = _normal_draws(fits.scale, which, generator)[:, 1:].reshape(*parents.shape, -1)
        scales = vecmat(by_parent, regressors.scale_map[parents])
        drawn["scales"], log_scale = scales[..., 1:], log_scale + scales[..., 0].sum(1)
    return drawn | {"noise_variance": np.exp(2 * log_scale)}


def _normal_draws(terms: Terms, which: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    root = np.linalg.inv(np.linalg.cholesky(terms.precision))
    noise = vecmat(generator.standard_normal(terms.mode[which].shape), root[which])
    return terms.mode[which] + terms.deviations[which] * noise
