"""The density of one row under one draw, with what the row does not show integrated out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, random
from jax.scipy.special import logsumexp
from numpyro.distributions import constraints

from slimjax._core.problem import Sites
from slimjax._core.sources import Sources
from slimjax._numerics.arrays import is_traced
from slimjax._numerics.importance import OtherTerms, Terms, weighted_latents
from slimjax._numerics.splitmix import fast_key
from slimjax._numerics.variates import categorical

IMPORTANCE_SAMPLES = 32


class RowEstimates(NamedTuple):
    """Draws x rows x ...: log density, the completed row (mean and one draw), and factors."""

    log_density: Array
    mean: Array
    sample: Array
    factors: Array


@dataclass(frozen=True)
class RowModel:
    """How one model estimates a row.

    Attributes
    ----------
    estimate
        `(key, draw, x, is_set, sources, max_missing, count)`, by about `count` importance samples.
    floats_a_row
        `(draws, max_missing, count)` gives the size of its working arrays.
    samples_missing
        Whether missing values are sampled, and so need `max_missing` slots.
    """

    estimate: Callable[[Array, Sites, Array, Array, Sources, int, int], RowEstimates]
    floats_a_row: Callable[[Mapping[str, Any], int, int], int]
    samples_missing: bool


def row_group(key: Array, draw: Sites, num_groups: int) -> Array:
    """A row's group. An unknown one is drawn at random, so that the draws average over groups."""
    chosen = random.randint(random.fold_in(key, 1), (), 0, num_groups)
    return jnp.where(draw["group"] < 0, chosen, draw["group"])


def source_terms(
    offset: Array, design: Array, counted: Array, sources: Sources, shape: Array
) -> OtherTerms:
    """The density terms of sources whose values are `offset` plus the latents times `design`."""
    return OtherTerms(
        Terms(offset, design, counted),
        partial(sources.log_density, shape=shape),
        partial(sources.local_normal, shape=shape),
    )


def integrate(
    key: Array, free: Array, normal: Terms, others: list[OtherTerms], count: int
) -> tuple[Array, Array, Array]:
    """Importance sampling over the `free` latents, from a fitted proposal; then `averaged`."""
    sample_key, choice_key = random.split(key)
    return averaged(choice_key, *weighted_latents(sample_key, free, normal, others, count))


def averaged(key: Array, latents: Array, log_weights: Array) -> tuple[Array, Array, Array]:
    """The log of the mean weight, the latents' weighted mean, and one draw of them."""
    log_mean = logsumexp(log_weights) - jnp.log(len(latents))
    return log_mean, jax.nn.softmax(log_weights) @ latents, latents[categorical(key, log_weights)]


class IntegratedRows(dist.Distribution):
    """The rows' densities under a `draw` that lacks their own sites. It cannot be sampled."""

    support = constraints.real_vector
    pytree_data_fields = ("draw", "mean_rows", "is_set", "sources", "given")
    pytree_aux_fields = ("row_model", "max_missing")

    def __init__(
        self,
        row_model: RowModel,
        draw: dict[str, Array],
        x: Any,
        mean: Array,
        is_set: Array | bool,
        sources: Sources,
        has_gaps: bool,
        given: dict[str, Array] | None = None,
    ) -> None:
        self.given = given or {}
        num_rows, size = x.shape
        self.row_model, self.draw, self.mean_rows, self.sources = row_model, draw, mean, sources
        self.is_set = jnp.broadcast_to(is_set, x.shape)
        self.max_missing = size * has_gaps if is_traced(x) else int(np.isnan(x).sum(1).max())
        super().__init__((num_rows,), (size,))

    def log_prob(self, value: Any) -> Array:
        def for_row(key: Array, row: Array, marks: Array, own: Sites) -> Array:
            options = (self.sources, self.max_missing, IMPORTANCE_SAMPLES)
            return self.row_model.estimate(key, self.draw | own, row, marks, *options).log_density

        keys = random.split(fast_key(random.key(0)), len(value))
        with jax.default_matmul_precision("highest"):
            return jax.vmap(for_row)(keys, value - self.mean_rows, self.is_set, self.given)
