"""A node's conditional distribution given its parents: the one place that holds the equation.

    x = coefficients @ design + exp(log_scale) * residual,    residual ~ family(shape)

The design has a row for the intercept and for each regressor of each term (see `terms`). The
NumPyro model, the moves, the start, the simulator, the predictive density and the checks all
come here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from slimjax._core.sources import Sources
from slimjax._numerics.arrays import namespace
from slimjax._numerics.linalg import inner_products, row_sums


class Nodes(NamedTuple):
    """The parameters of a batch of nodes. Term 0 and column 0 are the intercept.

    `included` is ... x terms. `coefficients` is ... x columns, and zero for an absent term.
    """

    included: Array
    coefficients: Array
    log_scale: Array
    shape: Array

    @property
    def scale(self) -> Array:
        """The noise scale σ, with a last axis of length one."""
        return namespace(self.log_scale).exp(self.log_scale)[..., None]

    def linear_predictor(self, design: Any) -> Any:
        return self.coefficients @ design

    def of(self, targets: Any) -> "Nodes":
        return jax.tree.map(lambda part: part[targets], self)

    def leading(self, count: int) -> "Nodes":
        """With only the first `count` terms, which must have one column each."""
        return self._replace(
            included=self.included[..., :count], coefficients=self.coefficients[..., :count]
        )

    def with_leading(self, new: "Nodes") -> "Nodes":
        """The inverse of `leading`."""
        count = new.included.shape[-1]
        return new._replace(
            included=jnp.hstack([new.included, self.included[:, count:]]),
            coefficients=jnp.hstack([new.coefficients, self.coefficients[:, count:]]),
        )


class Score(NamedTuple):
    """The gradient of a log likelihood, and the observed information on the location over σ."""

    coefficients: Array
    log_scale: Array
    information: Array


class NormalCells(NamedTuple):
    """Each cell's distance from its mean, and its precision, which is zero if it does not count."""

    deviation: Array
    precision: Array


class Likelihood(NamedTuple):
    """The cells `x` (nodes x rows) that nodes explain from a `design` (columns x rows).

    `counted` is zero for a cell that was set by intervention, and has one column if none was.
    """

    design: Array
    x: Array
    counted: Array
    family: Sources

    @property
    def has_set_cells(self) -> bool:
        return self.counted.shape[-1] == self.x.shape[-1]

    @property
    def num_counted(self) -> Array:
        return self.counted.sum(-1) * (self.x.shape[-1] // self.counted.shape[-1])

    def of(self, targets: Array) -> "Likelihood":
        return self._replace(x=self.x[targets], counted=self.counted[targets])

    def leading(self, count: int, nodes: Nodes) -> "Likelihood":
        """For `nodes.leading(count)`, with the later terms held where they are."""
        if count == len(self.design):
            return self
        held = nodes.coefficients[..., count:] @ self.design[count:]
        return self._replace(design=self.design[:count], x=self.x - held)

    def noise(self, nodes: Nodes) -> Array:
        """Each cell less its linear predictor."""
        return self.x - nodes.linear_predictor(self.design)

    def residual(self, nodes: Nodes) -> Array:
        """The noise in units of its scale."""
        return self.noise(nodes) * (1 / nodes.scale)

    def log_cells(self, nodes: Nodes) -> Array:
        """Each cell's log density, with its mixing variable integrated out."""
        unit = self.family.log_density(self.residual(nodes), nodes.shape[..., None])
        return self.counted * (unit - nodes.log_scale[..., None])

    def log_density(self, nodes: Nodes) -> Array:
        return row_sums(self.log_cells(nodes))

    def log_ratio(self, new: Nodes, old: Nodes) -> Array:
        """The change in `log_density`. Cells are differenced first, which keeps digits."""
        return row_sums(self.log_cells(new) - self.log_cells(old))

    def score(self, nodes: Nodes) -> Score:
        residual = self.residual(nodes)
        cells = self.counted * self.family.score(residual, nodes.shape[..., None])
        stretch = row_sums(cells * residual) - self.num_counted
        # The zero keeps `residual` in use. XLA would overwrite it, in a loop ten times as slow.
        slope = inner_products(cells, self.design) / nodes.scale + 0 * stretch[..., None]
        return Score(slope, stretch, row_sums(cells**2))

    def given_mixing(self, nodes: Nodes, mixing: Array) -> NormalCells:
        """The normal that each cell follows once its mixing variable υ is known."""
        mean, variance = self.family.moments(nodes.shape[..., None], mixing)
        deviation = self.noise(nodes) - nodes.scale * mean
        return NormalCells(deviation, self.counted / (nodes.scale**2 * variance))


def solve(
    nodes: Nodes, design_of: Callable[[Any], Any], residual: Any, is_set: Any, values: Any
) -> Any:
    """The cells (variables x rows) that have these residuals, and `values` where `is_set`.

    Each pass settles one more generation, with none of the rounding of a pivoted solve.
    """
    xp = namespace(nodes.coefficients, residual)

    def generation(x: Array) -> Array:
        return xp.where(
            is_set, values, nodes.linear_predictor(design_of(x)) + nodes.scale * residual
        )

    x = xp.zeros_like(residual)
    if xp is jnp:
        return lax.fori_loop(0, len(x), lambda _, x: generation(x), x)
    for _ in range(len(x)):
        x, before = generation(x), x
        if (x == before).all():
            break
    return x
