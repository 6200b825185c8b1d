"""What a model tells the kernel about itself: its data and settings, checked."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.primitives import apply_stack

from slimjax._core.prior import Prior
from slimjax._core.sources import Sources
from slimjax._dag.knowledge import Knowledge, is_traced
from slimjax._factor.time import TimeAxis

PROBLEM_MESSAGE = "slimjax_problem"
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DagProblem:
    """The arguments of `models.dag`. `x` is less its mean; `order` is None if sampled."""

    x: Array | None
    order: Array | None
    knowledge: Knowledge
    interventions: Array | None
    prior: Prior
    sources: Sources
    has_gaps: bool = field(metadata=_STATIC)
    num_latent: int = field(metadata=_STATIC)
    nonlinear: bool = field(metadata=_STATIC)

    def with_hidden(self, observed: Array | int, hidden: Array | bool | float) -> Array:
        """A source x target matrix, with a row added for each hidden cause."""
        size = len(self.knowledge.required)
        parts = (
            jnp.broadcast_to(observed, (size, size)),
            jnp.broadcast_to(hidden, (self.num_latent, size)),
        )
        return jnp.concatenate(parts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FactorProblem:
    """The arguments of `models.factor`. `x` is less its mean."""

    x: Array | None
    time: TimeAxis | None
    mask: Array
    prior: Prior
    num_factors: int = field(metadata=_STATIC)
    sources: Sources
    has_gaps: bool = field(metadata=_STATIC)
    is_masked: bool = field(metadata=_STATIC)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CoefficientProblem:
    """The arguments of `models.spike_and_slab`. `scale` has the coefficients' shape."""

    scale: Array
    prior: Prior


TableProblem = DagProblem | FactorProblem
Problem = TableProblem | CoefficientProblem


def announce(problem: Problem) -> None:
    """Pass the problem up NumPyro's handler stack. Handlers other than the kernel's ignore it."""
    apply_stack({"type": PROBLEM_MESSAGE, "value": problem})


def checked_data(
    x: Any, shape: tuple[int, int] | None, has_gaps: bool | None
) -> tuple[Any, tuple[int, int], bool]:
    """The data, still concrete if they were; their shape; and whether cells may be missing."""
    if x is None:
        if shape is None:
            raise ValueError("Give the data x, or shape=(rows, variables) to simulate it.")
        return None, shape, False
    if not is_traced(x):
        x = np.asarray(x, float)
        if np.isinf(x).any():
            raise ValueError("x holds an infinite value; use NaN for a missing cell.")
        if has_gaps is False and np.isnan(x).any():
            raise ValueError("x holds NaN although has_gaps=False; leave has_gaps out.")
        has_gaps = has_gaps or bool(np.isnan(x).any())
    if x.ndim != 2:
        raise ValueError(f"x has shape {x.shape}; give a 2-D array of rows x variables.")
    return x if is_traced(x) else x.astype(jnp.result_type(float)), x.shape, has_gaps is not False


def checked_mean(mean: Any, shape: tuple[int, int]) -> Array:
    """Rows x variables, or zero if there is none."""
    if mean is None:
        return jnp.zeros(())
    if not is_traced(mean) and not np.isfinite(mean).all():
        raise ValueError("mean holds a missing or infinite value; give a finite one for each cell.")
    try:
        return jnp.broadcast_to(jnp.asarray(mean, float), shape)
    except ValueError:
        raise ValueError(
            f"mean has shape {np.shape(mean)}; give one that broadcasts to that of x, {shape}."
        ) from None
