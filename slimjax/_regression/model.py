"""The spike-and-slab prior by itself, for the coefficients of any regression."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.primitives import Messenger

from slimjax._core.declare import site
from slimjax._core.prior import Prior, edge_density_prior
from slimjax._core.problem import announce
from slimjax._core.sites import sparse_weights
from slimjax._input.options import require_count
from slimjax._numerics.arrays import is_traced
from slimjax._regression.problem import CoefficientProblem
from slimjax._regression.sweep import UPDATES


class _NamedAfter(Messenger):
    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample":
            is_main = msg["name"] == "coefficients"
            msg["name"] = self._name if is_main else f"{self._name}_{msg['name']}"


def spike_and_slab(
    name: str, shape: int | tuple[int, ...], *, scale: Any = 1.0, prior: Prior | None = None
) -> Array:
    """Coefficients that are each exactly zero, or from a slab. The share of zeros is learned.

    Use them in any differentiable likelihood, and sample with `SlimGibbs`.

    Parameters
    ----------
    name
        The coefficients' site. The indicators are `f"{name}_included"`.
    shape
        The number of coefficients, or their shape.
    scale
        The size of a typical coefficient that is not zero. It may be an array, or your own site.
    prior
        Its `edge_density`, `link_confidence` and their precisions, `slab_shape` and `slab_rate`.

    Returns
    -------
    The coefficients.
    """
    prior = Prior() if prior is None else prior
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    for size in sizes:
        require_count("shape", size, 1)
    if not is_traced(scale) and not np.all(np.isfinite(scale) & (np.asarray(scale) > 0)):
        raise ValueError(f"scale is {scale}; give finite numbers above 0.")
    scale = jnp.broadcast_to(jnp.asarray(scale, float), sizes)
    announce(CoefficientProblem(scale, prior), UPDATES)

    axes: dict[str, Any] = {f"dim_{number}": size for number, size in enumerate(sizes)}
    with _NamedAfter(name):
        density = site("density", edge_density_prior(prior))
        optional = jnp.ones(sizes, bool)
        return sparse_weights("coefficients", density, optional, ~optional, scale**2, prior, **axes)
