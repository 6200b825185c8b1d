"""The state-space form against the exact Gaussian process, with its dense covariance."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy import stats

from slimjax import models
from slimjax._factor.moves import series
from slimjax._numerics import matern

TIMES = np.array([0, 0.01, 0.3, 0.3, 0.9, 1.0, 2.5, 2.6, 60, 60.5])
PRECISION = np.array([4, 0, 100, 30, 0, 1, 9, 0, 0.2, 50])
VALUES = np.sin(TIMES) + 0.1 * np.cos(7 * np.arange(10))
SEEN = PRECISION > 0
lengths = pytest.mark.parametrize("length", [0.1, 1.5, 300.0])


def covariance(times, length):
    distance = 5**0.5 * np.abs(times[:, None] - times) / length
    smooth = (1 + distance + distance**2 / 3) * np.exp(-distance)
    return smooth + matern.JITTER * np.eye(len(times))


def steps(length):
    return jnp.asarray(np.diff(TIMES, prepend=0) / length)


def exact_posterior(length, noise):
    prior = covariance(TIMES, length)
    gain = prior[:, SEEN] @ np.linalg.inv(prior[np.ix_(SEEN, SEEN)] + np.diag(noise))
    return gain @ VALUES[SEEN], prior - gain @ prior[SEEN]


def test_evidence_differs_from_the_exact_one_by_a_constant():
    def gap(length):
        total = covariance(TIMES[SEEN], length) + np.diag(1 / PRECISION[SEEN])
        found = jax.jit(matern.log_evidence)(steps(length), *map(jnp.asarray, (VALUES, PRECISION)))
        return found - stats.multivariate_normal(cov=total).logpdf(VALUES[SEEN])

    np.testing.assert_allclose([gap(0.1), gap(300)], gap(1.5), atol=2e-3)


@jax.jit
def prior_and_posterior_draws(steps):
    data, keys = tuple(map(jnp.asarray, (VALUES, PRECISION))), oracle.keys(30_000)
    return jax.vmap(lambda k: (matern.sample(k, steps), matern.sample_given(k, steps, *data)))(keys)


@lengths
def test_prior_and_posterior_draws(length):
    prior, posterior = (np.asarray(d, float) for d in prior_and_posterior_draws(steps(length)))
    oracle.assert_normal(prior, np.zeros(10), covariance(TIMES, length))
    oracle.assert_normal(posterior, *exact_posterior(length, 1 / PRECISION[SEEN]))


@lengths
def test_interpolation(length):
    mean, spread = exact_posterior(length, np.zeros(SEEN.sum()))
    found = jax.jit(matern.interpolate)(steps(length), jnp.asarray(VALUES), jnp.asarray(SEEN))
    np.testing.assert_allclose(found[0][~SEEN], mean[~SEEN], atol=2e-3)
    np.testing.assert_allclose(found[1][~SEEN], np.diag(spread)[~SEEN], rtol=0.02)


@pytest.mark.long
def test_the_models_density_for_unsorted_and_tied_times():
    times = np.array([3, 0, 0.4, 5.5, 0.4, 1])
    options = {"num_factors": 2, "sources": "student_t", "time": times + 1e9, "prior": oracle.PRIOR}
    case = oracle.Case(partial(models.factor, **options), (6, 3))
    z = jax.tree.map(np.asarray, case.z)

    def exact(roughness):
        scales, lengths = z["factor_variance"] * z["path_mixing"], (2 * roughness) ** -0.5
        return stats.gamma(2.4, scale=1 / z["smoothness"]).logpdf(roughness).sum() + sum(
            stats.multivariate_normal(cov=scale * covariance(times, length)).logpdf(path)
            for scale, length, path in zip(scales, lengths, z["factors"].T, strict=True)
        )

    other = z["roughness"] * np.array([3, 0.5])
    found = case.log_joint({"roughness": other}) - case.log_joint({})
    assert found == pytest.approx(exact(other) - exact(z["roughness"]), abs=0.01)


def check_roughness():
    """With one factor, the step starts from its roughness and variance: the path plays no part."""
    times = np.random.default_rng(0).uniform(0, 6, 30)
    model = partial(models.factor, num_factors=1, time=times, prior=oracle.PRIOR)
    case = oracle.Case(model, (30, 5), gaps=((0, 0), (4, 2)))
    z, seen = jax.tree.map(np.asarray, case.z), ~np.isnan(case.x).ravel()
    deviation = np.sqrt(np.tile(z["noise_variance"], 30))[seen]
    cells = (case.x - z["intercept"]).ravel()[seen] / deviation
    values, log_length = oracle.log_grid(-6, 3, 100)
    variances, log_width = oracle.log_grid(-4, 5, 100)

    def log_likelihoods(roughness):
        shared = np.kron(
            covariance(times, (2 * roughness) ** -0.5), z["loadings"] @ z["loadings"].T
        )
        signal, axes = np.linalg.eigh(shared[np.ix_(seen, seen)] / np.outer(deviation, deviation))
        return stats.norm.logpdf(cells @ axes, 0, np.sqrt(1 + np.outer(variances, signal))).sum(1)

    of_roughness = stats.gamma(2.4, scale=1 / z["smoothness"]).logpdf(values) + log_length
    prior = stats.invgamma(oracle.PRIOR.factor_shape, scale=oracle.PRIOR.factor_rate)
    log_weights = np.array(list(map(log_likelihoods, values))) + of_roughness[:, None]
    log_weights = (log_weights + prior.logpdf(variances) + log_width).ravel()
    states = case.varied("roughness", (0,), values.repeat(100))
    states |= case.varied("factor_variance", (0,), np.tile(variances, 100))
    oracle.assert_invariant(
        case,
        oracle.step_of(series.update_paths),
        states,
        log_weights,
        lambda s: np.log(s["roughness"][:, 0]),
        lambda s: np.log(s["factor_variance"][:, 0]),
    )


@pytest.mark.long
def test_roughness_is_drawn_with_the_path_integrated_out():
    check_roughness()


def test_a_tempered_evidence_is_caught(monkeypatch):
    right = matern.log_evidence
    monkeypatch.setattr(matern, "log_evidence", lambda *arguments: 0.8 * right(*arguments))
    with pytest.raises(AssertionError, match="wrong"):
        check_roughness()
