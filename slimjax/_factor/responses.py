"""The responses of a factor model whose columns are discrete or censored.

A response is what one row of the loadings predicts. A column has one, unless it is categorical.
Then each level but the last has a binary response, its contrast: that level against the later ones,
missing in the rows of an earlier one. This is stick-breaking, so the levels' shares sum to one.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax, random
from jax.scipy.stats import norm
from numpyro.distributions import constraints

from slimjax._core.families.columns import CATEGORICAL, COUNT, ORDINAL, Columns
from slimjax._core.families.counts import Counts
from slimjax._core.families.family import FAR
from slimjax._core.families.limits import cell_bounds, censored, is_censored
from slimjax._core.families.ordinal import Ordinal, log_normal_mass
from slimjax._numerics.arrays import is_traced, namespace


class Responses(NamedTuple):
    """Each response's family and levels, its `limits`, and the `column` that it belongs to.

    `level` is the one that a contrast stands for, and -1 for any other response. Cells and
    predictors are responses x rows, and a discrete cell holds its code.
    """

    columns: Columns
    limits: Any
    column: Any
    level: Any

    @classmethod
    def of(cls, columns: Columns | None, limits: Any, widths: Any, count: int) -> "Responses":
        """From the columns, which have `widths` responses each and `count` in all."""
        xp = namespace(widths)
        if columns is None:
            columns = Columns(np.zeros(count, int), np.full((count, 2), np.nan))
        ends = xp.cumsum(widths)
        column = xp.searchsorted(ends, np.arange(count), side="right")
        family, levels = columns.take(column)
        is_contrast = family == CATEGORICAL
        binary = np.append([0, 1], np.full(levels.shape[1] - 2, np.nan)).astype(levels.dtype)
        return cls(
            Columns(
                xp.where(is_contrast, ORDINAL, family),
                namespace(levels).where(is_contrast[:, None], binary, levels),
            ),
            None if limits is None else limits[:, column],
            column,
            xp.where(is_contrast, np.arange(count) - (ends - widths)[column], -1),
        )

    @classmethod
    def of_draw(cls, draw: Mapping[str, Any]) -> "Responses | None":
        """Those of one draw of a fit. None if every column is continuous and has no limit."""
        columns, count = Columns.of(draw), len(draw["intercept"])
        if columns is None and "limits" not in draw:
            return None
        widths = np.ones(count, int) if columns is None else response_counts(*_kinds_of(columns))
        return cls.of(columns, draw.get("limits"), widths, count)

    @property
    def is_ordinal(self) -> Any:
        return self.columns.family == ORDINAL

    @property
    def is_count(self) -> Any:
        return self.columns.family == COUNT

    def cells(self, x: Any) -> Any:
        """From columns x rows of values. A missing cell stays NaN."""
        xp, level = namespace(x, *self.columns), self.level[:, None]
        values = xp.asarray(x)[self.column]
        contrasts = xp.where(values < level - 0.5, np.nan, values < level + 0.5)
        cells = xp.where(self.columns.is_discrete[:, None], self.columns.codes(values), values)
        return xp.where(xp.isnan(values), np.nan, xp.where(level < 0, cells, contrasts))

    def values(self, cells: Array, size: int) -> Array:
        """The inverse of `cells`, for `size` columns and cells of which none is missing."""
        level = self.level[:, None]
        values = jnp.where(self.columns.is_discrete[:, None], self.columns.values(cells), cells)
        # A category is the first level whose contrast is one, or else the last level.
        last = jnp.zeros(size, int).at[self.column].add(1)[self.column, None]
        values = jnp.where(level < 0, values, jnp.where(cells > 0, level, last))
        return jnp.full((size, cells.shape[1]), jnp.inf).at[self.column].min(values)

    def by_column(self, means: Array, values: Array) -> Array:
        """Each column's row of the responses' `means`. A category has none, and keeps `values`."""
        first = jnp.searchsorted(self.column, jnp.arange(len(values)))
        return jnp.where(jnp.asarray(self.level)[first, None] >= 0, values, means[first])

    def is_interval(self, cells: Any) -> Any:
        """Whether a cell says only that a normal value lies between its `bounds`."""
        is_past = False if self.limits is None else is_censored(cells.T, self.limits).T
        return (self.is_ordinal[:, None] | is_past) & (cells == cells)

    def bounds(self, cells: Array, parameters: Array | None) -> tuple[Array, Array]:
        least, most = jnp.full_like(cells, -FAR), jnp.full_like(cells, FAR)
        if self.limits is not None:
            least, most = cell_bounds(cells.T, self.limits).mT
        if parameters is None:
            return least, most
        low, high = Ordinal().bounds(jnp.nan_to_num(cells), parameters)
        is_ordinal = self.is_ordinal[:, None]
        return jnp.where(is_ordinal, low, least), jnp.where(is_ordinal, high, most)

    def log_prob(
        self, cells: Array, predictor: Array, variance: Array, parameters: Array | None
    ) -> Array:
        """The log density or probability of each cell, and zero for a missing one."""
        known, scale = jnp.nan_to_num(cells), jnp.sqrt(variance)[:, None]
        low, high = ((bound - predictor) / scale for bound in self.bounds(cells, parameters))
        normal = dist.Normal(predictor, scale, validate_args=False).log_prob(known)
        terms = jnp.where(self.is_interval(cells), log_normal_mass(low, high), normal)
        terms = self._for_counts(
            lambda: Counts().log_prob(known.clip(0), predictor[:, None], parameters), terms
        )
        return jnp.where(jnp.isnan(cells), 0, terms)

    def sample(
        self, key: Array, predictor: Array, variance: Array, parameters: Array | None
    ) -> Array:
        """Draw cells. A value past a limit becomes that limit."""
        noise_key, ordinal_key, count_key = random.split(key, 3)
        cells = predictor + jnp.sqrt(variance)[:, None] * random.normal(noise_key, predictor.shape)
        if self.limits is not None:
            cells = censored(cells.T, self.limits).T
        if parameters is None:
            return cells
        codes = Ordinal().sample(ordinal_key, predictor[:, None], parameters)
        cells = jnp.where(self.is_ordinal[:, None], codes, cells)
        own = jnp.where(self.is_count[:, None], parameters, 0)
        return self._for_counts(lambda: Counts().sample(count_key, predictor[:, None], own), cells)

    def expected(self, predictor: Array, variance: Array, parameters: Array | None) -> Array:
        """The mean of each response's value, as it is recorded. A contrast's is its probability."""
        mean, scale = predictor, jnp.sqrt(variance)[:, None]
        if self.limits is not None:
            # A limit moves the mean by what lies past it.
            for limit, side in zip(self.limits[..., None], (1, -1), strict=True):
                past = side * (limit - predictor) / scale
                mean += side * scale * jnp.nan_to_num(past * norm.cdf(past) + norm.pdf(past))
        if parameters is None:
            return mean
        levels = self.columns.levels
        above = norm.cdf(predictor[:, None] - parameters[:, :-1, None])
        ordinal = levels[:, :1] + (jnp.nan_to_num(jnp.diff(levels))[..., None] * above).sum(1)
        counts = self.columns.values(jnp.exp(Counts().log_mean(predictor[:, None], parameters)))
        mean = jnp.where(self.is_count[:, None], counts, mean)
        return jnp.where(self.is_ordinal[:, None], ordinal, mean)

    def _for_counts(self, function: Callable[[], Array], otherwise: Array) -> Array:
        """The function's rows for the counts. It is dear, so it runs only if there are some."""

        def mixed() -> Array:
            return jnp.where(self.is_count[:, None], function(), otherwise)

        if is_traced(self.columns.family):
            return lax.cond(self.is_count.any(), mixed, lambda: otherwise)
        return mixed() if np.asarray(self.columns.family == COUNT).any() else otherwise


