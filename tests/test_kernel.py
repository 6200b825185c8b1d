"""`SlimGibbs` as a NumPyro user meets it."""

import itertools
import pickle
import warnings
from functools import partial

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from conftest import TRUE_WEIGHTS, edge_set, garden, with_gaps
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Gibbs, Predictive, log_likelihood
from numpyro.infer.util import log_density
from scipy import special, stats

from slimjax import Prior, SlimGibbs, from_mcmc, models

FRAME = garden(200)
X = ((FRAME - FRAME.mean()) / FRAME.std()).to_numpy()
KEY = jax.random.key(0)


def run(kernel, *arguments, num_chains=1, mcmc_options=None, **options):
    settings = {"chain_method": "vectorized", "progress_bar": False} | (mcmc_options or {})
    mcmc = MCMC(kernel, num_warmup=100, num_samples=100, num_chains=num_chains, **settings)
    mcmc.run(KEY, *arguments, **options)
    return mcmc


@pytest.mark.long
def test_vectorized_dag_chains():
    mcmc = run(
        SlimGibbs(models.dag),
        X,
        num_chains=4,
        order=[1, 3, 2, 0],
        extra_fields=("info.log_likelihood",),
    )
    draws = mcmc.get_samples()
    assert draws["weights"].shape == (400, 4, 4)
    assert draws["weights"].dtype == np.float32
    assert np.argwhere((draws["weights"] != 0).mean(0) > 0.5).tolist() == [[1, 0], [2, 0], [3, 2]]
    assert not any(len(X) in value.shape[1:] for value in draws.values())
    assert len(np.unique(mcmc.get_samples(True)["intercept"][:, 0, 0])) == 4

    predicted = Predictive(models.dag, draws)(KEY, shape=(50, 4), order=[1, 3, 2, 0])["x"]
    np.testing.assert_allclose(np.cov(predicted.reshape(-1, 4).T), np.cov(X.T), atol=0.25)
    pointwise = log_likelihood(models.dag, draws, X, order=[1, 3, 2, 0])["x"]
    by_kernel = mcmc.get_extra_fields()["info.log_likelihood"]
    np.testing.assert_allclose(pointwise.sum(1), by_kernel, rtol=1e-3)
    converted = arviz.from_numpyro(mcmc, log_likelihood=True)
    assert converted["posterior"]["weights"].dims == ("chain", "draw", "source", "target")
    assert converted["log_likelihood"]["x"].shape == (4, 100, len(X))
    restored = pickle.loads(pickle.dumps(mcmc))
    edges = from_mcmc(restored, FRAME).edges().set_index(["source", "target"])["weight"]
    assert edges.to_dict() == pytest.approx(TRUE_WEIGHTS, rel=0.15)
    np.testing.assert_array_equal(restored.get_samples()["weights"], draws["weights"])


def assert_is_a_whole_state(model, x, draws):
    last = {name: value[-1] for name, value in draws.items()}

    @jax.jit
    def joint_and_sites(z):
        joint, trace = log_density(model, (x,), {}, z)
        return joint, {name: 0 for name, site in trace.items() if site["type"] != "plate"}

    joint, sites = joint_and_sites(last)
    assert np.isfinite(joint)
    assert set(draws) == set(sites) - {"x"}


def test_kept_row_sites_complete_a_state_of_the_model():
    model = partial(models.dag, order=[1, 3, 2, 0], sources="student_t")
    x = with_gaps(FRAME, 0.1).to_numpy() * 0 + X
    assert_is_a_whole_state(model, x, run(SlimGibbs(model, keep_row_sites=True), x).get_samples())


@pytest.mark.long
def test_factors_in_float64_with_traced_arguments_and_a_given_start():
    model, x = partial(models.factor, num_factors=2), with_gaps(FRAME, 0.1).to_numpy() * 0 + X
    with jax.enable_x64(True):
        kernel = SlimGibbs(model, keep_row_sites=True)
        state = kernel.init(KEY, 0, {"intercept": 3.0}, (x,), {})
        assert state.z["intercept"].tolist() == [3.0] * 4
        mcmc = run(kernel, x, mcmc_options={"jit_model_args": True})
        draws = jax.device_get(mcmc.get_samples())
        assert draws["loadings"].dtype == np.float64
        assert np.abs(draws["intercept"].mean(0)).max() < 0.2
        assert_is_a_whole_state(model, x, draws)
        # The stored factors play no part in the pointwise likelihood.
        few = {name: values[:2] for name, values in draws.items()}
        few["factors"] = np.full_like(few["factors"], np.nan)
        assert np.isfinite(log_likelihood(model, few, x)["x"]).all()
    np.testing.assert_allclose(draws["factor_spread"], draws["factors"].std(1))
    loadings = from_mcmc(mcmc, FRAME).loadings
    assert abs(loadings.loc["soil"]).max() == pytest.approx(FRAME["soil"].std(), rel=0.3)


