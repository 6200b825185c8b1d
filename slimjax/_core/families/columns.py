"""The kind of each column of a model, and the values that it can take."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, random
from jax.scipy.special import gammaln
from numpyro.distributions import constraints

from slimjax._core.families.categories import Categories
from slimjax._core.families.counts import Counts
from slimjax._core.families.family import FAR, PARAMETER_SCALE, Family
from slimjax._core.families.ordinal import Ordinal
from slimjax._input.messages import listed
from slimjax._numerics.arrays import is_traced, namespace

CONTINUOUS, ORDINAL, COUNT, CATEGORICAL = range(4)
"""The numbers of the families. They are part of the file format."""
FAMILIES: dict[int, Family] = {ORDINAL: Ordinal(), COUNT: Counts(), CATEGORICAL: Categories()}
FAMILY_OF_KIND = {
    "continuous": CONTINUOUS,
    "binary": ORDINAL,
    "ordinal": ORDINAL,
    "count": COUNT,
    "categorical": CATEGORICAL,
}


class Columns(NamedTuple):
    """Each column's `family`, by number, and its `levels`, as columns x width with NaN after them.

    A count's two levels are the values that stand for 0 and 1. A category's are 0, 1, 2 and so on.
    Values and codes are columns x rows, in NumPy or JAX.
    """

    family: Any
    levels: Any

    @classmethod
    def of(cls, draw: Mapping[str, Any]) -> "Columns | None":
        """Those of one draw of a fit, if any column is discrete."""
        return cls(draw["family"], draw["levels"]) if "family" in draw else None

    @classmethod
    def continuous(cls, size: int) -> "Columns":
        return cls(np.full(size, CONTINUOUS), np.full((size, 2), np.nan))

    @property
    def is_discrete(self) -> Any:
        return self.family != CONTINUOUS

    @property
    def is_categorical(self) -> Any:
        return self.family == CATEGORICAL

    @property
    def is_binary(self) -> Any:
        return (self.family == ORDINAL) & (self.num_levels == 2)

    @property
    def num_levels(self) -> Any:
        return (self.levels == self.levels).sum(-1)

    @property
    def unused(self) -> Any:
        """Columns x width: zero for a parameter that the family uses, and else its fixed value."""
        width = self.levels.shape[-1]
        return self.select(lambda family: family.unused(self.num_levels, width), FAR)

    def take(self, chosen: Any) -> "Columns":
        return Columns(self.family[chosen], self.levels[chosen])

    def select(self, function: Callable[[Family], Any], otherwise: Any) -> Any:
        """For each column, its own row of what `function` gives for its family."""
        for number, family in FAMILIES.items():
            if is_traced(self.family) or (np.asarray(self.family) == number).any():
                values = function(family)
                xp = namespace(values, self.family, otherwise)
                otherwise = xp.where((self.family == number)[..., None], values, otherwise)
        return otherwise

    def codes(self, x: Any) -> Any:
        """The code of each value's nearest level, as a float; zero in a continuous column."""
        xp, levels = namespace(x, *self), self.levels
        middles = (levels[..., 1:] + levels[..., :-1]) / 2
        counts = xp.round((x - levels[..., :1]) / (levels[..., 1:2] - levels[..., :1])).clip(0)
        ranks = (x[..., None, :] > middles[..., None]).sum(-2).astype(counts.dtype)
        return xp.where((self.family == COUNT)[..., None], counts, ranks)

    def values(self, codes: Any) -> Any:
        """The inverse of `codes`."""
        xp, levels = namespace(codes, *self), self.levels
        counts = levels[..., :1] + codes * (levels[..., 1:2] - levels[..., :1])
        place = xp.clip(codes, 0, levels.shape[-1] - 1).astype(int)
        found = xp.take_along_axis(levels, place, -1)
        return xp.where((self.family == COUNT)[..., None], counts, found)

    def log_prior(self, parameters: Any) -> Array:
        """For each column: independent normals, of which an ordinal one's are in rising order."""
        unused, is_ordinal = self.unused, self.family == ORDINAL
        normal = dist.Normal(0, PARAMETER_SCALE).log_prob(parameters)
        cells = jnp.where(unused == 0, normal, jnp.where(parameters == unused, 0, -jnp.inf))
        rises = (jnp.diff(parameters) >= 0).all(-1)
        log_orders = jnp.where(rises, gammaln(jnp.maximum(self.num_levels, 1)), -jnp.inf)
        return cells.sum(-1) + jnp.where(is_ordinal, log_orders, 0)


