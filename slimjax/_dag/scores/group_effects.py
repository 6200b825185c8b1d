"""Spike-and-slab effects of groups, from an estimate and a precision for each group.

    estimate[g] ~ N(coefficients @ design[g] + effect[g], 1 / precision[g])

An effect is zero, or from a slab, or from a wide one. The share that is not zero and the slab's
size are summed over a grid, so a node that differs in every group pays once for that.
"""

from typing import NamedTuple

import numpy as np

from slimjax._numerics.linalg import matvec, vecmat

# Experiments make few effects and large ones. Batches make many, which may be small.
_SHARES = np.array([0.01, 0.1, 0.4, 0.98, 0.98, 0.98])
_SLABS = np.array([2.5, 2.5, 2.5, 2.5, 1.0, 0.4])
_LOG_PRIOR = np.log([0.5, 0.3, 0.1, 0.04, 0.03, 0.03])
_WIDE, _WIDE_SHARES = 1.5, np.where(_SHARES < 0.5, 0.1, 0.01)
_BASELINES, _ROUNDS = 7, 3
_TINY = 1e-9


class Effects(NamedTuple):
    """A posterior, for sets x groups. `log_evidence` is zero if every estimate is at its mean.

    `weight` is the precision that each estimate keeps once its effect is integrated out.
    """

    log_evidence: np.ndarray
    mean: np.ndarray
    weight: np.ndarray

    def score(self, estimate: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """What turns the log likelihood at the posterior mean into the log evidence."""
        return self.log_evidence + (precision * (estimate - self.mean) ** 2).sum(-1) / 2


class EffectPrior(NamedTuple):
    """Components x sets x grid points x groups, or what broadcasts to that."""

    shares: np.ndarray
    variances: np.ndarray
    log_prior: np.ndarray

    @classmethod
    def sparse(cls, unit: np.ndarray, wide_chance: np.ndarray) -> "EffectPrior":
        """Each set's slab is measured in its `unit`. `wide_chance` is sets x groups."""
        rest, share = 1 - wide_chance[:, None], _SHARES[:, None]
        none, slab = rest * (1 - share), rest * share * (1 - _WIDE_SHARES[:, None])
        own = (unit[:, None, None] * _SLABS[:, None]) ** 2
        variances = np.stack([0 * own, own, np.maximum(own, _WIDE**2)])
        return cls(np.stack([none, slab, 1 - none - slab]), variances, _LOG_PRIOR)

    def of(self, sets: np.ndarray) -> "EffectPrior":
        return self._replace(shares=self.shares[:, sets], variances=self.variances[:, sets])

    def posterior(self, estimate: np.ndarray, precision: np.ndarray) -> Effects:
        components, points, log_evidence, kept = self._chances(estimate, precision)
        kept = (points[..., None] * (components * kept).sum(0)).sum(-2)
        return Effects(log_evidence, (1 - kept) * estimate, kept * precision)

    def grid_chances(self, estimate: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Sets x grid points: the posterior of the hyperparameters."""
        return self._chances(estimate, precision)[1]

    def draw(
        self, estimate: np.ndarray, precision: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """An effect for each of sets x groups."""
        components, points, _, kept = self._chances(estimate, precision)
        each = np.arange(len(points))
        point = (points.cumsum(1)[:, :-1] < generator.random((len(points), 1))).sum(1)
        sums = components[:, each, point].cumsum(0)[:-1]
        component = (sums < generator.random(estimate.shape)).sum(0)[None]
        kept, variance = (
            np.take_along_axis(
                np.broadcast_to(part, components.shape)[:, each, point], component, 0
            )
            for part in (kept, self.variances)
        )
        noise = np.sqrt(kept * variance) * generator.standard_normal(estimate.shape)
        return ((1 - kept) * estimate + noise)[0]

    def _chances(self, estimate: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, ...]:
        """Those of each component and grid point; the evidence; and what each component keeps."""
        kept = 1 / (1 + precision[:, None] * self.variances)
        squares = (precision * estimate**2)[:, None] / 2
        least = squares * kept[-1]
        joint = self.shares * np.sqrt(kept) * np.exp(least - squares * kept)
        total = joint.sum(0)
        points = self.log_prior + (np.log(total) - least).sum(-1)
        log_evidence = np.logaddexp.reduce(points, -1)
        return joint / total, np.exp(points - log_evidence[:, None]), log_evidence, kept


class GroupMeans(NamedTuple):
    """The regression between groups. `design` is sets x columns x groups, intercept first."""

    design: np.ndarray
    estimate: np.ndarray
    precision: np.ndarray

    @classmethod
    def of_levels(cls, estimate: np.ndarray, precision: np.ndarray) -> "GroupMeans":
        """With an intercept alone."""
        return cls(np.ones_like(estimate)[:, None], estimate, precision)

    def baseline(self, prior: EffectPrior) -> tuple[np.ndarray, np.ndarray]:
        """Sets x 1: the mode and precision of such an intercept, under a standard normal prior."""
        ones = np.ones((len(self.estimate), 1, 1))
        gram, cross = self.normal_equations(self.weights(ones, 0 * ones[:, 0], prior))
        return cross / (gram[:, 0] + 1), gram[:, 0] + 1

    def of(self, sets: np.ndarray) -> "GroupMeans":
        return GroupMeans(*(part[sets] for part in self))

    def residual(self, coefficients: np.ndarray) -> np.ndarray:
        return self.estimate - vecmat(coefficients, self.design)

    def normal_equations(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weighted = self.design * weight[:, None]
        return weighted @ self.design.mT, matvec(weighted, self.estimate)

    def weights(
        self, information: np.ndarray, linear: np.ndarray, prior: EffectPrior
    ) -> np.ndarray:
        """`Effects.weight` at the mode, by EM, given what else is known of the coefficients.

        The posterior has a mode for each choice of the groups that keep to the baseline. One start
        trusts the slopes within groups, and the other also those between them.
        """
        count = len(linear)
        starts = [self._likeliest_baseline(information, linear, prior), self.precision / 4]
        weight, twice = np.concatenate(starts), np.tile(np.arange(count), 2)
        both, prior, information, linear = (
            self.of(twice),
            prior.of(twice),
            information[twice],
            linear[twice],
        )
        for _ in range(_ROUNDS):
            gram, cross = both.normal_equations(weight)
            mode = np.linalg.solve(information + gram, (linear + cross)[..., None])[..., 0]
            log_evidence, _, weight = prior.posterior(both.residual(mode), both.precision)
        log_evidence += (mode * (linear - matvec(information, mode) / 2)).sum(1)
        log_evidence -= np.linalg.slogdet(information + both.normal_equations(weight)[0])[1] / 2
        return np.where(
            (log_evidence[:count] >= log_evidence[count:])[:, None], *np.split(weight, 2)
        )

    def _likeliest_baseline(
        self, information: np.ndarray, linear: np.ndarray, prior: EffectPrior
    ) -> np.ndarray:
        count, num_groups = self.estimate.shape
        covariance, slopes = np.linalg.inv(information[:, 1:, 1:]), self.design[:, 1:]
        residual = self.estimate - vecmat(matvec(covariance, linear[:, 1:]), slopes)
        tries = min(num_groups, _BASELINES)
        places = np.argsort(residual)[:, (2 * np.arange(tries) + 1) * num_groups // (2 * tries)]
        # A group's distance from the baseline is as unsure as the slopes make it.
        each, baseline = np.repeat(np.arange(count), tries), places.ravel()
        apart = slopes[each] - slopes[each, :, baseline][..., None]
        doubt = (apart * (covariance[each] @ apart)).sum(1)
        doubt += 1 / (self.precision[each, baseline, None] + _TINY)
        doubt[np.arange(len(each)), baseline] = 0
        precision = self.precision[each] / (1 + self.precision[each] * doubt)
        tried = prior.of(each).posterior(residual[each] - residual[each, baseline, None], precision)
        log_evidence = tried.log_evidence + np.log(precision + _TINY).sum(1) / 2
        best = log_evidence.reshape(count, tries).argmax(1)
        return tried.weight.reshape(count, tries, -1)[np.arange(count), best]


def are_dense(estimates: np.ndarray, precision: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """For each set of centred estimates: whether nearly all groups seem to differ."""
    prior = EffectPrior.sparse(unit, np.zeros(estimates.shape))
    return prior.grid_chances(estimates, precision) @ (_SHARES > 0.5) > 0.5
