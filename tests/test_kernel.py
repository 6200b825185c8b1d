"""`SlimGibbs` as a NumPyro user meets it."""

import pickle
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from conftest import garden, with_gaps
from numpyro import handlers
from numpyro.infer import MCMC, Predictive
from numpyro.infer.util import log_density

from slimjax import SlimGibbs, models

FRAME = garden(200)
X = ((FRAME - FRAME.mean()) / FRAME.std()).to_numpy()
KEY = jax.random.key(0)


def run(kernel, *arguments, num_chains=1, mcmc_options=None, **options):
    settings = {"chain_method": "vectorized", "progress_bar": False} | (mcmc_options or {})
    mcmc = MCMC(kernel, num_warmup=100, num_samples=100, num_chains=num_chains, **settings)
    mcmc.run(KEY, *arguments, **options)
    return mcmc


def test_vectorized_dag_chains():
    mcmc = run(SlimGibbs(models.dag), X, num_chains=4, order=[1, 3, 2, 0])
    draws = mcmc.get_samples()
    assert draws["weights"].shape == (400, 4, 4)
    assert draws["weights"].dtype == np.float32
    assert np.argwhere((draws["weights"] != 0).mean(0) > 0.5).tolist() == [[1, 0], [2, 0], [3, 2]]
    assert not any(len(X) in value.shape[1:] for value in draws.values())
    assert len(np.unique(mcmc.get_samples(True)["intercept"][:, 0, 0])) == 4

    predicted = Predictive(models.dag, draws)(KEY, shape=(50, 4), order=[1, 3, 2, 0])["x"]
    np.testing.assert_allclose(np.cov(predicted.reshape(-1, 4).T), np.cov(X.T), atol=0.25)
    restored = pickle.loads(pickle.dumps(mcmc))
    np.testing.assert_array_equal(restored.get_samples()["weights"], draws["weights"])


@pytest.mark.parametrize(
    "model",
    [
        partial(models.dag, order=[1, 3, 2, 0], sources="student_t"),
        partial(models.factor, num_factors=2),
    ],
)
def test_kept_row_sites_complete_a_state_of_the_model(model):
    x = with_gaps(FRAME, 0.1).to_numpy() * 0 + X
    draws = run(SlimGibbs(model, keep_row_sites=True), x).get_samples()
    last = {name: value[-1] for name, value in draws.items()}
    joint, trace = log_density(model, (x,), {}, last)
    assert np.isfinite(joint)
    assert set(draws) == {name for name, site in trace.items() if site["type"] != "plate"} - {"x"}


def test_float64_with_traced_arguments_and_a_given_start():
    with jax.enable_x64(True):
        kernel = SlimGibbs(partial(models.factor, num_factors=2))
        state = kernel.init(KEY, 0, {"intercept": 3.0}, (X,), {})
        assert state.z["intercept"].tolist() == [3.0] * 4
        draws = run(kernel, X, mcmc_options={"jit_model_args": True}).get_samples()
        assert draws["loadings"].dtype == np.float64
        assert np.abs(draws["intercept"].mean(0)).max() < 0.2


def extra_site(x):
    numpyro.sample("shift", dist.Normal())
    models.dag(x)


def extra_likelihood(x):
    numpyro.sample("outcome", dist.Normal(models.factor(x, 1)[:, 0]), obs=x[:, 0])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: None, "calls models.dag"),
        (lambda x: models.dag(shape=(3, 2)), "needs data"),
        (extra_likelihood, "'outcome'"),
        (extra_site, "'shift'"),
        (handlers.condition(models.dag, {"intercept": np.zeros(4)}), "'intercept' is fixed"),
        (handlers.scale(models.dag, 0.5), "scaled"),
        (handlers.scope(models.dag, "a"), "renamed"),
    ],
)
def test_a_model_that_it_would_sample_wrongly_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        run(SlimGibbs(model), X)


def test_the_search_needs_a_square_factor_model():
    with pytest.raises(ValueError, match="one factor for each"):
        run(SlimGibbs(models.factor, search_orders=True), X, num_factors=2)
    with pytest.raises(ValueError, match=r"beside models\.factor"):
        run(SlimGibbs(models.dag, search_orders=True), X)
