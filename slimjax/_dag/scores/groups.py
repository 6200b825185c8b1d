"""How groups enter the fit of one continuous node: by shifts, and by changes of its scale."""

from typing import NamedTuple

import numpy as np

from slimjax._core.prior import Prior
from slimjax._dag.scores.group_effects import EffectPrior, GroupMeans, are_dense
from slimjax._dag.scores.partition import Partition
from slimjax._data.groups import Groups

_SCALE_UNIT = 0.4
_TINY = 1e-9
# A variable whose spread in a group is below this share of its usual one seems to be held there.
_HELD = 0.05
# Each group is a row of the regression between groups, whose pull grows with their number squared.
_MANY_GROUPS = 0.25


class NodeGroups(NamedTuple):
    """The groups of a node's rows, and the chance of a wide effect in each of sets x groups."""

    partition: Partition
    wide_chance: np.ndarray

    def shift_prior(self, noise_scale: np.ndarray) -> EffectPrior:
        return EffectPrior.sparse(noise_scale, self.wide_chance)

    def means(self, weighted: np.ndarray, y: np.ndarray) -> GroupMeans:
        """From a design times the weights of its rows, whose first column is then those weights."""
        sums = self.partition.sums(weighted)
        total = sums[:, 0] + _TINY
        return GroupMeans(
            sums / total[:, None], self.partition.sums(weighted[:, 0] * y) / total, total
        )


class Grouping(NamedTuple):
    """The groups of a table's rows. `aimed` and `may_cut` are groups x variables.

    A group that `may_cut` a variable off from its parents aims at it, or holds it still.
    """

    partition: Partition
    aimed: np.ndarray
    may_cut: np.ndarray

    @classmethod
    def of(cls, groups: Groups, x: np.ndarray) -> "Grouping":
        """`x` is variables x rows, with no gaps."""
        partition = Partition(groups.codes, len(groups.labels))
        within = partition.centred(x)
        spread = np.sqrt(partition.means(within**2)).T
        usual = np.quantile(spread[partition.sizes > 0], 0.75, axis=0)
        is_held = (spread < _HELD * usual) & (partition.sizes >= 5)[:, None]
        return cls(partition, groups.aimed, groups.aimed | is_held)

    def of_node(
        self, target: int, parents: np.ndarray, rows: np.ndarray | slice, prior: Prior
    ) -> NodeGroups:
        """`parents` is sets x parents, and may have lagged ones."""
        is_active = self.aimed.T[parents % self.aimed.shape[1]].any(1)
        share = np.where(self.aimed[:, target], 1, prior.activity_probability * is_active)
        return NodeGroups(self.partition.rows(rows), prior.target_probability * share)


class Shifts(NamedTuple):
    """What a node's fits know of their shifts."""

    means: GroupMeans
    prior: EffectPrior

    def integrated_out(self, gram: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normal equations of the coefficients, from those of the pooled rows."""
        between = self.means.normal_equations(self.means.precision)
        return self.added_to(gram - between[0], cross - between[1], np.eye(gram.shape[1]))

    def added_to(
        self, gram: np.ndarray, cross: np.ndarray, ridge: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, from those within groups. `ridge` is the prior's, unless `gram` has it."""
        between = self.means.normal_equations(self.means.weights(gram + ridge, cross, self.prior))
        return gram + between[0], cross + between[1]

    def fitted(
        self, coefficients: np.ndarray, num_rows: int, power: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean of the shifts, and their part of the score."""
        estimate, precision = self.means.residual(coefficients), self.means.precision
        effects = self.prior.posterior(estimate, precision)
        # The noise's scale is fitted to what the shifts leave, which flatters many shifts.
        share = np.minimum((1 - effects.weight / precision).sum(1) / num_rows, 0.9)
        flattery = -power * num_rows * (np.log1p(-share) + share) / 2
        return effects.mean, effects.score(estimate, precision) - flattery

    def draw(
        self, which: np.ndarray, coefficients: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """Draws x groups, for draws that have the sets `which` and these coefficients."""
        means = self.means.of(which)
        return self.prior.of(which).draw(means.residual(coefficients), means.precision, generator)


class Rescaling(NamedTuple):
    """The same for the log scale. `estimate` is measured from its baseline."""

    estimate: np.ndarray
    precision: np.ndarray
    prior: EffectPrior
    mean: np.ndarray
    score: np.ndarray

    @classmethod
    def of(cls, noise: np.ndarray, groups: NodeGroups, power: float) -> "Rescaling":
        """From the mean root of each group's absolute noise, which even the Cauchy has."""
        partition, roots = groups.partition, np.sqrt(abs(noise)) + 1e-3
        means = partition.means(roots) + _TINY
        # A row or two say nothing of a scale, once their group has its own shift.
        rows = np.maximum(partition.sizes - 2, 0)
        squares = ((roots / partition.spread(means) - 1) ** 2).sum(1, keepdims=True)
        variance = 4 * (squares + 1) / (np.maximum(partition.sizes - 1, 0).sum() + 4)
        estimate, precision = 2 * np.log(means), power * rows / np.maximum(variance, 0.5)
        level = np.log(roots.mean(1, keepdims=True)) * 2
        between = GroupMeans.of_levels(estimate - level, precision)
        prior = EffectPrior.sparse(np.full(len(noise), _SCALE_UNIT), groups.wide_chance)
        baseline, information = between.baseline(prior)
        estimate = between.residual(baseline)
        effects = prior.posterior(estimate, precision)
        # The baseline is fitted again with the noise's shape, as if every group told of it.
        volume = np.log(information[:, 0] / (precision.sum(1) + 1))
        score = effects.score(estimate, precision) - volume / 2
        return cls(estimate, precision, prior, effects.mean, score)

    def draw(self, which: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return self.prior.of(which).draw(self.estimate[which], self.precision[which], generator)


def differs_throughout(z: np.ndarray, edges: np.ndarray, partition: Partition) -> np.ndarray:
    """Whether each variable differs in nearly all of many groups, given its slopes within them.

    A cause that all variables share may then set those levels, and they would pass for edges.
    """
    size, num_rows = edges.shape[1], z.shape[1]
    if partition.count**2 <= _MANY_GROUPS * num_rows:
        return np.zeros(size, bool)
    within, present, noise = partition.centred(z), partition.sizes > 0, z[:size].copy()
    for target, parents in enumerate(edges.T):
        noise[target] -= np.linalg.lstsq(within[parents].T, within[target], 1e-3)[0] @ z[parents]
    variance = (partition.centred(noise) ** 2).sum(1) / max(num_rows - present.sum(), 1) + _TINY
    means, precision = (
        partition.means(noise)[:, present],
        partition.sizes[present] / variance[:, None],
    )
    return are_dense(means - np.median(means, 1, keepdims=True), precision, np.sqrt(variance))
