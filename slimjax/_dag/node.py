"""A node's conditional distribution given its parents: the one place that holds the equation.

    x = coefficients @ design + exp(log_scale + log_spread) * residual
    log_spread = scale_coefficients @ scale_design,    residual ~ family(shape)

The design has a row for the intercept and for each regressor of each term that feeds the mean, and
the scale design for those that feed the noise's scale (see `terms`). If a column is transformed,
x is its value after that. The NumPyro model, the moves, the start, the simulator, the predictive
density and the checks all come here. A discrete node puts the same linear predictor through its
family: see `discrete`.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from slimjax._core.sources import Sources
from slimjax._dag.discrete import Discrete
from slimjax._numerics.arrays import namespace, side_by_side
from slimjax._numerics.linalg import inner_products, row_sums

if TYPE_CHECKING:
    from slimjax._dag.terms.layout import Terms


class Nodes(NamedTuple):
    """The parameters of a batch of nodes. Term 0 and column 0 are the intercept.

    `included` is ... x terms. `coefficients` is ... x columns, and zero for an absent term.
    So is `scale_coefficients`, which is None if no kind of term feeds the scale.
    """

    included: Array
    coefficients: Array
    log_scale: Array
    shape: Array
    scale_coefficients: Any = None

    @property
    def scale(self) -> Array:
        """The noise scale σ, with a last axis of length one."""
        return namespace(self.log_scale).exp(self.log_scale)[..., None]

    def linear_predictor(self, design: Any) -> Any:
        return self.coefficients @ design

    def noise_scale(self, scale_design: Any) -> Any:
        """The scale of each cell's noise. It has one column if there is no scale design."""
        if scale_design is None:
            return self.scale
        log_spread = self.scale_coefficients @ scale_design
        return self.scale * namespace(log_spread).exp(log_spread)

    def of(self, targets: Any) -> "Nodes":
        return jax.tree.map(lambda part: part[targets], self)

    def leading(self, count: int) -> "Nodes":
        """With only the first `count` terms, which must have one column each."""
        included, coefficients = self.included[..., :count], self.coefficients[..., :count]
        return Nodes(included, coefficients, self.log_scale, self.shape)

    def with_leading(self, new: "Nodes") -> "Nodes":
        """The inverse of `leading`."""
        count = new.included.shape[-1]
        return new._replace(
            included=side_by_side([new.included, self.included[:, count:]]),
            coefficients=side_by_side([new.coefficients, self.coefficients[:, count:]]),
            scale_coefficients=self.scale_coefficients,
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


class Levelled(NamedTuple):
    """A node's noise and intercept, as `values` of one spread that the intercept does not affect.

    They are about a location plus σ times the residual, if the intercept is
    `origin + unit * location`. That is exact where the spread is the same in every row.
    """

    values: Array
    origin: Any = None
    unit: Any = None

    def location(self, intercept: Array) -> Array:
        return intercept if self.unit is None else (intercept - self.origin) / self.unit

    def intercept(self, location: Array) -> Array:
        return location if self.unit is None else self.origin + self.unit * location


class Likelihood(NamedTuple):
    """The cells `x` (nodes x rows) that nodes explain from a `design` (columns x rows).

    `counted` is zero for a cell that was set by intervention, and has one column if none was.
    The log spread is from the `scale_design`, or else it is `held_spread`, or else there is none.
    """

    design: Array
    x: Array
    counted: Array
    family: Sources
    scale_design: Array | None = None
    held_spread: Array | None = None

    @property
    def has_set_cells(self) -> bool:
        return self.counted.shape[-1] == self.x.shape[-1]

    @property
    def num_counted(self) -> Array:
        return self.counted.sum(-1) * (self.x.shape[-1] // self.counted.shape[-1])

    def of(self, targets: Array) -> "Likelihood":
        held = None if self.held_spread is None else self.held_spread[targets]
        return self._replace(x=self.x[targets], counted=self.counted[targets], held_spread=held)

    def holding_spread(self, nodes: Nodes) -> "Likelihood":
        """With the spread of `nodes`, whatever scale coefficients it is later given."""
        return self._replace(scale_design=None, held_spread=self.log_spread(nodes))

    def leading(self, count: int, nodes: Nodes) -> "Likelihood":
        """For `nodes.leading(count)`, with the later terms held where they are."""
        likelihood = self.holding_spread(nodes)
        if count == len(self.design):
            return likelihood
        held = nodes.coefficients[..., count:] @ self.design[count:]
        return likelihood._replace(design=self.design[:count], x=self.x - held)

    def log_spread(self, nodes: Nodes) -> Array | None:
        """The log of each cell's noise scale over its node's σ."""
        if self.scale_design is None:
            return self.held_spread
        return nodes.scale_coefficients @ self.scale_design

    def over_spread(self, values: Array, nodes: Nodes) -> Array:
        log_spread = self.log_spread(nodes)
        return values if log_spread is None else values * jnp.exp(-log_spread)

    def noise_scale(self, nodes: Nodes) -> Array:
        log_spread = self.log_spread(nodes)
        return nodes.scale if log_spread is None else nodes.scale * jnp.exp(log_spread)

    def log_noise_scale(self, nodes: Nodes) -> Array:
        log_scale, log_spread = nodes.log_scale[..., None], self.log_spread(nodes)
        return log_scale if log_spread is None else log_scale + log_spread

    def noise(self, nodes: Nodes) -> Array:
        """Each cell less its linear predictor."""
        return self.x - nodes.linear_predictor(self.design)

    def residual(self, nodes: Nodes) -> Array:
        """The noise in units of its scale."""
        return self.over_spread(self.noise(nodes), nodes) * (1 / nodes.scale)

    def levelled(self, values: Array, nodes: Nodes) -> Levelled:
        """Divide `values`, which are noise plus any constant, by the spread about their mean."""
        if (log_spread := self.log_spread(nodes)) is None:
            return Levelled(values)
        inverse = jnp.exp(-log_spread)
        # A node whose cells were all set still needs a unit.
        weight = (self.counted + 1e-6) * inverse
        total = row_sums(weight * inverse)
        origin = row_sums(weight * inverse * values) / total
        return Levelled((values - origin[..., None]) * inverse, origin, row_sums(weight) / total)

    def log_cells(self, nodes: Nodes) -> Array:
        """Each cell's log density, with its mixing variable integrated out."""
        unit = self.family.log_density(self.residual(nodes), nodes.shape[..., None])
        return self.counted * (unit - self.log_noise_scale(nodes))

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
        slope = inner_products(self.over_spread(cells, nodes), self.design) / nodes.scale
        return Score(slope + 0 * stretch[..., None], stretch, row_sums(cells**2))

    def scale_score(self, nodes: Nodes) -> Array:
        """The slope of each cell's log density in its log scale."""
        residual = self.residual(nodes)
        return self.counted * (self.family.score(residual, nodes.shape[..., None]) * residual - 1)

    def given_mixing(self, nodes: Nodes, mixing: Array) -> NormalCells:
        """The normal that each cell follows once its mixing variable υ is known."""
        mean, variance = self.family.moments(nodes.shape[..., None], mixing)
        deviation = self.noise(nodes) - self.noise_scale(nodes) * mean
        return NormalCells(deviation, self.counted / (self.noise_scale(nodes) ** 2 * variance))


def solve_in_steps(
    nodes: Nodes,
    terms: "Terms",
    residual: Array,
    is_set: Array,
    values: Array,
    discrete: Discrete | None = None,
    generator: Any = None,
) -> Array:
    """`solve` for a series, one row after another. The first rows of each run must be set."""

    def step(past: Array, row: Array) -> tuple[Array, Array]:
        own = terms.at_row(row).read({"past": past})
        noise, marks, held = (part[:, row, None] for part in (residual, is_set, values))
        key = None if generator is None else random.fold_in(generator, row)
        x = solve(nodes, own, noise, marks, held, discrete, key).T
        return jnp.vstack([x, past[:-1]]), x[0]

    start = jnp.zeros((terms.lags, terms.size), residual.dtype)
    return lax.scan(step, start, jnp.arange(residual.shape[1]))[1].T


def solve(
    nodes: Nodes,
    terms: "Terms",
    residual: Any,
    is_set: Any,
    values: Any,
    discrete: Discrete | None = None,
    generator: Any = None,
) -> Any:
    """The cells (variables x rows) that have these residuals, and `values` where `is_set`.

    Each pass settles one more generation, with none of the rounding of a pivoted solve. The
    `discrete` nodes are drawn with the `generator`, which is a JAX key or NumPy's.
    """
    xp, parents = namespace(nodes.coefficients, residual), terms.by_variable(nodes.included)

    def generation(number: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        (x, settled), design = carry, terms.design(carry[0])
        new = nodes.linear_predictor(design) + nodes.noise_scale(terms.scale_design(x)) * residual
        if discrete is not None:
            own = random.fold_in(generator, number) if xp is jnp else generator
            drawn = discrete.sample(own, discrete.predictors(nodes.coefficients, design))
            new = xp.where(discrete.columns.is_discrete[:, None], drawn, new)
        ready = ~(parents & ~settled).any(1)
        return xp.where((ready & ~settled)[:, None], xp.where(is_set, values, new), x), ready

    carry = xp.zeros_like(residual), xp.zeros(len(residual), bool)
    if xp is jnp:
        return lax.fori_loop(0, len(residual), generation, carry)[0]
    for number in range(len(residual)):
        if not carry[1].all():
            carry = generation(number, carry)
    return carry[0]
