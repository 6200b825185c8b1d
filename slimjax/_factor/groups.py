"""Rows that belong together: the levels of groups and of subjects, and the factors' activity.

A group's levels are N(B f, ω), for scores f ~ N(0, 1) of its own. So groups have a small factor
model between them (Muthén, 1994), which takes up a batch that shifts many columns at once. With
independent levels, many small batches of that kind would count as evidence for a factor.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float, Int

from slimjax._core.declare import site
from slimjax._core.problem import Sites, static
from slimjax._numerics.arrays import is_traced

GROUP, SUBJECT = "group", "subject"
_MOST_DIRECTIONS = 4
_VARIANCE_PRIOR, _SHARE_PRIOR = (1.0, 0.01), (1.0, 0.25)
_FIELDS = ("levels", "variance", "scores", "directions", "direction_variance")


def level_variance_prior() -> dist.InverseGamma:
    """Of ω, and of the entries of each direction in B. Its tail allows shifts of any size."""
    return dist.InverseGamma(*_VARIANCE_PRIOR)


def active_share_prior() -> dist.Beta:
    """Of the share of groups in which a factor is active. Most factors are active in nearly all."""
    return dist.Beta(*_SHARE_PRIOR)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Partition:
    """The rows' `codes` among `count` groups or subjects, as its `name` says."""

    codes: Int[Array, " rows"]
    name: str = static()
    count: int = static()

    @property
    def num_directions(self) -> int:
        return min(max(1, self.count // 3), _MOST_DIRECTIONS)

    def sums(self, values: Float[Array, "*batch #rows"]) -> Float[Array, "*batch groups"]:
        if values.shape[-1] < len(self.codes):
            return values * self.sums(jnp.ones(len(self.codes)))
        sums = jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), self.codes, self.count)
        return jnp.moveaxis(sums, 0, -1)


def checked_partition(name: str, codes: Any, count: int | None, num_rows: int) -> Partition:
    option, number = "groups" if name == GROUP else name, f"num_{name}s"
    codes = codes if is_traced(codes) else np.asarray(codes)
    if codes.shape != (num_rows,) or codes.dtype.kind not in "iu":
        raise ValueError(f"{option} must hold a whole number for each of the {num_rows} rows.")
    if count is None:
        if is_traced(codes):
            raise ValueError(f"{option} is traced, so they cannot be counted; give {number}.")
        count = codes.max() + 1
    if not isinstance(count, int | Integral):
        raise ValueError(f"{number} is {count!r}; give a whole number.")
    if not is_traced(codes) and not 0 <= codes.min() <= codes.max() < count:
        raise ValueError(
            f"{option} runs from {codes.min()} to {codes.max()}; number them from 0 to {count - 1}."
        )
    return Partition(jnp.asarray(codes), name, int(count))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Levels:
    """What each group adds to the intercept, with ω, f, B and the variances of B's columns."""

    levels: Float[Array, "groups responses"]
    variance: Float[Array, " responses"]
    scores: Float[Array, "groups directions"]
    directions: Float[Array, "responses directions"]
    direction_variance: Float[Array, " directions"]
    name: str = static()

    @classmethod
    def declare(cls, partition: Partition, **responses: int) -> "Levels":
        name, prior = partition.name, level_variance_prior()
        groups, axes = {name: partition.count}, {f"{name}_direction": partition.num_directions}
        spread = site(f"{name}_direction_variance", prior, **axes)
        directions = site(f"{name}_directions", dist.Normal(0, spread**0.5), **responses, **axes)
        scores = site(f"{name}_scores", dist.Normal(), **groups, **axes)
        variance = site(f"{name}_variance", prior, **responses)
        cells = dist.Normal(scores @ directions.T, variance**0.5)
        levels = site(f"{name}_levels", cells, **groups, **responses)
        return cls(levels, variance, scores, directions, spread, name)

    @classmethod
    def read(cls, z: Sites) -> tuple["Levels", ...]:
        return tuple(
            cls(**{field: z[f"{name}_{field}"] for field in _FIELDS}, name=name)
            for name in (GROUP, SUBJECT)
            if f"{name}_levels" in z
        )

    def sites(self) -> Sites:
        return {f"{self.name}_{field}": getattr(self, field) for field in _FIELDS}

    @property
    def deviation(self) -> Float[Array, "groups responses"]:
        """The levels less their prior mean."""
        return self.levels - self.scores @ self.directions.T

    def scale_evidence(self) -> tuple[int, Float[Array, " responses"]]:
        """How many normal values stretch with a response, and their standardised squares' sum."""
        squares = (self.deviation**2).sum(0) / self.variance
        squares += (self.directions**2 / self.direction_variance).sum(1)
        return len(self.levels) + len(self.direction_variance), squares


def declare_activity(groups: Partition, count: int) -> Array:
    """Sample whether each of `count` factors is active in each group."""
    share = site("active_share", active_share_prior(), factor=count)
    return site("active", dist.Bernoulli(share), group=groups.count, factor=count)
