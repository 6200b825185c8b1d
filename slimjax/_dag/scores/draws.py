"""Draw the parameters of given graphs, from the normal approximations behind their scores."""

from typing import NamedTuple

import numpy as np

from slimjax._core.families.family import FAR
from slimjax._core.sites import Draws
from slimjax._dag.scores.discrete import DiscreteEquations
from slimjax._dag.scores.equations import Equations, Terms, mean_width
from slimjax._dag.scores.regressors import CURVE_KINDS, UNIT_KIND
from slimjax._dag.scores.scorer import Scorer
from slimjax._dag.scores.sites import Sites
from slimjax._dag.terms.levels import LEVEL_VARIANCE
from slimjax._numerics.linalg import vecmat
from slimjax._running.cores import on_every_core


def draw_parameters(scorer: Scorer, edges: np.ndarray, generator: np.random.Generator) -> Draws:
    """The sites of `models.dag`, as draws x ..., for `edges` of draws x source x target."""
    sites, size = Sites(scorer, len(edges)), edges.shape[2]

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
                place = _Place(sites, rows, target, parents[batch][which], levels, scorer)
                if isinstance(fits, DiscreteEquations):
                    _draw_discrete(fits, which, place, generator)
                else:
                    _draw_continuous(fits, which, place, generator)

    on_every_core(fill, range(size), generator.spawn(size))
    return sites.draws


class _Place(NamedTuple):
    """One target in some `rows` of the draws, with each one's `parents` and their `levels`."""

    sites: Sites
    rows: np.ndarray
    target: int
    parents: np.ndarray
    levels: np.ndarray
    scorer: Scorer

    def put(self, values: Draws) -> None:
        self.sites.put(self.rows, self.target, self.parents, values)

    def in_model(self, coefficients: np.ndarray, width: int) -> Draws:
        """The values of a mean, from draws x the columns of `design_of`. Levels are by source."""
        indicators, end = self.scorer.indicators, 1 + self.parents.shape[1] * width
        by_parent = coefficients[:, 1:end].reshape(*self.parents.shape, width)
        mean_map = self.scorer.regressors.mean_map[self.parents, :width]
        effects, covariates = np.split(coefficients[:, end:], [self.levels.shape[1]], 1)
        effects = LEVEL_VARIANCE**0.5 * effects * (self.levels >= 0)
        constant = (by_parent * mean_map[..., 0]).sum((1, 2))
        constant -= (effects * indicators.share[self.levels]).sum(1)
        if self.scorer.panel_of(self.target) is not None:
            # The subjects' levels will hold it.
            constant = 0
        values = {"intercept": coefficients[:, 0] + constant, "covariates": covariates}
        values["weights"] = by_parent[..., 0] * mean_map[:, :, 0, 1]
        if width > 1:
            values["curves"] = vecmat(by_parent[..., 1:], mean_map[:, :, 1:, 1:])
        if self.levels.size:
            is_own = indicators.source[self.levels][:, None] == self.parents[..., None]
            is_level = indicators.level[self.levels, None] == np.arange(
                len(self.scorer.columns.levels.T)
            )
            values["level_effects"] = (is_own * effects[:, None]) @ is_level
        return values


def _draw_continuous(
    fits: Equations, which: np.ndarray, place: _Place, generator: np.random.Generator
) -> None:
    """One node's sites, for draws that have the sets `which` of `fits`."""
    shapes, parents = fits.shapes, place.parents
    shape = (shapes.score[which] + generator.gumbel(size=shapes.score[which].shape)).argmax(1)
    stretch = shapes.uncertainty.second[which, shape] * generator.standard_normal(len(which))
    log_scale, location = (
        np.log(shapes.scale[which, shape]) + stretch,
        shapes.location[which, shape],
    )
    coefficients = _term_draws(fits.mean, which, generator, fits.trust[which])
    width = mean_width(parents.shape[1], place.scorer.scoring)
    drawn = place.in_model(coefficients + location[:, None] * fits.spread_as_mean()[which], width)
    if width > 1:
        drawn["curve_kind"] = CURVE_KINDS[np.maximum(fits.mean.level[which] - 1, 0)]
    if fits.scale is not None:
        by_parent = _term_draws(fits.scale, which, generator)[:, 1:].reshape(*parents.shape, -1)
        scales = vecmat(by_parent, place.scorer.regressors.scale_map[parents])
        drawn["scales"], log_scale = scales[..., 1:], log_scale + scales[..., 0].sum(1)
    if fits.shifts is not None and fits.rescaling is not None:
        log_ratios = fits.rescaling.draw(which, generator)
        shifts = fits.shifts.draw(which, coefficients, generator)
        # The noise's location grows with its scale.
        drawn["shifts"] = shifts + location[:, None] * np.expm1(log_ratios)
        drawn["group_scales"] = log_ratios[..., None]
    place.put(drawn | {"source_shape": shape, "noise_variance": np.exp(2 * log_scale)})


def _draw_discrete(
    fits: DiscreteEquations, which: np.ndarray, place: _Place, generator: np.random.Generator
) -> None:
    regression, (sites, rows, target, parents, _, scorer) = fits.regression, place
    values = fits.mode.values[which]
    values += (abs(values) < FAR) * _normal_draws(fits.mode.information, which, generator)
    coefficients, parameters = regression.split(values)
    mended = regression.family.mended(parameters)
    sites.draws["family_parameters"][rows, target, : regression.width] = mended
    outputs = []
    for output, own in enumerate(coefficients.swapaxes(0, 1)):
        shifts = {}
        if fits.between:
            between = fits.between[output]
            drawn = between.mode[which] + _normal_draws(between.precision, which, generator)
            shifts["shifts"] = between.shifts.draw(which, drawn, generator)
            own = np.column_stack([own[:, 0] + drawn[:, 0], drawn[:, 1:]])
        outputs.append(place.in_model(own, fits.width) | shifts)
    place.put({"noise_variance": np.ones(1)})
    if scorer.columns.is_categorical[target]:
        sites.put_odds(rows, target, parents, outputs)
        return
    if fits.width > 1:
        outputs[0]["curves"] *= fits.is_curved[which, None, None]
        outputs[0]["curve_kind"] = np.full(parents.shape, UNIT_KIND)
    place.put(outputs[0])


def _term_draws(
    terms: Terms, which: np.ndarray, generator: np.random.Generator, trust: np.ndarray | float = 1.0
) -> np.ndarray:
    noise = _normal_draws(terms.precision, which, generator) / np.sqrt(trust)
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
