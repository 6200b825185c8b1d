"""Draw the parameters of given graphs, from the normal approximations behind their scores."""

from typing import NamedTuple

import numpy as np

from slimjax._core.families.family import FAR
from slimjax._core.sites import Draws
from slimjax._dag.scores.discrete import DiscreteEquations
from slimjax._dag.scores.equations import Equations, Terms, mean_width
from slimjax._dag.scores.regressors import CURVE_KINDS, UNIT_KIND
from slimjax._dag.scores.scorer import Scorer
from slimjax._dag.terms.basis import NUM_FEATURES
from slimjax._dag.terms.levels import LEVEL_VARIANCE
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

    columns, width = scorer.columns, scorer.columns.levels.shape[1]
    if columns.is_discrete.any():
        draws["family_parameters"] = np.tile(columns.unused.astype(np.float32), (count, 1, 1))
    if columns.is_categorical.any():
        draws["level_effects"] = np.zeros((*edges.shape, width), np.float32)
        shape = (count, columns.is_categorical.sum(), width, 1 + size + size * width)
        draws["odds"] = np.zeros(shape, np.float32)

    def fill(target: int, generator: np.random.Generator) -> None:
        packed = np.packbits(edges[..., target], 1)
        _, first, kind = np.unique(packed, return_index=True, return_inverse=True, axis=0)
        sets, kind = edges[first, :, target], kind.ravel()
        for num_parents in np.unique(sets.sum(1)):
            alike = np.flatnonzero(sets.sum(1) == num_parents)
            parents = np.nonzero(sets[alike])[1].reshape(len(alike), num_parents)
            for batch in scorer.batches(target, parents):
                rows = np.flatnonzero(np.isin(kind, alike[batch]))
                which = np.searchsorted(alike[batch], kind[rows])
                fits = scorer.fit(target, parents[batch])
                levels = scorer.indicators.of_sets(parents[batch])[which]
                place = _Place(draws, rows, target, parents[batch][which], levels, scorer)
                if isinstance(fits, DiscreteEquations):
                    _draw_discrete(fits, which, place, generator)
                else:
                    _draw_continuous(fits, which, place, generator)

    on_every_core(fill, range(size), generator.spawn(size))
    return draws


class _Place(NamedTuple):
    """One target in some `rows` of the `draws`, with each one's `parents` and their `levels`."""

    draws: Draws
    rows: np.ndarray
    target: int
    parents: np.ndarray
    levels: np.ndarray
    scorer: Scorer

    def put(self, name: str, values: np.ndarray | float) -> None:
        """Set a site that has an entry for each node, or for each edge."""
        by_edge = name not in ("intercept", "noise_variance", "source_shape")
        index = (self.rows[:, None], self.parents) if by_edge else (self.rows,)
        self.draws[name][*index, self.target] = values

    def in_model(self, coefficients: np.ndarray, width: int) -> Draws:
        """The sites of a mean, from draws x the columns of `design_of`. Levels are by source."""
        indicators, end = self.scorer.indicators, 1 + self.parents.shape[1] * width
        by_parent = coefficients[:, 1:end].reshape(*self.parents.shape, width)
        mean_map = self.scorer.regressors.mean_map[self.parents, :width]
        effects = LEVEL_VARIANCE**0.5 * coefficients[:, end:] * (self.levels >= 0)
        constant = (by_parent * mean_map[..., 0]).sum((1, 2))
        constant -= (effects * indicators.share[self.levels]).sum(1)
        sites = {"intercept": coefficients[:, 0] + constant}
        sites["weights"] = by_parent[..., 0] * mean_map[:, :, 0, 1]
        if width > 1:
            sites["curves"] = vecmat(by_parent[..., 1:], mean_map[:, :, 1:, 1:])
        if self.levels.size:
            is_own = indicators.source[self.levels][:, None] == self.parents[..., None]
            is_level = indicators.level[self.levels, None] == np.arange(
                len(self.scorer.columns.levels.T)
            )
            sites["level_effects"] = (is_own * effects[:, None]) @ is_level
        return sites


def _draw_continuous(
    fits: Equations, which: np.ndarray, place: _Place, generator: np.random.Generator
) -> None:
    """One node's sites, for draws that have the sets `which` of `fits`."""
    shapes, parents = fits.shapes, place.parents
    shape = (shapes.score[which] + generator.gumbel(size=shapes.score[which].shape)).argmax(1)
    stretch = shapes.uncertainty.second[which, shape] * generator.standard_normal(len(which))
    log_scale = np.log(shapes.scale[which, shape]) + stretch
    location = shapes.location[which, shape, None] * fits.spread_as_mean()[which]
    coefficients = _term_draws(fits.mean, which, generator) + location
    width = mean_width(parents.shape[1], place.scorer.scoring)
    drawn = place.in_model(coefficients, width) | {"source_shape": shape}
    if width > 1:
        drawn["curve_kind"] = CURVE_KINDS[np.maximum(fits.mean.level[which] - 1, 0)]
    if fits.scale is not None:
        by_parent = _term_draws(fits.scale, which, generator)[:, 1:].reshape(*parents.shape, -1)
        scales = vecmat(by_parent, place.scorer.regressors.scale_map[parents])
        drawn["scales"], log_scale = scales[..., 1:], log_scale + scales[..., 0].sum(1)
    for name, values in (drawn | {"noise_variance": np.exp(2 * log_scale)}).items():
        place.put(name, values)


def _draw_discrete(
    fits: DiscreteEquations, which: np.ndarray, place: _Place, generator: np.random.Generator
) -> None:
    regression, (draws, rows, target, parents, _, scorer) = fits.regression, place
    values = fits.mode.values[which]
    values += (abs(values) < FAR) * _normal_draws(fits.mode.information, which, generator)
    coefficients, parameters = regression.split(values)
    draws["family_parameters"][rows, target, : regression.width] = regression.family.mended(
        parameters
    )
    place.put("noise_variance", 1.0)
    outputs = [place.in_model(part, fits.width) for part in coefficients.swapaxes(0, 1)]
    is_categorical = scorer.columns.is_categorical
    if not is_categorical[target]:
        if fits.width > 1:
            outputs[0]["curves"] *= fits.is_curved[which, None, None]
            place.put("curve_kind", UNIT_KIND)
        for name, site in outputs[0].items():
            place.put(name, site)
        return
    # The node's own coefficients only mark its edges.
    place.put("weights", ~is_categorical[parents])
    place.put("level_effects", is_categorical[parents, None])
    odds, (size, width) = (
        draws["odds"][:, is_categorical[:target].sum()],
        scorer.columns.levels.shape,
    )
    for level, own in enumerate(outputs):
        odds[rows, level, 0] = own["intercept"]
        odds[rows[:, None], level, 1 + parents] = own["weights"]
        if "level_effects" in own:
            columns = 1 + size + width * parents[..., None] + np.arange(width)
            odds[rows[:, None, None], level, columns] = own["level_effects"]


def _term_draws(terms: Terms, which: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    noise = _normal_draws(terms.precision, which, generator)
    return terms.mode[which] + terms.deviations[which] * noise


def _normal_draws(
    precision: np.ndarray, which: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """A draw of mean zero for each of `which`, which number the sets of `precision`."""
    root, noise = (
        np.linalg.inv(np.linalg.cholesky(precision)),
        np.zeros((len(which), len(precision.T))),
    )
    for number, own in enumerate(root):
        chosen = which == number
        noise[chosen] = generator.standard_normal((chosen.sum(), len(own))) @ own
    return noise
