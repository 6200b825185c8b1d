"""The DAG with non-Gaussian noise."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from slimjax._core.declare import NotStored, observe, site
from slimjax._core.distributions import Flat, Shifted, StructuralEquations, UniformOrder
from slimjax._core.prior import (
    Prior,
    edge_density_prior,
    hidden_density_prior,
    intercept_prior,
    signal_variance_prior,
)
from slimjax._core.problem import DagProblem, announce, checked_data, checked_mean
from slimjax._core.rows import IntegratedRows, dag_row
from slimjax._core.sites import (
    curved_links,
    hidden_causes,
    hidden_shapes,
    learned_sources,
    source_cells,
    source_shapes,
    sparse_weights,
)
from slimjax._core.sources import hidden_sources, named_sources
from slimjax._dag.knowledge import checked_knowledge, is_traced
from slimjax._input.options import require_count


def dag(
    x: Any = None,
    *,
    mean: Any = None,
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
    mean
        Rows x variables, or anything that broadcasts to that: the DAG describes `x - mean`. It may
        depend on your own sites. A cell that was set from outside has none.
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
    outside = False if interventions is None else interventions
    shift = jnp.where(outside, 0, checked_mean(mean, (num_rows, size)))
    problem = DagProblem(
        None if x is None else x - shift,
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
    weights = sparse_weights(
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
    family = learned_sources(family, prior)
    source_shape = source_shapes(family, column=size)
    try:
        noise = source_cells(family, source_shape, noise_variance, num_rows, "column")
    except NotStored:
        draw = {
            "weights": weights,
            "intercept": intercept,
            "noise_variance": noise_variance,
            "source_shape": source_shape,
        }
        if curves is not None:
            draw["curves"] = curves
        if num_latent:
            draw["hidden_shape"] = hidden_shapes(hidden_sources(family), num_latent)
        return observe(IntegratedRows(dag_row, draw, x, shift, outside, family, has_gaps), x)

    level = intercept + noise.loc
    if num_latent:
        level += hidden_causes(hidden_sources(family), num_rows, num_latent) @ weights[size:]
    # A missing cell's density comes from the equations, so its own site adds none.
    imputed = site("imputed", Flat(), row=num_rows, column=size) if has_gaps else 0.0
    equations = StructuralEquations(weights[:size], curves, level, noise.scale, outside)
    x = observe(Shifted(equations, shift, imputed), x)
    return jnp.where(jnp.isnan(x), shift + imputed, x) if has_gaps else jnp.asarray(x)


def _checked_order(order: Any, size: int) -> Array | None:
    if order is None:
        return None
    if not is_traced(order) and not np.array_equal(np.sort(order), np.arange(size)):
        raise ValueError(
            f"order is {order}; give each column number from 0 to {size - 1} exactly once."
        )
    return jnp.asarray(order, int)
