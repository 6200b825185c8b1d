"""Propose one variable's whole mechanism, given its parents, and weigh it against the model.

The mixing variables and the slab variances are integrated out here. Those of the old mechanism
would reject any new one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import random
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from slimjax._core.prior import Prior, intercept_prior, signal_variance_prior
from slimjax._core.slab import Slab
from slimjax._core.sources import Sources
from slimjax._core.updates.shape_scores import expected_information, fit_shapes
from slimjax._numerics import lapack
from slimjax._numerics.linalg import Root2x2, inverse_root, row_sums
from slimjax._numerics.variates import categorical, log_student_t4, student_t4

_SCORING_STEPS = 2
# The shapes' scores come from a least-squares residual, so the proposal trusts them only partly.
_SHAPE_TEMPERING = 0.6
_RIDGE = 1e-5
# Until a residual is known, the prior of a curve is weighed against noise of this variance.
_TYPICAL_NOISE = 0.2


class Mechanism(NamedTuple):
    """One variable's equation, over a short list of candidate parents."""

    included: Bool[Array, "*batch candidates"]
    weights: Float[Array, "*batch candidates"]
    intercept: Float[Array, "*batch"]
    noise_variance: Float[Array, "*batch"]
    shape: Int[Array, "*batch"]


class Regression(NamedTuple):
    """A response and its candidates, centred on the rows that count, and their normal equations.

    If there are curves, `prior_precision` is that of their features, and zero for the rest.
    """

    candidates: Float[Array, "*batch candidates rows"]
    response: Float[Array, "*batch rows"]
    counted: Float[Array, "*batch rows"]
    centre: Float[Array, "*batch candidates"]
    gram: Float[Array, "*batch candidates candidates"]
    cross: Float[Array, "*batch candidates"]
    prior_precision: Float[Array, "*batch candidates"] | None


def regression(
    candidates: Float[Array, "candidates rows"],
    response: Float[Array, " rows"],
    counted: Float[Array, " rows"],
    prior_precision: Float[Array, " candidates"] | None,
) -> Regression:
    centre = candidates @ counted / jnp.maximum(counted.sum(), 1)
    centred = (candidates - centre[:, None]) * counted
    gram = centred @ centred.T
    ridge = 0 if prior_precision is None else _TYPICAL_NOISE * prior_precision
    gram += jnp.diag(_RIDGE * (1 + jnp.diagonal(gram)) + ridge)
    return Regression(centred, response, counted, centre, gram, centred @ response, prior_precision)


def parent_evidence(
    data: Regression, available: Bool[Array, " candidates"], slab: Slab, curves: np.ndarray
) -> Float[Array, " candidates"]:
    """A rough log Bayes factor for each candidate, with normal noise and all the others present.

    Each row of `curves` lists the features of one curve, which all get that of the whole.
    """
    root = inverse_root(data.gram, available)
    weights = root @ data.cross @ root
    residual = (data.response - weights @ data.candidates) * data.counted
    size = jnp.maximum(data.counted.sum(), 1)
    squares = (residual**2).sum() - residual.sum() ** 2 / size
    precision = 1 / jnp.where(available, (root**2).sum(0), 1)
    relative = weights * jnp.sqrt(size / jnp.maximum(squares, 1e-12))
    fit = size * jnp.log1p(relative**2 * precision / size) / 2
    evidence = fit + slab.log_density(relative, 1 / precision) + jnp.log(2 * jnp.pi / precision) / 2
    if data.prior_precision is None:
        return evidence
    ridge = _TYPICAL_NOISE * data.prior_precision

    def of_curve(columns: Array) -> Array:
        """The Savage-Dickey ratio."""
        own = inverse_root(root[:, columns].T @ root[:, columns], available[columns])
        narrowing = jnp.diagonal(own) ** 2 / ridge[columns]
        return ((own @ relative[columns]) ** 2 - jnp.log(narrowing)).sum() / 2

    whole = jnp.nan_to_num(jax.vmap(of_curve)(jnp.asarray(curves)), posinf=0, neginf=0)
    return evidence.at[curves].set(whole[:, None])