class FamilyParameters(dist.Distribution):
    """The prior of the families' own parameters, as columns x width."""

    support = constraints.independent(constraints.real, 2)
    pytree_data_fields = ("columns",)

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        super().__init__(event_shape=columns.levels.shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        normal, unused = random.normal(key, sample_shape + self.event_shape), self.columns.unused
        values = jnp.where(unused == 0, PARAMETER_SCALE * normal, unused)
        return jnp.where((self.columns.family == ORDINAL)[:, None], jnp.sort(values), values)

    def log_prob(self, value: Any) -> Array:
        return self.columns.log_prior(value).sum(-1)


def checked_columns(kinds: Sequence[str] | None, levels: Any, x: Any, size: int) -> Columns | None:
    """Check a model's `kinds` and `levels`. None if every column is continuous."""
    if kinds is None:
        if levels is not None:
            raise ValueError("levels is given without kinds; give the kinds too, or neither.")
        return None
    if isinstance(kinds, str) or len(kinds) != size or not set(kinds) <= set(FAMILY_OF_KIND):
        raise ValueError(
            f"kinds is {kinds!r}; give one of {listed(FAMILY_OF_KIND)} for each of {size} columns."
        )
    family = np.array([FAMILY_OF_KIND[kind] for kind in kinds])
    if not family.any():
        return None
    if levels is None:
        if x is None or is_traced(x):
            raise ValueError("x is absent or traced, so its levels cannot be read; give levels.")
        levels = padded([_levels_in(*own) for own in zip(family, x.T, strict=True)])
    if np.ndim(levels) != 2 or len(levels) != size or np.shape(levels)[1] < 2:
        raise ValueError(
            f"levels has shape {np.shape(levels)}; give a row of two or more for each of {size} "
            "columns, with NaN after a column's last level."
        )
    if is_traced(levels):
        return Columns(family, jnp.asarray(levels, float))
    levels = np.where(family[:, None] == CONTINUOUS, np.nan, levels)
    columns = Columns(family, levels.astype(jnp.result_type(float)))
    _require_valid(columns, None if is_traced(x) else x)
    return columns


def padded(levels: Sequence[Any]) -> np.ndarray:
    """Columns x width, from each column's own list of levels."""
    width = max(2, *map(len, levels))
    return np.array([[*own, *[np.nan] * (width - len(own))] for own in levels], float)


def _levels_in(family: int, column: np.ndarray) -> Any:
    if family in (CONTINUOUS, COUNT):
        return [0, 1] if family == COUNT else []
    return np.unique(column[~np.isnan(column)])


def _require_valid(columns: Columns, x: np.ndarray | None) -> None:
    for number in np.flatnonzero(columns.is_discrete):
        own = columns.take(number)
        levels = own.levels[: own.num_levels]
        if len(levels) < 2 or not (np.diff(levels) > 0).all():
            raise ValueError(f"Column {number} has the levels {levels}; give two or more, rising.")
        if own.family == CATEGORICAL and (levels != np.arange(len(levels))).any():
            raise ValueError(f"Column {number} is categorical; code its levels as 0, 1, 2, ...")
        known = np.zeros(0) if x is None else x[~np.isnan(x[:, number]), number]
        error = abs(own.values(own.codes(known)) - known)
        if (error > 0.01 * np.diff(levels).min() + 1e-5 * abs(known)).any():
            raise ValueError(
                f"Column {number} holds {known[error.argmax()]:g}, which its kind and levels do "
                "not allow. Correct the cell, or change kinds or levels."
            )
