"""Fit one node's equation for many parent sets at once, and score each by Laplace's method.

    score = power * log likelihood + log prior - log det(curvature) / 2,    all at the mode

Every parent has a weight. Whether it also has a curve, or acts on the noise's scale, is chosen by
the Savage-Dickey ratio in the fit that has them all. The mode is that of Student-t noise, and the
likelihood is then averaged over the family's shapes.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from slimjax._core.prior import Prior
from slimjax._core.sources import Sources
from slimjax._core.updates.shape_scores import fit_coarsened_shapes
from slimjax._dag.scores.groups import NodeGroups, Rescaling, Shifts
from slimjax._dag.scores.regressors import CURVE_KINDS, MAX_CURVE_WIDTH
from slimjax._dag.terms.basis import AMPLITUDES
from slimjax._numerics.linalg import matvec, vecmat

_CURVE_COLUMNS, _LEAST_CURVE_WIDTH = 20, 3
_FREEDOM = 5.0
_SANDWICH_LIMITS = (0.4, 2.0)
_SCALE_STEPS = 3
# Until a residual is known, the priors are weighed against noise of this variance.
_TYPICAL_NOISE = 0.2
# Single precision keeps about this share of a sum of squares.
_ROUNDING = 1e-5
_LEAST_NOISE = 1e-4


@dataclass(frozen=True)
class Scoring:
    """How equations are scored. `curves` and `scales` are a parent's prior chance of each."""

    family: Sources
    power: float
    curves: float
    scales: float
    prior: Prior = field(default_factory=Prior)

    @cached_property
    def log_shapes(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(np.asarray(self.family.shape_probabilities))


class Terms(NamedTuple):
    """Sets x ...: a normal approximation of some coefficients, which have an intercept first.

    `level` is each parent's choice of prior, zero for none. `deviations` are the prior's, and
    `precision` is that of the coefficients divided by them. `score` is their part of the whole.
    """

    level: np.ndarray
    deviations: np.ndarray
    mode: np.ndarray
    precision: np.ndarray
    score: np.ndarray


class Equations(NamedTuple):
    """A fit for each set. `residual` has what parents and groups do to its scale taken out.

    The precision of the mean's coefficients is `trust` times what its weights claim.
    """

    score: np.ndarray
    mean: Terms
    scale: Terms | None
    shapes: Any
    residual: np.ndarray
    weighted_design: np.ndarray
    gram: np.ndarray
    trust: np.ndarray
    log_spread: np.ndarray | None
    shifts: Shifts | None
    rescaling: Rescaling | None

    def spread_as_mean(self) -> np.ndarray:
        """Sets x columns: the coefficients that best stand in for a unit location of `residual`."""
        deviations = self.mean.deviations
        if self.log_spread is None:
            return np.eye(1, deviations.shape[1]).repeat(len(deviations), 0)
        cross = deviations * matvec(self.weighted_design, np.exp(self.log_spread))
        precision = _scaled_precision(self.gram, deviations)
        return deviations * np.linalg.solve(precision, cross[..., None])[..., 0]


def fit_equations(
    y: np.ndarray,
    jitter: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    levels: np.ndarray,
    scoring: Scoring,
    is_tied: bool,
    groups: NodeGroups | None = None,
) -> Equations:
    """`mean` and `scale` are sets x parents x features x rows; `y` is rows, or sets x rows.

    `levels` is sets x further regressors x rows, as for categorical parents. The `jitter` that
    spreads ties is added to the noise alone, so that it blurs no weight. If `y` `is_tied`, its
    mean is fitted by least squares, since a robust fit would follow the pile.
    """
    count, num_parents, width, num_rows = mean.shape
    design, y = design_of(mean, levels), np.broadcast_to(y, (count, num_rows))
    noise, log_ratio = _rough_noise(design, y, jitter, groups), np.zeros((1, 1), np.float32)
    if groups is not None:
        log_ratio = groups.partition.spread(Rescaling.of(noise, groups, scoring.power).mean)
        noise *= np.exp(-log_ratio)
    log_scale = level = np.log(np.abs(noise).mean(1, keepdims=True) + _LEAST_NOISE)

    spread, by_scale, log_spread = None, None, None
    if scoring.scales and num_parents:
        spread = _ScaleRegression(scale, log_scale, scoring)
        log_scale = spread.improved(noise)
    weights, trust = _robust_weights(noise, np.exp(2 * log_scale))
    if is_tied:
        weights, trust = 1 / ((noise**2).mean(1, keepdims=True) + _LEAST_NOISE**2), 1 + 0 * trust
    if groups is not None:
        # A shift is judged by its precision alone, and not by the likelihood that it leaves.
        weights, trust = trust * weights, 1 + 0 * trust
    weighted = design * (scoring.power * weights * np.exp(-2 * log_ratio))[:, None]
    equations = _normal_equations(weighted, design, y)
    gram, shifts, rescaling = equations[0], None, None
    if groups is not None:
        shifts = Shifts(groups.means(weighted, y), groups.shift_prior(np.exp(level[:, 0])))
        equations = shifts.integrated_out(*equations)
    amplitudes = AMPLITUDES[CURVE_KINDS] if width > 1 else np.zeros(0)
    blocks = 1 + np.arange(num_parents * width).reshape(num_parents, width)[:, 1:]
    by_mean = _selected(*equations, blocks, amplitudes, scoring.curves)
    noise, score = y + jitter - _predicted(by_mean.mode, design), by_mean.score
    if groups is not None and shifts is not None:
        shift, own_score = shifts.fitted(by_mean.mode, num_rows, scoring.power)
        noise, score = noise - groups.partition.spread(shift), score + own_score

    if spread is not None:
        by_scale, log_spread = spread.finished(noise * np.exp(-log_ratio))
        noise *= np.exp(-log_spread)
        score = score + by_scale.score - scoring.power * log_spread.sum(1)
    if groups is not None:
        rescaling = Rescaling.of(noise, groups, scoring.power)
        noise *= groups.partition.spread(np.exp(-rescaling.mean))
        score = score + rescaling.score - scoring.power * rescaling.mean @ groups.partition.sizes
    shapes = fit_coarsened_shapes(noise, scoring.power, scoring.family, scoring.log_shapes)
    score = score + log_sum(shapes.score)
    return Equations(
        score,
        by_mean,
        by_scale,
        shapes,
        noise,
        weighted,
        gram,
        trust,
        log_spread,
        shifts,
        rescaling,
    )


def _robust_weights(noise: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of Student-t noise, and the share of their sum that is precision (Huber's sandwich)."""
    squares = noise**2 / variance
    weights = (_FREEDOM + 1) / (_FREEDOM + squares)
    slope = (weights * (_FREEDOM - squares) / (_FREEDOM + squares)).mean(1, keepdims=True)
    spread = (weights**2 * squares).mean(1, keepdims=True) + _LEAST_NOISE
    factor = slope**2 / (spread * weights.mean(1, keepdims=True))
    return weights / variance, factor.clip(*_SANDWICH_LIMITS)


def _rough_noise(
    design: np.ndarray, y: np.ndarray, jitter: np.ndarray, groups: NodeGroups | None
) -> np.ndarray:
    """The residual of ridge regression, in which every group has a level of its own."""
    gram, cross = _normal_equations(design, design, y)
    gram += _TYPICAL_NOISE * np.eye(design.shape[1])
    if groups is None:
        return y + jitter - _predicted(np.linalg.solve(gram, cross[..., None])[..., 0], design)
    means = groups.means(design, y)
    taken = means.precision / (means.precision + _TYPICAL_NOISE)
    between = means.normal_equations(taken * means.precision)
    mode = np.linalg.solve(gram - between[0], (cross - between[1])[..., None])[..., 0]
    noise = y + jitter - _predicted(mode, design)
    noise -= groups.partition.spread(taken * means.residual(mode))
    return noise * groups.partition.spread((1 - taken / means.precision.clip(1)) ** -0.5)


def mean_width(num_parents: int, scoring: Scoring) -> int:
    """The regressors of each parent. Many parents have coarser curves, which caps the cost."""
    curve = np.clip(_CURVE_COLUMNS // max(num_parents, 1), _LEAST_CURVE_WIDTH, MAX_CURVE_WIDTH)
    return 1 + int(curve) * (scoring.curves > 0)


def log_sum(values: np.ndarray) -> np.ndarray:
    """`logsumexp` over the last axis. SciPy's takes longer than a small fit."""
    largest = values.max(-1)
    return largest + np.log(np.exp(values - largest[..., None]).sum(-1))


class _ScaleRegression:
    """Fisher scoring for the log scale of Student-t noise."""

    def __init__(self, features: np.ndarray, log_scale: np.ndarray, scoring: Scoring) -> None:
        self._design, self._scoring = design_of(features), scoring
        self._blocks = 1 + np.arange(features[0, ..., 0].size).reshape(features.shape[1:3])
        gram = (self._design @ self._design.mT).astype(float)
        self._information = scoring.power * 2 * _FREEDOM / (_FREEDOM + 3) * gram
        self._level = log_scale
        self._mode = np.zeros(gram.shape[:2])
        self._covariance = np.linalg.inv(self._information + np.eye(gram.shape[1]))

    def improved(self, noise: np.ndarray) -> np.ndarray:
        """Take some steps with every term in, and return each cell's log scale with the best."""
        squares = noise**2
        for _ in range(_SCALE_STEPS):
            self._mode = matvec(self._covariance, self._linear(squares))
        return self._level + _predicted(self._selected(squares).mode, self._design)

    def finished(self, noise: np.ndarray) -> tuple[Terms, np.ndarray]:
        """The chosen terms for a better residual, and what they add to each cell's log scale."""
        squares = noise**2
        self._mode = matvec(self._covariance, self._linear(squares))
        terms = self._selected(squares)
        # The level is fitted again with the shape, so its prior and its curvature do not count.
        score = terms.score + (terms.mode[:, 0] ** 2 + np.log(terms.precision[:, 0, 0])) / 2
        terms.mode[:, 0] = 0
        return terms._replace(score=score), _predicted(terms.mode, self._design)

    def _linear(self, squares: np.ndarray) -> np.ndarray:
        """The linear term of the log likelihood's quadratic approximation about the mode."""
        variance = np.exp(2 * (self._level + _predicted(self._mode, self._design)).clip(-20, 20))
        cells = (_FREEDOM + 1) * squares / (_FREEDOM * variance + squares) - 1
        gradient = self._scoring.power * (self._design @ cells[..., None])[..., 0]
        return gradient + matvec(self._information, self._mode)

    def _selected(self, squares: np.ndarray) -> Terms:
        linear, share = self._linear(squares), self._scoring.scales
        return _selected(
            self._information, linear, self._blocks, np.ones(1), share, self._covariance
        )


def _selected(
    information: np.ndarray,
    linear: np.ndarray,
    blocks: np.ndarray,
    amplitudes: np.ndarray,
    share: float,
    covariance: np.ndarray | None = None,
) -> Terms:
    """Choose each block's amplitude, or none, in a normal likelihood with N(0, amplitude²) priors.

    `blocks` is parents x columns. Blocks that can stand in for one another would all be dropped, so
    the choice must also beat keeping them all.
    """
    count, size = linear.shape
    if not blocks.size or not len(amplitudes):
        none = np.zeros((count, len(blocks)), int)
        return _normal_fit(information, linear, np.ones((count, size)), none)[0]
    options = np.append(0, amplitudes)
    log_prior = np.log(np.append(1 - share, np.full(len(amplitudes), share / len(amplitudes))))

    def fitted(level: np.ndarray) -> tuple[Terms, np.ndarray]:
        deviations = np.ones((count, size))
        deviations[:, blocks] = options[level][..., None]
        terms, evidence = _normal_fit(information, linear, deviations, level)
        prior = log_prior[level].sum(1)
        return terms._replace(score=terms.score + prior), evidence + prior

    if covariance is None:
        covariance = np.linalg.inv(information + np.eye(size))
    centre = matvec(covariance, linear)[:, blocks]
    # In these coordinates a block's likelihood, with the others integrated out, is independent.
    variance, rotation = np.linalg.eigh(covariance[:, blocks[:, :, None], blocks[:, None]])
    variance = variance.clip(1e-12, 1)
    precision, pull = 1 / variance - 1, vecmat(centre, rotation) / variance
    widened = 1 + options[:, None, None, None] ** 2 * precision
    gains = (options[:, None, None, None] * pull) ** 2 / widened - np.log(widened)
    gains = np.moveaxis(gains.sum(-1) / 2, 0, -1) + log_prior
    terms, evidence = fitted(gains.argmax(-1))
    others = (log_sum(gains) - gains.max(-1)).sum(1)
    terms = terms._replace(score=terms.score + others)
    if len(blocks) == 1:
        return terms
    whole, its_evidence = fitted(np.full_like(terms.level, np.abs(options - 1).argmin()))
    is_better = its_evidence > evidence + others
    for own, other in zip(terms, whole, strict=True):
        own[is_better] = other[is_better]
    return terms


def _normal_fit(
    information: np.ndarray, linear: np.ndarray, deviations: np.ndarray, level: np.ndarray
) -> tuple[Terms, np.ndarray]:
    """The posterior under normal priors, and its evidence in the normal likelihood."""
    precision = _scaled_precision(information, deviations)
    unit = np.linalg.solve(precision, (deviations * linear)[..., None])[..., 0]
    volume = np.linalg.slogdet(precision)[1]
    score = -((unit**2).sum(1) + volume) / 2
    evidence = ((unit * deviations * linear).sum(1) - volume) / 2
    return Terms(level, deviations, unit * deviations, precision, score), evidence


def _scaled_precision(information: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    return information * deviations[:, :, None] * deviations[:, None] + np.eye(len(deviations.T))


def design_of(features: np.ndarray, *levels: np.ndarray) -> np.ndarray:
    """Sets x columns x rows: the intercept, each parent's features in turn, and any `levels`."""
    count, num_parents, width, num_rows = features.shape
    ones = np.ones((count, 1, num_rows), features.dtype)
    return np.concatenate(
        [ones, features.reshape(count, num_parents * width, num_rows), *levels], 1
    )


def _normal_equations(
    weighted: np.ndarray, design: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    gram = (weighted @ design.mT).astype(float) * (1 + _ROUNDING * np.eye(design.shape[1]))
    return gram, (weighted @ y[..., None])[..., 0].astype(float)


def _predicted(coefficients: np.ndarray, design: np.ndarray) -> np.ndarray:
    return (coefficients.astype(design.dtype)[:, None] @ design)[:, 0]