def regression(x, y=None):
    weights = models.spike_and_slab("beta", x.shape[1], prior=Prior(edge_density_precision=3))
    numpyro.deterministic("total", weights.sum())
    numpyro.sample("y", dist.Normal(x @ weights, 1), obs=y)


@pytest.mark.long
def test_sparse_regression_matches_enumeration_and_resumes():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(20, 3)) + generator.normal(size=(20, 1))
    y = x @ [0.6, 0.2, 0] + generator.normal(size=20)
    # The density and the slab variances are integrated out by simulation from their priors.
    share, variances = (
        0.99 * generator.beta(1.2, 1.8, 50_000),
        1 / generator.gamma(2, 1, (20_000, 3)),
    )
    patterns, log_mass = np.array(list(itertools.product([0, 1], repeat=3))), []
    for pattern in patterns:
        design, size = x[:, pattern > 0], pattern.sum()
        precision = design.T @ design + np.eye(size) / variances[:, :size, None]
        evidence = np.linalg.inv(precision) @ (y @ design) @ (y @ design)
        evidence -= np.linalg.slogdet(precision)[1] + np.log(variances[:, :size]).sum(1)
        prior = np.mean(share**size * (1 - share) ** (3 - size))
        log_mass.append(special.logsumexp(evidence / 2) + np.log(prior))
    exact = special.softmax(log_mass) @ patterns
    assert 0.1 < exact.min() < 0.5 < exact.max()

    options = {"num_warmup": 50, "num_samples": 3000, "thinning": 2, "num_chains": 4}
    mcmc = MCMC(SlimGibbs(regression), **options, chain_method=jax.vmap, progress_bar=False)
    mcmc.warmup(KEY, x, y, init_params={"beta": np.ones((4, 3))})
    mcmc = pickle.loads(pickle.dumps(mcmc))
    mcmc.run(mcmc.post_warmup_state.rng_key, x, y)
    draws = mcmc.get_samples()
    assert draws["beta"].shape == (6000, 3)
    np.testing.assert_allclose(draws["beta_included"].mean(0), exact, atol=0.03)
    np.testing.assert_allclose(draws["total"], draws["beta"].sum(1), atol=1e-5)
    predicted = Predictive(regression, draws)(KEY, x)["y"]
    assert stats.pearsonr(predicted.mean(0), x @ draws["beta"].mean(0)).statistic > 0.99


def two_tables(x):
    shift = numpyro.sample("shift", dist.Normal())
    with handlers.scope(prefix="left", divider="_"):
        models.dag(x[:, :2], mean=shift, order=[0, 1], sources="laplace")
    with handlers.scope(prefix="right", divider="_"):
        models.dag(x[:, 2:], mean=shift, order=[1, 0], sources="laplace")


@pytest.mark.long
def test_two_blocks_under_scope_share_a_site_of_the_users():
    slim = SlimGibbs(two_tables)
    kernel = Gibbs([(NUTS(two_tables, max_tree_depth=3), None), (slim, slim.sites)])
    mcmc = run(kernel, X[:, [2, 0, 2, 3]] + 2)
    draws = mcmc.get_samples()
    slopes = draws["left_weights"][:, 0, 1].mean(), draws["right_weights"][:, 1, 0].mean()
    np.testing.assert_allclose(slopes, np.corrcoef(X.T)[2, [0, 3]], atol=0.12)
    posterior = arviz.from_numpyro(mcmc)["posterior"]
    assert posterior["right_weights"].dims[2:] == ("right_source", "right_target")
    assert edge_set(from_mcmc(mcmc, FRAME, scope="right")) == {("rain", "soil")}


