"""`models.dag` with groups, lags, subjects and covariates, against the hierarchy in SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import log_likelihood
from numpyro.infer.util import log_density
from oracle import KNOTS, PRIOR, keys
from scipy import stats

from slimjax import models
from slimjax._dag.start.state import initial_state
from slimjax._dag.terms.lags import Lags
from slimjax._dag.terms.registry import terms_for, terms_of, zero_draws
from slimjax._dag.transform import Transforms
from slimjax._gibbs.tracing import find_block

GROUP, SUBJECT = np.arange(12) % 2, np.arange(12) // 8
RUNS, TREND = np.arange(12) // 4 == 1, np.linspace(-1, 1, 12)[:, None]
FIRST = np.arange(12) % 4 < 2
OPTIONS = {
    "groups": GROUP,
    "targets": np.array([[0, 0, 0], [1, 0, 0]]),
    "lags": 2,
    "subject": SUBJECT,
    "runs": RUNS,
    "covariates": TREND,
    "order": [0, 1, 2],
    "tiers": [0, -1, 1],
    "sources": "laplace",
    "prior": PRIOR,
}
MODEL = partial(models.dag, **OPTIONS)


@pytest.fixture(scope="module")
def prior_draws():
    def draw(key):
        trace = handlers.trace(handlers.seed(MODEL, key)).get_trace(shape=(12, 3))
        return {name: site["value"] for name, site in trace.items() if site["type"] != "plate"}

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(draw))(keys(4000)))


@pytest.fixture(scope="module")
def z(prior_draws):
    """A tame draw in which one edge out of the target is active, and the other is not."""
    draws = prior_draws
    is_mixed = (draws["active"][:, 0] == [0, 1, 0]).all(1) & (draws["included"][:, 0, 2] == 1)
    pick = np.flatnonzero(is_mixed & (abs(draws["x"]).max((1, 2)) < 8))[0]
    return {name: values[pick] for name, values in draws.items()}


def mean_and_scale(z, x):
    """Of every cell of ... x rows x variables, by its equation."""
    mean = z["intercept"][..., None, :] + x @ z["weights"][..., :3, :]
    mean += z["shifts"][..., GROUP, :] + z["subject_levels"][..., SUBJECT, :]
    mean += TREND @ z["covariate_weights"]
    for lag in (1, 2):
        mean += np.roll(x, lag, -2) @ z["lag_weights"][..., lag - 1, :, :]
    spread = np.exp(z["group_scales"][..., 0][..., GROUP, :])
    return mean, np.sqrt(z["noise_variance"])[..., None, :] * spread


def beta(mean, precision):
    return stats.beta(precision * mean, precision * (1 - mean))


def test_the_density_is_that_of_the_hierarchy(z):
    raised = np.array([[0, 0, 0], [1, 1, 0]], bool)
    own, nu = np.tile(np.eye(3, dtype=bool), (2, 1)), z["density"]
    density = np.vstack(
        [
            np.full((1, 3), nu * (1 - 0.58) / (1 - 0.58 * 0.7 * nu)),
            np.full((2, 3), nu),
            np.where(raised, 0.85, z["shift_density"]),
            np.where(own, *np.repeat(z["lag_density"], 3, 0).T[::-1, :, None]),
            np.full((1, 3), z["covariate_density"]),
        ]
    )
    optional = np.vstack([np.triu(np.ones((3, 3)), 1) - z["active"], np.ones((9, 3))]) > 0
    optional[[7, 10], 0] = False
    eligible, included, scaled = (z[name] > 0 for name in ("eligible", "included", "group_scaled"))
    sides = [[2.7, 2.7, 0.5], [z["slab_rate"]] * 2 + [8], z["slab_location"] * np.r_[-1, 1, 0]]
    shape, rate, centre = np.array(sides)[:, z["slab_side"]]
    sigma, (mean, scale) = np.sqrt(z["noise_variance"]), mean_and_scale(z, z["x"])
    first_means, growth = np.array([0.48, 0.72]), np.array([[1], [2**0.75]])
    terms = [
        beta(0.6, 3.5).logpdf(nu),
        beta(0.35, 3.3).logpdf(z["shift_density"]),
        beta(0.42, 3.7).logpdf(z["group_scale_density"]),
        beta(first_means / growth, 4.4 * growth).logpdf(z["lag_density"]),
        beta(0.62, 3.9).logpdf(z["covariate_density"]),
        stats.bernoulli(0.58 * 0.7 * nu).logpmf([1, 0]),
        stats.bernoulli(density).logpmf(z["eligible"])[optional],
        beta(0.7, 7).logpdf(z["confidence"][eligible]),
        stats.bernoulli(z["confidence"]).logpmf(z["included"])[eligible],
        stats.gamma(5.5, scale=0.9 / 5.5).logpdf(z["slab_location"]),
        stats.expon(scale=1.3).logpdf(z["slab_rate"]),
        np.log([0.49, 0.49, 0.02])[z["slab_side"]],
        stats.invgamma(shape, scale=rate).logpdf(z["slab_variance"]),
        stats.norm(centre * sigma, sigma * z["slab_variance"] ** 0.5).logpdf(z["weights"])[
            included
        ],
        stats.bernoulli(np.where(raised, 0.85, z["group_scale_density"])).logpmf(scaled),
        stats.norm(0, 0.65).logpdf(z["group_scales"][scaled]),
        stats.invgamma(3.4, scale=1.9).logpdf(z["subject_variance"]),
        stats.norm(0, z["subject_variance"] ** 0.5).logpdf(z["subject_levels"]),
        stats.norm(0, 0.8).logpdf(z["intercept"]),
        stats.gamma(2.5, scale=1 / 3.2).logpdf(z["noise_variance"]),
        stats.expon().logpdf(z["mixing"]),
        stats.norm(mean, scale * z["mixing"] ** 0.5).logpdf(z["x"])[~FIRST],
        stats.norm().logpdf(z["x"][FIRST]),
    ]
    found = jax.jit(lambda z: log_density(MODEL, (z["x"],), {}, z)[0])(z)
    assert found == pytest.approx(sum(np.sum(term) for term in terms), abs=3e-3)


def test_activity_leaves_the_prior_of_an_edge_as_it_was(prior_draws):
    included, active = prior_draws["included"][:, :3], prior_draws["active"]
    np.testing.assert_allclose(included.mean(0)[np.triu_indices(3, 1)], 0.6 * 0.7, atol=0.03)
    assert active.sum() / included[:, 0].sum() == pytest.approx(0.58, abs=0.03)
    assert (active <= included).all() and not active[:, 1:].any()


def test_tiers_bar_lagged_edges_but_not_a_variables_own_past(prior_draws):
    ever = (prior_draws["lag_weights"] != 0).any((0, 1))
    np.testing.assert_array_equal(~ever, np.eye(3, k=-2))


def test_a_simulated_series_follows_its_equations(prior_draws):
    draws = {name: values.astype(float) for name, values in prior_draws.items()}
    mean, scale = mean_and_scale(draws, draws["x"])
    normal = (draws["x"] - mean) / (scale * draws["mixing"] ** 0.5)
    normal[:, FIRST] = draws["x"][:, FIRST]
    assert abs(normal.mean(0)).max() < 0.07 and abs(normal.std(0) - 1).max() < 0.06


def test_a_rows_likelihood_is_given_its_group_subject_and_imputed_past(z):
    x = z["x"].copy()
    x[1, 0] = x[6, 2] = np.nan
    stored = {name: value for name, value in z.items() if name not in ("mixing", "x")}
    stored["imputed"] = z["x"]
    found = jax.jit(lambda z: log_likelihood(MODEL, z, x, batch_ndims=0)["x"])(stored)
    mean, scale = mean_and_scale(z, z["x"])
    expected = stats.laplace(mean, scale / 2**0.5).logpdf(z["x"]).sum(1)
    complete = ~FIRST & ~np.isnan(x).any(1)
    np.testing.assert_allclose(found[complete], expected[complete], atol=2e-3)


def test_a_given_past_is_transformed_like_the_earlier_rows():
    x, draw = np.random.default_rng(0).normal(size=(5, 3)), {"knots": KNOTS, "bend": np.ones(3)}
    lags, bent = Lags(6, lags=2), Transforms.of(draw).forward(x.T)
    in_order = lags.read({"run": np.zeros(5, int)}).regressors(bent)[..., 4:]
    given = lags.read(draw | {"past": x[[3, 2]]}).regressors(bent[:, 4:])
    np.testing.assert_allclose(given, in_order)


def test_the_kept_sites_tell_every_count():
    terms = terms_for(3, 1, True, True, 4, 5, 2, 7, 6)
    assert terms_of(zero_draws(terms, 2)) == terms


def test_a_chain_starts_at_a_draw_that_lacks_its_hidden_causes(z):
    problem = find_block(partial(MODEL, num_latent=1), (z["x"],), {}).problem
    draw = {name: z[name] for name in zero_draws(terms_for(3, 0, False, False, 0, 2, 2, 2, 1), 1)}
    start = jax.jit(lambda key: initial_state(key, problem, draw).sites(problem))(keys(1)[0])
    np.testing.assert_allclose(start["weights"][4:], z["weights"][3:])
    for name in ("group_scales", "subject_levels"):
        np.testing.assert_allclose(start[name], z[name])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": ["a"] * 12}, "an integer for each"),
        ({"groups": GROUP[:5]}, "12 rows"),
        ({"groups": GROUP - 1}, "holds -1"),
        ({"groups": GROUP + 1, "targets": np.ones((2, 3))}, "from 0 to 1"),
        ({"groups": GROUP, "targets": np.ones((2, 2))}, "groups x variables"),
        ({"targets": np.ones((2, 3))}, "without groups"),
        ({"num_subjects": 2}, "subject is not given"),
        ({"lags": -1}, "lags"),
        ({"runs": SUBJECT}, "without lags"),
        ({"lags": 1, "subject": GROUP}, "Sort the rows"),
        ({"covariates": TREND[:, 0]}, "rows x covariates"),
        ({"covariates": TREND * np.nan}, "missing"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        models.dag(np.zeros((12, 3)), **options)


def test_traced_codes_need_their_count():
    with pytest.raises(ValueError, match="Give num_groups"):
        jax.jit(lambda codes: models.dag(jnp.zeros((12, 3)), groups=codes))(GROUP)
