"""Gaussian processes in time that is linear in the rows: the Matérn 5/2 as a state-space model.

The state is white noise passed through three equal first-order filters, and the process is the
last of them (Hartikainen and Särkkä, 2010, in another basis). It has unit variance, and each value
has a little white `JITTER` besides, so that tied times have a density.

Times enter as sorted `steps`: the gap from the time before, in length scales. The first is ignored.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

JITTER = 1e-4
_ORDER = 3
_FAR = 40.0
_SERIES_TERMS, _SERIES_LIMIT = 14, 2.5
_ROW, _COLUMN = np.indices((_ORDER, _ORDER))
_STATIONARY = np.vectorize(math.comb)(_ROW + _COLUMN, _ROW) / 2.0 ** (_ROW + _COLUMN) / (3 / 8)


def whiten(
    steps: Float[Array, " rows"], series: Float[Array, "series rows"]
) -> tuple[Float[Array, "series rows"], Float[Array, ""]]:
    """The standard normal noise behind each series, and the log determinant of the covariance."""
    errors, variance, _, _ = _filter(steps, series, jnp.full(len(steps), JITTER))
    return errors * lax.rsqrt(variance), jnp.log(variance).sum()


def log_density(steps: Float[Array, " rows"], values: Float[Array, " rows"]) -> Float[Array, ""]:
    noise, log_determinant = whiten(steps, values[None])
    return -((noise**2).sum() + log_determinant + len(values) * math.log(2 * math.pi)) / 2


def sample(key: PRNGKeyArray, steps: Float[Array, " rows"]) -> Float[Array, " rows"]:
    state_key, jitter_key = random.split(key)
    transition, noise = _dynamics(steps)
    shocks = (_cholesky(noise) * random.normal(state_key, (len(steps), 1, _ORDER))).sum(2)

    def advance(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        state = (inputs[0] * state).sum(1) + inputs[1]
        return state, state[-1]

    _, smooth = lax.scan(advance, jnp.zeros(_ORDER), (transition, shocks))
    return smooth + JITTER**0.5 * random.normal(jitter_key, steps.shape)


def log_evidence(
    steps: Float[Array, " rows"], values: Float[Array, " rows"], precision: Float[Array, " rows"]
) -> Float[Array, ""]:
    """The log evidence of noisy `values`, up to a term in `precision`, which may be zero."""
    noise = _noise(precision)
    errors, variance, _, _ = _filter(steps, values[None], noise)
    return (
        -jnp.where(precision > 0, errors[0] ** 2 / variance + jnp.log(variance / noise), 0).sum()
        / 2
    )


def smooth(
    steps: Float[Array, " rows"], values: Float[Array, " rows"], precision: Float[Array, " rows"]
) -> Float[Array, " rows"]:
    """The posterior mean given noisy `values`, by the Bryson-Frazier recursion: no inverse."""
    (errors,), variance, shared, transition = _filter(steps, values[None], _noise(precision))

    def retreat(later: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        error, variance, shared, transition = inputs
        weight = (error - shared @ later) / variance
        adjoint = later + weight * (jnp.arange(_ORDER) == _ORDER - 1)
        return (transition * adjoint[:, None]).sum(0), shared @ adjoint + JITTER * weight

    inputs = (errors, variance, shared, transition)
    return values - errors + lax.scan(retreat, jnp.zeros(_ORDER), inputs, reverse=True)[1]


def sample_given(
    key: PRNGKeyArray,
    steps: Float[Array, " rows"],
    values: Float[Array, " rows"],
    precision: Float[Array, " rows"],
) -> Float[Array, " rows"]:
    """Draw from the posterior, by the simulation smoother of Durbin and Koopman (2002)."""
    prior_key, noise_key = random.split(key)
    prior = sample(prior_key, steps)
    noise = random.normal(noise_key, steps.shape) * jnp.where(
        precision > 0, lax.rsqrt(precision), 0
    )
    return prior + smooth(steps, values + noise - prior, precision)


def interpolate(
    steps: Float[Array, " rows"], values: Float[Array, " rows"], known: Bool[Array, " rows"]
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """The mean and variance of each value that is not `known`, given those that are."""
    precision, last = jnp.where(known, jnp.inf, 0), jnp.arange(_ORDER) == _ORDER - 1
    _, variance, shared, transition = _filter(steps, values[None], _noise(precision))

    def retreat(later: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        variance, shared, transition = inputs
        carried = jnp.eye(_ORDER) - shared[:, None] / variance * last
        information = carried.T @ later @ carried + last[:, None] * last / variance
        return transition.T @ information @ transition, shared[-1] - shared @ later @ shared

    start = jnp.zeros((_ORDER, _ORDER))
    _, spread = lax.scan(retreat, start, (variance, shared, transition), reverse=True)
    return smooth(steps, values, precision), jnp.maximum(spread, 0) + JITTER


def state_space(
    steps: Float[Array, " rows"],
) -> tuple[Float[Array, "rows 4 4"], Float[Array, "rows 4 4"], Float[Array, " 4"]]:
    """Transitions and shocks of the state with the jitter at its end; and what reads a value."""
    transition, shock = (jnp.pad(own, ((0, 0), (0, 1), (0, 1))) for own in _dynamics(steps))
    return transition, shock.at[:, -1, -1].set(JITTER), jnp.zeros(_ORDER + 1).at[-2:].set(1)


def _noise(precision: Array) -> Array:
    return 1 / precision + JITTER


def _filter(steps: Array, series: Array, noise: Array) -> tuple[Array, Array, Array, Array]:
    """The Kalman filter: prediction errors, their variance and state covariance; transitions."""
    transition, shock = _dynamics(steps)

    def advance(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (mean, spread), (transition, shock, values, noise) = carry, inputs
        mean, spread = (
            _times(transition, mean),
            _times(transition, _times(transition, spread).T) + shock,
        )
        errors, shared = values - mean[-1], spread[-1]
        variance = shared[-1] + noise
        gain = shared[:, None] / variance
        spread = (spread + spread.T) / 2 - gain * shared
        return (mean + gain * errors, spread), (errors, variance, shared)

    start = (jnp.zeros((_ORDER, len(series))), jnp.zeros((_ORDER, _ORDER)))
    _, (errors, variance, shared) = lax.scan(advance, start, (transition, shock, series.T, noise))
    return errors.T, variance, shared, transition


def _times(left: Array, right: Array) -> Array:
    """A matrix product, written out so that it fuses."""
    return jnp.asarray(sum(left[:, inner, None] * right[inner] for inner in range(_ORDER)))


def _dynamics(steps: Array) -> tuple[Array, Array]:
    """Each step's transition, and the covariance of its shock."""
    decay = jnp.minimum(5**0.5 * steps, _FAR).at[0].set(_FAR)
    lags = jnp.stack([jnp.ones_like(decay), decay, decay**2 / 2], axis=1) * jnp.exp(-decay)[:, None]
    transition = lags[:, np.abs(_ROW - _COLUMN)] * (_ROW >= _COLUMN)
    return transition, _poisson_tails(2 * decay)[:, _ROW + _COLUMN] * _STATIONARY


def _poisson_tails(mean: Array) -> Array:
    """The probability of more than 0, 1, ... 4 events. Small ones are summed, not subtracted."""
    counts = np.arange(_SERIES_TERMS + 2)
    log_factorial = np.array([math.lgamma(count + 1) for count in counts])
    log_mean = jnp.log(jnp.maximum(mean, 1e-30))[:, None]
    masses = jnp.exp(counts * log_mean - mean[:, None] - log_factorial)
    above = (counts[:, None] > np.arange(2 * _ORDER - 1)).astype(float)
    return jnp.where(mean[:, None] < _SERIES_LIMIT, masses @ above, 1 - masses @ (1 - above))


def _cholesky(matrix: Array) -> Array:
    """The Cholesky factors of 3 x 3 matrices that may be singular to rounding error."""
    columns = []
    for place in range(_ORDER):
        pivot = matrix[:, place, place, None]
        column = matrix[:, place] * jnp.where(pivot > 1e-30, lax.rsqrt(pivot), 0)
        columns.append(column * (np.arange(_ORDER) >= place))
        matrix = matrix - column[:, :, None] * column[:, None]
    return jnp.stack(columns, axis=2)
