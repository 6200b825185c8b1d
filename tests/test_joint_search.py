"""The posterior over orders and edges, against a sum over all DAGs."""

from functools import partial

import all_dags
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC
from oracle import keys, step_of
from scipy import stats

from slimjax import Prior, SlimGibbs, models
from slimjax._core.sources import named_sources
from slimjax._core.updates.shape_scores import fit_shapes
from slimjax._dag.moves import reversal
from slimjax._dag.moves.order import update_order
from slimjax._dag.start import greedy
from slimjax._gibbs.tracing import find_block
from slimjax._numerics.stepwise import stepwise_weights

PRIOR = Prior()
TOLERANCE = 0.03


def small_table(size, num_rows=10, strength=1.2):
    noise = np.random.default_rng(size).gamma(2, size=(num_rows, size))
    x = noise @ np.linalg.inv(np.eye(size) - strength * np.eye(size, k=1) + 0.5 * np.eye(size, k=2))
    return (x - x.mean(0)) / x.std(0)


def matrix(edges, size):
    return np.array([[(a, b) in edges for b in range(size)] for a in range(size)])


def sampled(x, num_chains=32, **options):
    kernel = SlimGibbs(partial(models.dag, **options))
    mcmc = MCMC(
        kernel,
        num_warmup=100,
        num_samples=2000,
        num_chains=num_chains,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), x)
    return mcmc


def test_four_variables():
    x = small_table(4)
    exact = all_dags.edge_probabilities(x, PRIOR)
    included = np.asarray(sampled(x).get_samples()["included"])
    assert ((exact > 0.15) & (exact < 0.85)).sum() >= 4
    np.testing.assert_allclose(included.mean(0), exact, atol=TOLERANCE)
    assert (included[1:] * included[:-1].transpose(0, 2, 1)).sum() > 1000, "few reversals"


def test_three_variables_with_knowledge_and_interventions():
    # With fewer rows left to a variable, both sides' Monte Carlo errors come near the tolerance.
    x, required, forbidden = small_table(3, 15, strength=0.5), [(2, 0)], [(2, 1)]
    interventions = np.zeros(x.shape, bool)
    interventions[:3, 1] = interventions[2:4, 0] = True
    exact = all_dags.edge_probabilities(x, PRIOR, required, forbidden, interventions)
    knowledge = {"required": matrix(required, 3), "forbidden": matrix(forbidden, 3)}
    weights = np.asarray(
        sampled(x, 64, **knowledge, interventions=interventions).get_samples()["weights"]
    )
    np.testing.assert_allclose((weights != 0).mean(0), exact, atol=TOLERANCE)
    assert weights[:, 2, 0].all()
    assert not weights[:, 2, 1].any()


def test_reversals_leave_a_wrong_graph_that_no_edge_update_could():
    """A fully reversed chain with skewed noise: only the order step runs."""
    x = small_table(3, num_rows=400)
    problem, updates = find_block(models.dag, (x,), {})
    backwards = find_block(models.dag, (x,), {"order": [2, 1, 0]}).problem
    step = step_of(update_order)

    def escape(key):
        z = updates.start(key, backwards)[0] | {"order": jnp.array([2, 1, 0])}
        z |= {"included": jnp.tri(3, k=-1, dtype=int), "weights": 0.3 * jnp.tri(3, k=-1)}
        steps = jax.random.split(key, 15)
        return jax.lax.scan(lambda z, key: (step(key, z, problem), None), z, steps)[0]

    assert (jax.jit(jax.vmap(escape))(keys(8))["order"] == np.arange(3)).all()


def test_an_edge_whose_ends_have_many_parents_is_reversed():
    """Sixteen parents act on both ends, which is more than a reversal redraws."""
    generator = np.random.default_rng(0)
    parents, noise = generator.normal(size=(300, 16)), generator.gamma(1, size=(300, 2)) - 1
    first = parents.sum(1) + noise[:, 0]
    x = np.column_stack(
        [parents, first, 0.1 * first + parents @ (-1) ** np.arange(16) + noise[:, 1]]
    )
    x /= x.std(0)
    known = {
        "tiers": [0] * 16 + [1, 1],
        "required": np.outer(np.arange(18) < 16, np.arange(18) >= 16),
    }
    problem, updates = find_block(models.dag, (x,), known)
    backwards = np.append(np.arange(16), [17, 16])
    wrong = {"order": backwards, "required": known["required"] | matrix([(17, 16)], 18)}
    step = step_of(update_order)

    def run(key):
        z = updates.start(key, find_block(models.dag, (x,), wrong).problem)[0]
        z |= {"order": jnp.asarray(backwards)}
        return jax.lax.scan(lambda z, key: (step(key, z, problem), None), z, keys(100))[0]

    assert jax.jit(jax.vmap(run))(keys(4))["included"][:, 16, 17].any()


def test_the_assignment_proposal_is_a_distribution_that_obeys_knowledge():
    log_present = jnp.array([[30.0, -jnp.inf], [-30, 0]])
    shares = np.exp(reversal._assignment_shares(log_present, jnp.zeros((2, 2))))[0].T
    np.testing.assert_allclose(shares.sum(0), 1, rtol=1e-6)
    assert shares[:, 0].min() > 0.005
    np.testing.assert_allclose(shares[:, 1], [0, 1, 0], atol=1e-6)


def test_stepwise_selection_drops_a_proxy_that_it_took_first():
    a, b, c, d, e = np.random.default_rng(0).normal(size=(5, 2000))
    x = np.stack([a + b + 0.3 * c, a, b, a + b + 0.3 * d, e])
    weights = stepwise_weights(
        jnp.asarray(x @ x.T)[None],
        jnp.asarray(0),
        jnp.asarray(0),
        jnp.arange(5) > 0,
        jnp.asarray(0.005),
        4,
    )
    assert np.flatnonzero(weights).tolist() == [1, 2]
    np.testing.assert_allclose(weights[1:3], np.linalg.lstsq(x[1:3].T, x[0])[0], rtol=1e-3)


NOISES = {
    "uniform": stats.Uniform(a=0, b=1),
    "skewed": stats.make_distribution(stats.expon)(),
    "heavy": stats.make_distribution(stats.laplace)(),
    "bimodal": stats.Mixture([stats.Normal(mu=-4, sigma=1), stats.Normal(mu=4, sigma=1)]),
    "normal": stats.Normal(),
}


@pytest.mark.parametrize("noise", NOISES)
def test_the_best_scoring_shape_is_near_the_truth(noise):
    truth, sources = NOISES[noise], named_sources("auto", PRIOR)
    values = truth.icdf((np.arange(5000) + 0.5) / 5000)
    fits = fit_shapes(jnp.asarray(5 + values)[None], jnp.ones((1, 1)), sources)
    best = fits.score.argmax()
    location, scale = fits.location[0, best], fits.scale[0, best]
    fitted = sources.log_density((5 + values - location) / scale, best) - np.log(scale)
    assert (truth.logpdf(values) - fitted).mean() < 0.06
    assert (best == 0) == (noise == "normal")


def test_gaps_are_filled_without_weakening_links():
    x = small_table(3, num_rows=1000)
    gappy = np.where(np.random.default_rng(0).random(x.shape) < 0.3, np.nan, x)
    filled = greedy.fill_gaps(keys(1)[0], jnp.asarray(gappy.T))
    np.testing.assert_allclose(np.corrcoef(filled), np.corrcoef(x.T), atol=0.08)