@pytest.mark.long
def test_a_batch_effect_by_nuts_gives_named_edges_and_a_right_p_loo():
    batch = np.random.default_rng(1).choice([-0.5, 0.5], (len(FRAME), 1))
    data = FRAME + batch * [-900, 0, 2, 40]

    def model(x):
        effect = numpyro.sample("effect", dist.Normal().expand([4]).to_event())
        models.dag(x, mean=batch * effect)

    slim = SlimGibbs(model)
    kernel = Gibbs([(slim, slim.sites), (NUTS(model), None)])
    mcmc = MCMC(kernel, num_warmup=200, num_samples=600, progress_bar=False)
    # From so far off, two-humped noise would hold the effects in place if they could not settle.
    start = {"effect": np.array([4.0, -4, -4, -4])}
    mcmc.run(KEY, ((data - data.mean()) / data.std()).to_numpy(), init_params=start)
    dag = from_mcmc(mcmc, data)
    edges = dag.edges().set_index(["source", "target"])["weight"]
    assert edges.to_dict() == pytest.approx(TRUE_WEIGHTS, rel=0.15)
    effect = mcmc.get_samples()["effect"].mean(0)
    np.testing.assert_allclose(effect, [-900, 0, 2, 40] / data.std(), atol=0.25)
    for converted in (dag.to_arviz(), arviz.from_numpyro(mcmc, log_likelihood=True)):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Estimated shape parameter")
            loo = arviz.loo(converted)
        assert 10 < (loo.p if hasattr(loo, "p") else loo.p_loo) < 40


@pytest.mark.parametrize(
    ("model", "site", "method"),
    [
        (partial(models.dag, num_latent=1, nonlinear=True, order=[0, 1, 2, 3]), "curves", jax.vmap),
        (partial(models.factor, num_factors=2, time=np.arange(200)), "roughness", "sequential"),
    ],
)
@pytest.mark.long
def test_the_other_models_trace_under_other_chain_methods(model, site, method):
    """Tracing alone, since each would take a minute to compile."""

    def draws():
        options = {"chain_method": method, "thinning": 4}
        samples = run(SlimGibbs(model), X, num_chains=2, mcmc_options=options).get_samples()
        return (
            samples[site],
            log_likelihood(model, samples, X),
            Predictive(model, samples)(KEY, shape=X.shape),
        )

    own, pointwise, predicted = jax.eval_shape(draws)
    assert len(own) == 50
    assert pointwise["x"].shape == (50, 200)
    assert predicted["x"].shape == (50, 200, 4)


def extra_site(x):
    numpyro.sample("shift", dist.Normal())
    models.dag(x)


def reads_the_loadings(x):
    with handlers.trace() as sites:
        models.factor(x, 1)
    numpyro.factor("penalty", -(sites["loadings"]["value"] ** 2).sum())


def in_a_plate(x):
    with numpyro.plate("group", 2, dim=-2):
        models.spike_and_slab("beta", 3)


def in_a_scan(x):
    models.dag(x)
    scan(lambda *_: (None, models.spike_and_slab("beta", 3)), None, None, length=2)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: None, "calls models.dag"),
        (lambda x: models.dag(shape=(3, 2)), "needs data"),
        (extra_site, "'shift' is latent"),
        (reads_the_loadings, "'penalty' depends on 'loadings'"),
        (in_a_plate, "'beta_density' is inside a plate"),
        (in_a_scan, "'beta_.*scan"),
        (handlers.condition(models.dag, {"intercept": np.zeros(4)}), "'intercept' is fixed"),
        (handlers.substitute(models.dag, {"density": 0.5}), "'density' is fixed"),
        (handlers.scale(models.dag, 0.5), "scaled"),
        (handlers.mask(models.dag, mask=False), "masked"),
    ],
)
def test_a_model_that_it_would_sample_wrongly_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        run(SlimGibbs(model), X)


def test_a_block_split_between_kernels_is_refused():
    slim = SlimGibbs(models.dag)

    def all_but_one(trace):
        return [name for name in slim.sites(trace) if name != "intercept"]

    with pytest.raises(ValueError, match="'intercept' is fixed by a handler or left to another"):
        run(Gibbs([(slim, all_but_one), (NUTS(models.dag), None)]), X)


def test_the_search_needs_a_square_factor_model():
    with pytest.raises(ValueError, match="one factor for each"):
        run(SlimGibbs(models.factor, search_orders=True), X, num_factors=2)
    with pytest.raises(ValueError, match=r"beside models\.factor"):
        run(SlimGibbs(models.dag, search_orders=True), X)
