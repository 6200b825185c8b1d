"""The linear DAG with non-Gaussian noise."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from slimjax.models._distributions import StructuralEquations, UniformPermutation
from slimjax.models._prior import (
    Prior,
    edge_density_prior,
    intercept_prior,
    signal_variance_prior,
)
from slimjax.models._problem import DagProblem, announce, checked_data, is_traced
from slimjax.models._sites import observe, site, source_cells, spike_and_slab
from slimjax.models._sources import named_sources


def dag(
    x: Any = None,
    *,
    order: Any = None,
    sources: str = "laplace",
    prior: Prior | None = None,
    shape: tuple[int, int] | None = None,
    has_gaps: bool | None = None,
) -> Array:
    """A sparse linear DAG: `x = intercept + x @ weights + noise`.

    The site `"weights"` (B) is source x target, and zero where there is no edge.

    Parameters
    ----------
    x
        Standardised data, rows x variables, with NaN for a missing cell. None simulates it.
    order
        Column numbers, causes first. None makes the order a latent site with a uniform prior.
    sources
        The family of each variable's noise: `"laplace"`, `"student_t"` or `"cauchy"`.
    prior
        The hyperparameters; by default `Prior()`.
    shape
        (rows, variables), needed when `x` is None.
    has_gaps
        Matters only when `x` is traced and cannot be inspected. False promises that no cell is
        missing, which saves time.

    Returns
    -------
    The data, with its missing cells filled in.
    """
    prior = Prior() if prior is None else prior
    x, (num_rows, size), has_gaps = checked_data(x, shape, has_gaps)
    problem = DagProblem(
        x, _checked_order(order, size), prior, named_sources(sources, prior), has_gaps
    )
    announce(problem)

    order = problem.order
    if order is None:
        order = site("order", UniformPermutation(size), position=size)
    density_axes = {} if prior.share_edge_density else {"source": size}
    density = site("density", edge_density_prior(prior), **density_axes)
    noise_variance = site("noise_variance", signal_variance_prior(prior), variable=size)
    weights = spike_and_slab(
        "weights",
        jnp.reshape(density, (-1, 1)),
        precedes(order),
        noise_variance,
        prior,
        source=size,
        target=size,
    )
    intercept = site("intercept", intercept_prior(prior), variable=size)
    noise = source_cells(problem.sources, noise_variance, num_rows, "variable")

    if x is not None and has_gaps:
        # A missing cell's density comes from the equations below, so this site adds none.
        imputed = site("imputed", dist.Normal().mask(False), row=num_rows, variable=size)
        x = jnp.where(jnp.isnan(x), imputed, x)
    return observe(StructuralEquations(weights, dist.Normal(intercept + noise.loc, noise.scale)), x)


def precedes(order: Array) -> Array:
    """Source x target: whether the source comes before the target in `order`."""
    position = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
    return position[:, None] < position


def _checked_order(order: Any, size: int) -> Array | None:
    if order is None:
        return None
    if not is_traced(order) and not np.array_equal(np.sort(order), np.arange(size)):
        raise ValueError(
            f"order is {order}; give each column number from 0 to {size - 1} exactly once."
        )
    return jnp.asarray(order, int)
