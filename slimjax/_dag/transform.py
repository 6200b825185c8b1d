"""A monotone transform of each column: a shifted logarithm whose shift is learned.

Over a column's range, with t running from 0 to 1, it is log(1 + (exp(β) - 1) t). The bend β is the
log ratio of the slopes at the two ends: zero is a straight line, a positive bend pulls in a long
upper tail, and a negative one a long lower tail. Past the ends it goes on straight, so it maps all
numbers to all numbers. Two inner knots go to -1 and 1, which keeps its scale apart from its bend.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from slimjax._numerics.arrays import is_traced, namespace

KNOT_PERCENTILES = (0, 16, 84, 100)
"""The knots that suit a column. A normal one then stays about standard normal."""
_LEAST_BEND = 1e-4
# The ratio of the slopes must stay well within single precision.
_MOST_BEND = 50


class Transforms(NamedTuple):
    """`knots` is 4 x columns, and `bend` has an entry for each. NaN knots leave a column as it is.

    Values are columns x rows, in NumPy or JAX. Further axes may lead in `bend` and the values.
    """

    knots: Any
    bend: Any

    @classmethod
    def of(cls, draw: Mapping[str, Any]) -> "Transforms | None":
        """Those of one draw of a fit, if it has any."""
        return cls(draw["knots"], draw["bend"]) if "bend" in draw else None

    @property
    def is_used(self) -> Any:
        return self.knots[0] == self.knots[0]

    def columns(self, chosen: Any) -> "Transforms":
        return Transforms(self.knots[:, chosen], self.bend[..., chosen])

    def without(self, columns: np.ndarray) -> "Transforms":
        """With these columns left as they are."""
        xp = namespace(*self)
        return Transforms(xp.where(columns, np.nan, self.knots), xp.where(columns, 0, self.bend))

    def forward(self, x: Any) -> Any:
        """From a column's own values to those that its equation describes."""
        curve = _Curve.of(self, x)
        z = (curve.height(curve.distance(x)) - curve.middle) / curve.half
        return namespace(z).where(self.is_used[:, None], z, x)

    def inverse(self, z: Any) -> Any:
        curve, xp = _Curve.of(self, z), namespace(z, *self)
        height = curve.middle + curve.half * z
        inside = xp.clip(height, 0, xp.log1p(curve.rate))
        distance = (xp.expm1(inside) + (height - inside) * xp.exp(inside)) / curve.rate
        return xp.where(self.is_used[:, None], curve.start + curve.length * distance, z)

    def inverse_slope(self, z: Any) -> Any:
        """The derivative of `inverse`."""
        curve, xp = _Curve.of(self, z), namespace(z, *self)
        inside = xp.clip(curve.middle + curve.half * z, 0, xp.log1p(curve.rate))
        slope = xp.exp(inside) * (curve.length * curve.half / curve.rate)
        return xp.where(self.is_used[:, None], slope, 1)

    def log_slope(self, x: Any) -> Any:
        """The log Jacobian of `forward`, for each cell."""
        curve, xp = _Curve.of(self, x), namespace(x, *self)
        steepest = xp.log(curve.rate / (curve.length * curve.half))
        log_slope = steepest - xp.log1p(curve.rate * xp.clip(curve.distance(x), 0, 1))
        return xp.where(self.is_used[:, None], log_slope, 0)


def checked_transforms(knots: Any, bend: Any, size: int) -> Transforms | None:
    """Check the arguments of `models.dag`. In the result, a bend that is to be learned is NaN."""
    if knots is None:
        if bend is not None:
            raise ValueError("bend is given without transform; give the knots too, or neither.")
        return None
    remedy = f"np.nanpercentile(x, {list(KNOT_PERCENTILES)}, axis=0)"
    if np.shape(knots) != (4, size):
        raise ValueError(
            f"transform has shape {np.shape(knots)}; give 4 x {size} knots, such as {remedy}."
        )
    bend = np.full(size, np.nan) if bend is None else bend
    if np.shape(bend) != (size,):
        raise ValueError(f"bend has shape {np.shape(bend)}; give one for each of {size} columns.")
    if not is_traced(*jax.tree.leaves(knots)):
        values = np.asarray(knots, float)
        rises = (values[1:] >= values[:-1]).all(0) & (values[2] > values[1])
        is_valid = (rises & np.isfinite(values).all(0)) | np.isnan(values).all(0)
        if not is_valid.all():
            column = is_valid.argmin()
            raise ValueError(
                f"transform has the knots {values[:, column].tolist()} for column {column}. Give "
                "four finite numbers in rising order, of which the middle two differ; or four NaN "
                "to leave the column as it is."
            )
    if not is_traced(*jax.tree.leaves(bend)) and (abs(np.asarray(bend, float)) > _MOST_BEND).any():
        raise ValueError(
            f"bend is {bend}; give numbers between -{_MOST_BEND} and {_MOST_BEND}, or NaN for one "
            "that is to be learned."
        )
    given = Transforms(jnp.asarray(knots, float), jnp.asarray(bend, float))
    return given._replace(bend=jnp.where(given.is_used, given.bend, 0))


class _Curve(NamedTuple):
    """The logarithm, measured from its steep end, where single precision needs every digit."""

    start: Any
    length: Any
    rate: Any
    middle: Any = 0.0
    half: Any = 1.0

    @classmethod
    def of(cls, transforms: Transforms, values: Any) -> "_Curve":
        xp, bend = namespace(values, *transforms), transforms.bend[..., None]
        knots = xp.where(
            transforms.is_used,
            transforms.knots,
            xp.arange(4, dtype=transforms.knots.dtype)[:, None],
        )
        lowest, low, high, highest = knots[..., None]
        curve = cls(
            xp.where(bend < 0, highest, lowest),
            xp.where(bend < 0, lowest - highest, highest - lowest),
            xp.expm1(xp.maximum(abs(bend), _LEAST_BEND)),
        )
        first, second = curve.height(curve.distance(low)), curve.height(curve.distance(high))
        return curve._replace(middle=(first + second) / 2, half=(second - first) / 2)

    def distance(self, x: Any) -> Any:
        return (x - self.start) / self.length

    def height(self, distance: Any) -> Any:
        xp = namespace(distance, self.rate)
        inside = xp.clip(distance, 0, 1)
        beyond = (distance - inside) * self.rate / (1 + self.rate * inside)
        return xp.log1p(self.rate * inside) + beyond
