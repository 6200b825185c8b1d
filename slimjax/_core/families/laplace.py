"""The normal approximation of a discrete node's posterior, by Newton's method in NumPy or JAX."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from slimjax._core.families.family import FAR, PARAMETER_SCALE, Family
from slimjax._numerics import lapack
from slimjax._numerics.arrays import namespace

_LONGEST_STEP = 2.0
# In NumPy the search ends once a step gains fewer nats than this.
_LEAST_GAIN = 0.3
# The intercept and the cuts can stand in for each other, to within rounding error.
_RIDGE = 1e-5


class Mode(NamedTuple):
    """`values` are the coefficients, output by output, and then the family's parameters.

    `information` is the posterior's, and `gain` is what the last step added, by its quadratic.
    """

    values: Any
    information: Any
    gain: Any


class Regression(NamedTuple):
    """One column's `codes`, regressed on a `design` of ... x columns x rows, plus an `offset`.

    The cells count by their `weights`. Each column's coefficients are normal with its `precision`.
    """

    family: Family
    codes: Any
    weights: Any
    design: Any
    precision: Any
    width: int
    offset: Any = 0.0

    def split(self, values: Any) -> tuple[Any, Any]:
        """The coefficients, as ... x outputs x columns, and the parameters."""
        shape = (*values.shape[:-1], self.family.num_outputs(self.width), self.design.shape[-2])
        return values[..., : -self.width].reshape(shape), values[..., -self.width :]

    def arguments(self, values: Any) -> tuple[Any, Any]:
        """The family's predictor and parameters, in the design's precision."""
        coefficients, parameters = self.split(values.astype(self.design.dtype))
        return self.offset + coefficients @ self.design, parameters

    def log_likelihood(self, values: Any) -> Any:
        return (self.weights * self.family.log_prob(self.codes, *self.arguments(values))).sum(-1)

    def prior_precision(self, values: Any) -> Any:
        """Of each value; zero for a parameter that is not in use."""
        xp, (coefficients, parameters) = namespace(values), self.split(values)
        own = xp.broadcast_to(self.precision[..., None, :], coefficients.shape)
        in_use = abs(parameters) < FAR
        return xp.concatenate(
            [own.reshape(*values.shape[:-1], -1), in_use / PARAMETER_SCALE**2], -1
        )

    def start(self, unused: Any) -> Any:
        """The values with no effect of any column."""
        xp, batch = namespace(self.design), self.design.shape[:-2]
        parameters = self.family.start(self.codes, self.weights, unused)
        zeros = xp.zeros(self.family.num_outputs(self.width) * self.design.shape[-2])
        values = xp.concatenate([zeros, parameters])
        return xp.broadcast_to(values, (*batch, len(values)))

    def mode(self, values: Any, num_steps: int) -> Mode:
        if namespace(values, self.design) is jnp:
            first = Mode(values, jnp.zeros((*values.shape, values.shape[-1])), values[..., 0])
            return lax.fori_loop(0, num_steps, lambda _, mode: self._step(mode.values), first)
        mode = self._step(values)
        for _ in range(num_steps - 1):
            if mode.gain.max() < _LEAST_GAIN:
                break
            mode = self._step(mode.values)
        return mode

    def _step(self, values: Any) -> Mode:
        xp, precision = namespace(values), self.prior_precision(values)
        gradient, information = self.family.derivatives(
            self.codes, self.weights, self.design, *self.arguments(values)
        )
        gradient = (precision > 0) * (gradient - precision * values)
        diagonal = xp.where(precision > 0, precision, 1)[..., None] + _RIDGE * information
        information = information + np.eye(values.shape[-1], dtype=np.float32) * diagonal
        step = _solve(information, gradient)
        gain = (step * gradient).sum(-1) / 2
        values = values + step / xp.maximum(abs(step).max(-1, keepdims=True) / _LONGEST_STEP, 1)
        parameters = self.family.mended(values[..., -self.width :])
        return Mode(xp.concatenate([values[..., : -self.width], parameters], -1), information, gain)


def _solve(matrix: Any, vector: Any) -> Any:
    if namespace(matrix) is np:
        return np.linalg.solve(matrix, vector[..., None])[..., 0]
    lower = lapack.cholesky(matrix)
    return lapack.solve_triangular(lower, lapack.solve_triangular(lower, vector), transposed=True)
