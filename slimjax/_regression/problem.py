"""The checked arguments of `models.spike_and_slab`."""

from typing import NamedTuple

from jax import Array

from slimjax._core.prior import Prior


class CoefficientProblem(NamedTuple):
    """What is fixed in a chain. `scale` has the coefficients' shape."""

    scale: Array
    prior: Prior
