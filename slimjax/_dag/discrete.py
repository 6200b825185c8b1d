"""The equations of the discrete nodes: each one's family, given the linear predictor of its terms.

A discrete node has no noise of its own, so its σ is one and its shape is the first. Its children
see its value. A categorical node has `odds` for each level in place of its one set of coefficients,
which then only mark its edges.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from slimjax._core.families.columns import CATEGORICAL, FAMILIES, Columns
from slimjax._core.families.family import Family
from slimjax._core.problem import Sites
from slimjax._numerics.arrays import is_traced, namespace

ODDS_VARIANCE = 1.0
"""That of the normal prior on each of the `odds`."""


class Predictors(NamedTuple):
    """Nodes x rows; and nodes x levels x rows for categories, or None if no node has them."""

    mean: Any
    logits: Any

    def of(self, targets: Any) -> "Predictors":
        return Predictors(self.mean[targets], None if self.logits is None else self.logits[targets])

    def of_family(self, number: int) -> Any:
        return self.logits if number == CATEGORICAL else self.mean[..., None, :]


class Discrete(NamedTuple):
    """For every node: its family's `parameters`, and its `odds` as levels x leading columns.

    `in_table` holds the families of all the columns, even once some are taken.
    """

    columns: Columns
    parameters: Any
    odds: Any
    in_table: Any

    @classmethod
    def of(cls, z: Mapping[str, Any], columns: Columns | None = None) -> "Discrete | None":
        """From one draw of a fit, or from sites and their `columns`; None if none is discrete."""
        if (columns := columns or Columns.of(z)) is None:
            return None
        odds, is_categorical = z.get("odds"), columns.family == CATEGORICAL
        if odds is not None:
            place = (is_categorical.cumsum() - 1).clip(0)
            odds = namespace(odds, place).asarray(odds)[place] * is_categorical[:, None, None]
        return cls(columns, z["family_parameters"], odds, columns.family)

    def sites(self, is_categorical: np.ndarray) -> Sites:
        """The inverse of `of`."""
        odds = {} if self.odds is None else {"odds": self.odds[is_categorical]}
        return {"family_parameters": self.parameters} | odds

    def take(self, targets: Any) -> "Discrete":
        xp = namespace(targets)
        columns = Columns(*map(xp.asarray, self.columns)) if xp is jnp else self.columns
        odds = None if self.odds is None else self.odds[targets]
        return Discrete(columns.take(targets), self.parameters[targets], odds, self.in_table)

    def predictors(self, coefficients: Any, design: Any) -> Predictors:
        logits = None if self.odds is None else self.odds @ design[: self.odds.shape[-1]]
        return Predictors(coefficients @ design, logits)

    def log_cells(self, x: Any, predictors: Predictors) -> Any:
        """The log probability of each cell of nodes x rows, and zero for a continuous node."""
        codes = self.columns.codes(x)
        return self._each(lambda family, *own: family.log_prob(codes, *own), predictors)

    def below(self, x: np.ndarray, predictors: Predictors) -> np.ndarray:
        """The probability of a lower level than each cell's."""
        codes = self.columns.codes(x)
        return self._each(lambda family, *own: family.below(codes, *own), predictors)

    def sample(self, generator: Any, predictors: Predictors) -> Any:
        """Draw each cell, with a JAX key or a NumPy generator. A continuous node gets zero."""
        codes = self._each(lambda family, *own: family.sample(generator, *own), predictors)
        values = self.columns.values(codes)
        return namespace(values).where(self.columns.is_discrete[..., None], values, 0)

    def propose(self, key: Array, predictors: Predictors) -> tuple[Array, Array]:
        """Cells for importance sampling, and their log weights."""
        codes, log_weights = self._each(
            lambda family, *own: family.propose(key, *own), predictors, 2
        )
        return self.columns.values(codes), log_weights

    def log_prior(self, has_column: Array) -> Array:
        """For each node, given which columns of the design it includes."""
        total = self.columns.log_prior(self.parameters)
        if self.odds is None:
            return total
        in_use = odds_in_use(self.columns, has_column[..., : self.odds.shape[-1]])
        return total + jnp.where(in_use, odds_prior().log_prob(self.odds), 0).sum((-2, -1))

    def _each(
        self, function: Callable[[Family, Any, Any], Any], predictors: Predictors, *leading: int
    ) -> Any:
        """What `function` gives for each node's own family, as `leading` x nodes x rows."""
        xp = namespace(*predictors, self.parameters)
        result = xp.zeros((*leading, *predictors.mean.shape), predictors.mean.dtype)

        def with_family(number: int, result: Any) -> Any:
            values = function(FAMILIES[number], predictors.of_family(number), self.parameters)
            is_own = (self.columns.family == number)[..., None]
            return xp.where(is_own, values, result).astype(result.dtype)

        for number in FAMILIES:
            if number == CATEGORICAL and predictors.logits is None:
                continue
            if is_traced(self.in_table):
                occurs = (self.in_table == number).any()
                result = lax.cond(occurs, partial(with_family, number), lambda same: same, result)
            elif number in np.asarray(self.in_table):
                result = with_family(number, result)
        return result


def odds_prior() -> dist.Normal:
    return dist.Normal(0.0, ODDS_VARIANCE**0.5)


def odds_in_use(columns: Columns, has_column: Any) -> Any:
    """Nodes x levels x columns: those of a categorical node's own levels and included terms."""
    has_level = (columns.levels == columns.levels) & (columns.family == CATEGORICAL)[..., None]
    return has_level[..., None] & has_column[..., None, :]
