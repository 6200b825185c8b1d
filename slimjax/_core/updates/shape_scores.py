"""How well every shape of a family fits a residual of unknown place and scale, from one histogram.

The scores are approximate. In a chain they guide proposals and the start, and decide nothing.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int
from scipy.special import softmax

from slimjax._core.sources import Sources
from slimjax._numerics.arrays import namespace
from slimjax._numerics.binning import binned_counts, grid, sharpened
from slimjax._numerics.linalg import Root2x2

_LONGEST_STEP = 0.5


class ShapeFits(NamedTuple):
    """For each residual and shape: log prior plus log evidence, and the best place and scale.

    `uncertainty` is that of the location, in units of the scale, and of the log scale.
    """

    score: Float[Array, "columns *shapes"]
    location: Float[Array, "columns *shapes"]
    scale: Float[Array, "columns *shapes"]
    uncertainty: Root2x2

    def of(self, shape: Array) -> "ShapeFits":
        """The fit of one shape to each residual. `shape` is ... x columns."""
        leaves, tree = jax.tree.flatten(self)
        picked = jnp.stack(leaves)[:, np.arange(shape.shape[-1]), shape]
        return jax.tree.unflatten(tree, jnp.unstack(picked))


class _Tables(NamedTuple):
    """Each shape, moved to mean 0 and spread 1, on the binning grid.

    `terms` is points x quantities x shapes: the log density, the scores for location and log
    scale, and their information.
    """

    terms: np.ndarray
    expected_information: np.ndarray
    mean: np.ndarray
    spread: np.ndarray


def shape_evidence(
    residual: Float[Array, "columns rows"],
    counted: Float[Array, "#columns #rows"],
    sources: Sources,
) -> Float[Array, " columns"]:
    """The likelihood of the `counted` cells, averaged over shapes of the same mean and spread."""
    counts, _, spread = _histogram(residual, counted)
    scores = counts @ _tables(sources).terms[:, 0] + jnp.log(sources.shape_probabilities)
    return logsumexp(scores, axis=1) - counts.sum(1) * jnp.log(spread[:, 0])


def fit_shapes(
    residual: Float[Array, "columns rows"],
    counted: Float[Array, "#columns #rows"],
    sources: Sources,
) -> ShapeFits:
    """Match each shape's mean and spread to the cells', take a scoring step, and score it there."""
    log_shapes = jnp.log(sources.shape_probabilities)
    return _fitted(*_histogram(residual, counted), log_shapes, _tables(sources))


def fit_coarsened_shapes(
    residual: np.ndarray, power: float, sources: Sources, log_shapes: np.ndarray
) -> Any:
    """`fit_shapes` in NumPy, at a `power` of the likelihood. Residuals compare by its scores."""
    counts, mean, spread = _histogram(residual, np.asarray(power, residual.dtype))
    fits = _fitted(counts, mean, spread, log_shapes, _tables(sources))
    return fits._replace(score=fits.score - power * residual.shape[1] * np.log(spread))


def _fitted(counts: Any, mean: Any, spread: Any, log_shapes: Any, table: _Tables) -> Any:
    xp = namespace(counts)
    sums = (counts @ table.terms.reshape(counts.shape[1], -1)).reshape(len(counts), 6, -1)
    log_likelihood, shift_score, stretch_score, first, cross, second = sums.transpose(1, 0, 2)
    uncertainty = Root2x2.of_inverse(first + 1, cross, second + 1)
    shift, stretch = (
        xp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        for step in uncertainty.solve(shift_score, stretch_score)
    )
    score = log_likelihood + (shift * shift_score + stretch * stretch_score) / 2
    score += log_shapes + uncertainty.log_determinant
    scale = spread / table.spread
    location = mean + scale * (shift - table.mean)
    return ShapeFits(score, location, scale * xp.exp(stretch), uncertainty)


def expected_information(sources: Sources, shape: Int[Array, "*batch"]) -> Float[Array, "3 *batch"]:
    """One cell's Fisher information on the location, on both, and on the log scale."""
    return jnp.asarray(_tables(sources).expected_information)[:, shape]


def _histogram(residual: Any, counted: Any) -> tuple[Any, Any, Any]:
    """Counts of the standardised cells, and the mean and spread that standardised them."""
    xp = namespace(residual)
    counted = xp.broadcast_to(counted, residual.shape)
    size = counted.sum(1, keepdims=True)
    share = counted / xp.maximum(size, 1)
    mean = (share * residual).sum(1, keepdims=True)
    spread = xp.where(size > 1, xp.maximum(_spread(residual - mean, share), 1e-7), 1)
    return binned_counts((residual - mean) / spread, counted), mean, spread


def _spread(centred: Any, share: Any) -> Any:
    """A scale that even the Cauchy has."""
    return (share * centred.__array_namespace__().sqrt(abs(centred))).sum(-1, keepdims=True) ** 2


def _tables(sources: Sources) -> _Tables:
    return _tables_of_family(jax.tree.structure(sources))


@cache
def _tables_of_family(family: Any) -> _Tables:
    """In NumPy, so that the tables enter a sweep as constants."""
    # A family's traced numbers set its prior alone, so any will do.
    sources: Any = jax.tree.unflatten(family, [0.5] * family.num_leaves)
    fine, points = grid(2001), grid()
    shapes = np.arange(sources.num_shapes)[:, None]
    log_density = np.broadcast_to(sources.log_density(fine, shapes), (len(shapes), len(fine)))
    share = softmax(log_density + np.log(np.gradient(fine)), axis=1)
    mean = (share * fine).sum(1, keepdims=True)
    spread = _spread(fine - mean, share)
    unit = mean + spread * points
    log_density, shift = sources.log_density(unit, shapes), sources.score(unit, shapes)
    stretch = unit * shift - 1
    sums = [log_density + np.log(spread), shift, stretch]
    products = np.stack([shift**2, shift * stretch, stretch**2])
    mass = softmax(sums[0] + np.log(np.gradient(points)), axis=1)
    # Observed products alone miss a sharp edge that the cells fall short of, and expected
    # ones alone understate one that they overrun. Either way the step would be far too long.
    expected = (products * mass).sum(2)
    terms = np.stack([*map(sharpened, sums), *(products + expected[..., None]) / 2])
    terms = terms.transpose(2, 0, 1)
    return _Tables(
        *(part.astype(np.float32) for part in (terms, expected, mean[:, 0], spread[:, 0]))
    )