def response_counts(is_categorical: Any, num_levels: Any) -> Any:
    """How many responses each column has."""
    return namespace(is_categorical, num_levels).where(is_categorical, num_levels - 1, 1)


def _kinds_of(columns: Columns) -> tuple[Any, Any]:
    return columns.family == CATEGORICAL, columns.num_levels


class ResponseRows(dist.Distribution):
    """Rows of `size` columns, given the predictors of their responses. NaN cells do not count."""

    support = constraints.real_vector
    pytree_data_fields = ("responses", "predictor", "noise_variance", "parameters")

    def __init__(
        self,
        responses: Responses,
        predictor: Array,
        noise_variance: Array,
        parameters: Array | None,
        size: int,
    ) -> None:
        self.responses, self.predictor = responses, predictor
        self.noise_variance, self.parameters = noise_variance, parameters
        super().__init__(predictor.shape[1:], (size,))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        predictor = jnp.tile(self.predictor, int(np.prod(sample_shape)))
        cells = self.responses.sample(key, predictor, self.noise_variance, self.parameters)
        return self.responses.values(cells, *self.event_shape).T.reshape(self.shape(sample_shape))

    def log_prob(self, value: Any) -> Array:
        def of_table(x: Array) -> Array:
            given = self.predictor, self.noise_variance, self.parameters
            return self.responses.log_prob(self.responses.cells(x.T), *given).sum(0)

        return jnp.vectorize(of_table, signature="(n,d)->(n)")(value)
