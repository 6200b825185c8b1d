"""The DAG with non-Gaussian noise."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from slimjax._data.options import require_count
from slimjax.models._distributions import StructuralEquations, UniformOrder
from slimjax.models._knowledge import checked_knowledge, is_traced
from slimjax.models._prior import (
    Prior,
    edge_density_prior,
    hidden_density_prior,
    intercept_prior,
    signal_variance_prior,
)
from slimjax.models._problem import DagProblem, announce, checked_data
from slimjax.models._sites import (
    curved_links,
    hidden_causes,
    learned_sources,
    observe,
    site,
    source_cells,
    spike_and_slab,
)
from slimjax.models._sources import hidden_sources, named_sources


def dag(
    x: Any = None,
    *,
    order: Any = None,
    sources: str = "auto",
    num_latent: int = 0,
    nonlinear: bool = False,
    required: Any = None,
    forbidden: Any = None,
    tiers: Any = None,
    interventions: Any = None,
    prior: Prior | None = None,
    shape: tuple[int, int] | None = None,
    has_gaps: bool | None = None,
) -> Array:
    """A sparse DAG: `x = intercept + x @ weights + noise`.

    The site `"weights"` (B) is source x target, and zero where there is no edge.

    Parameters
    ----------
    x
        Standardised data, rows x variables, with NaN for a missing cell. None simulates it.
    order
        Column numbers, causes first. None makes the order a latent site with a uniform prior.
    sources
        The family of each variable's noise: `"auto"` (a learned shape), `"laplace"`, `"student_t"`
        or `"cauchy"`.
    num_latent
        The number of hidden causes, the site `"hidden"`. Each adds a last row to `"weights"`.
        They are from the noise's family, but Cauchy if that is Laplace.
    nonlinear
        Each link may be `"curved"`: a Gaussian process of its source, with the coefficients
        `"curves"`. An edge then exists where it has a weight, a curve or both.
    required, forbidden
        Boolean source x target arrays of the edges that must, and that cannot, exist.
    tiers
        Each variable's tier, or -1 for none. A lower tier comes earlier in the order.
    interventions
        A boolean array like `x`: true where a value was set from outside, not by its equation.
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
    fixed_order = _checked_order(order, size)
    knowledge = checked_knowledge(range(size), required, forbidden, tiers, order)
    if interventions is not None:
        interventions = jnp.asarray(interventions, bool)
        if interventions.shape != (num_rows, size):
            raise ValueError(
                f"interventions has shape {interventions.shape}; give that of x, {num_rows, size}."
            )
    require_count("num_latent", num_latent, 0)
    family = named_sources(sources, prior)
    problem = DagProblem(
        x,
        fixed_order,
        knowledge,
        interventions,
        prior,
        family,
        has_gaps,
        int(num_latent),
        bool(nonlinear),
    )
    announce(problem)

    order = fixed_order
    if order is None:
        order = site("order", UniformOrder(knowledge.before), position=size)
    density_axes = {} if prior.share_edge_density else {"column": size}
    density = site("density", edge_density_prior(prior), **density_axes)
    hidden_density = jnp.zeros(0)
    if num_latent:
        hidden_density = site("hidden_density", hidden_density_prior(prior), cause=num_latent)
    noise_variance = site("noise_variance", signal_variance_prior(prior), column=size)
    weights = spike_and_slab(
        "weights",
        problem.with_hidden(jnp.reshape(density, (-1, 1)), hidden_density[:, None]),
        problem.with_hidden(knowledge.optional(order), True),
        problem.with_hidden(knowledge.required, False),
        noise_variance,
        prior,
        prior.learn_slab,
        source=size + num_latent,
        target=size,
    )
    curves = curved_links(knowledge.possible(order), prior) if nonlinear else None
    intercept = site("intercept", intercept_prior(prior), column=size)
    outside = False if interventions is None else interventions
    family = learned_sources(family, prior)
    noise = source_cells(family, noise_variance, num_rows, "column")
    mean = intercept + noise.loc
    if num_latent:
        mean += hidden_causes(hidden_sources(family), num_rows, num_latent) @ weights[size:]

    if x is not None and has_gaps:
        # A missing cell's density comes from the equations below, so this site adds none.
        imputed = site("imputed", dist.Normal().mask(False), row=num_rows, column=size)
        x = jnp.where(jnp.isnan(x), imputed, x)
    return observe(StructuralEquations(weights[:size], curves, mean, noise.scale, outside), x)


def _checked_order(order: Any, size: int) -> Array | None:
    if order is None:
        return None
    if not is_traced(order) and not np.array_equal(np.sort(order), np.arange(size)):
        raise ValueError(
            f"order is {order}; give each column number from 0 to {size - 1} exactly once."
        )
    return jnp.asarray(order, int)