def weigh_mechanism(
    key: PRNGKeyArray,
    given: Mechanism,
    redraw: Bool[Array, ""],
    data: Regression,
    sources: Sources,
    slab: Slab,
    prior: Prior,
) -> tuple[Mechanism, Float[Array, ""]]:
    """Return `given`, or a new mechanism with its parents, and log target minus log proposal.

    The proposal depends on the parents alone. It picks a shape by the least-squares residual, takes
    Fisher scoring steps under that shape, and spreads Student-t noise about the result. The
    features of curves get normal noise: they are many, and their prior is normal.
    """
    shape_key, noise_key, curve_key = random.split(key, 3)
    included, counted = given.included, data.counted
    root = inverse_root(data.gram, included)
    weights = root @ data.cross @ root
    fits = fit_shapes((data.response - weights @ data.candidates)[None], counted[None], sources)
    log_shape_prior = jnp.log(sources.shape_probabilities)
    log_shares = jax.nn.log_softmax(
        _SHAPE_TEMPERING * fits.score[0] + (1 - _SHAPE_TEMPERING) * log_shape_prior
    )
    shape = jnp.where(redraw, categorical(shape_key, log_shares), given.shape)

    def standardise(weights: Array, place: Array) -> Array:
        """`place` is the intercept for centred candidates, and the log scale."""
        return (data.response - weights @ data.candidates - place[0]) * jnp.exp(-place[1])

    size = jnp.maximum(counted.sum(), 1)
    expected = size * expected_information(sources, shape)
    ridge = jnp.zeros_like(weights)
    if data.prior_precision is not None:
        ridge, noise = data.prior_precision, size * fits.scale[0, shape] ** 2 / expected[0]
        root = inverse_root(data.gram + jnp.diag(ridge * (noise - _TYPICAL_NOISE)), included)

    def score(_: Array, carry: tuple) -> tuple:
        weights, place = carry[:2]
        unit, scale = standardise(weights, place), jnp.exp(place[1])
        shift = sources.pull(unit, shape) * counted
        # The logarithm makes the step in scale exact for normal and Laplace noise, however far
        # the data's tails are from theirs.
        scores = shift.sum(), size * jnp.log(jnp.maximum((unit * shift).sum() / size, 0.5))
        observed = (shift**2).sum()
        cross = expected[1] * jnp.sqrt(observed / expected[0])
        uncertainty = Root2x2.of_inverse(observed + 1, cross, expected[2] + 1)
        place_root = jnp.array([[uncertainty.first, 0], uncertainty[1:]]) * jnp.array([scale, 1])
        gradient = data.candidates @ shift / scale - ridge * weights
        weights += root @ gradient @ root * size * place_root[0, 0] ** 2
        place += jnp.stack(uncertainty.solve(*scores)) * jnp.array([scale, 1])
        return weights, place, place_root

    place = jnp.stack([fits.location[0, shape], jnp.log(fits.scale[0, shape])])
    start = (weights, place, jnp.eye(2))
    num_steps = _SCORING_STEPS * (1 if data.prior_precision is None else 2)
    weights, place, place_root = jax.lax.fori_loop(0, num_steps, score, start)
    weight_root = root * (jnp.sqrt(size) * place_root[0, 0])

    free = jnp.append(included, jnp.ones(2, bool))
    spread = jax.scipy.linalg.block_diag(weight_root + jnp.diag(1.0 - included), place_root)
    mode = jnp.append(weights, place)
    old_place = [given.intercept + given.weights @ data.centre, jnp.log(given.noise_variance) / 2]
    old = jnp.append(given.weights, jnp.stack(old_place))
    is_normal = False if data.prior_precision is None else jnp.append(ridge > 0, jnp.zeros(2, bool))
    noise = jnp.where(
        is_normal, random.normal(curve_key, free.shape), student_t4(noise_key, free.shape)
    )
    value = jnp.where(redraw, mode + (noise * free) @ spread, old)
    noise = lapack.solve_triangular(spread, value - mode, transposed=True)
    log_noise = jnp.where(
        is_normal,
        dist.Normal(validate_args=False).log_prob(noise),
        log_student_t4(noise),
    )
    log_noise -= jnp.log(jnp.diagonal(spread))
    log_proposal = log_shares[shape] + jnp.where(free, log_noise, 0).sum()

    weights, place = jnp.where(included, value[:-2], 0), value[-2:]
    mechanism = Mechanism(
        included, weights, place[0] - weights @ data.centre, jnp.exp(2 * place[1]), shape
    )
    cells = sources.log_density(standardise(weights, place), shape)
    log_target = row_sums(counted * (cells - place[1]))
    straight = mechanism._replace(included=included & (ridge == 0))
    log_target += log_shape_prior[shape] + log_mechanism_prior(straight, slab, prior)
    features = (jnp.log(ridge / (2 * jnp.pi)) - ridge * weights**2) / 2
    log_target += jnp.where(included & (ridge > 0), features, 0).sum()
    return mechanism, log_target - log_proposal


def log_mechanism_prior(mechanism: Mechanism, slab: Slab, prior: Prior) -> Array:
    """As a density of the log scale, which the proposal draws."""
    variance = mechanism.noise_variance
    weights = slab.log_density(mechanism.weights / jnp.sqrt(variance)) - jnp.log(variance) / 2
    return (
        jnp.where(mechanism.included, weights, 0).sum()
        + intercept_prior(prior).log_prob(mechanism.intercept)
        + signal_variance_prior(prior).log_prob(variance)
        + jnp.log(2 * variance)
    )
