"""Scale terms and transforms: densities against quadrature, and where a chain starts."""

from functools import partial

import jax
import numpy as np
import pytest
from numpyro import handlers
from oracle import KNOTS, Z_LIMIT, keys, z_score
from scipy import stats

from slimjax import models
from slimjax._core.sources import Laplace
from slimjax._dag.predictive import dag_row
from slimjax._dag.terms.scale_basis import scale_features
from slimjax._dag.transform import Transforms
from slimjax._running.sampler import Sampler

SCALES = np.zeros((3, 3, 3))
SCALES[0, 1], SCALES[0, 2], SCALES[1, 2] = [0.5, 0.3, 0], [-0.4, 0, 0.2], [0, -0.5, 0]
DRAW = {
    "weights": np.array([[0, 0.6, 0], [0, 0, -0.5], [0, 0, 0]]),
    "intercept": np.array([0.1, 0, -0.2]),
    "noise_variance": np.array([0.8, 0.4, 0.5]),
    "source_shape": np.zeros(3, int),
    "scales": SCALES,
    "knots": KNOTS,
    "bend": np.array([1.5, 0, -1.0]),
}
UNSCALED = {name: value for name, value in DRAW.items() if name != "scales"}
GRID = np.linspace(-20, 20, 40_001)
SOURCE = stats.laplace(0, 0.5**0.5)


def exact_density(draw, x, is_set):
    """Of rows x variables. A cell that was set is standard normal."""
    transforms = Transforms.of(draw)
    z = transforms.forward(x.T)
    slope = (transforms.forward(x.T + 1e-6) - transforms.forward(x.T - 1e-6)) / 2e-6
    log_spread = np.einsum("stf,sfn->nt", draw.get("scales", 0 * SCALES), scale_features(z))
    scale = draw["noise_variance"] ** 0.5 * np.exp(log_spread)
    residual = (z.T - draw["intercept"] - z.T @ draw["weights"]) / scale
    return np.where(is_set, stats.norm.pdf(x), SOURCE.pdf(residual) / scale * slope.T).prod(1)


@partial(jax.jit, static_argnums=3)
def estimates(draw, x, is_set, max_missing):
    def one(key):
        return dag_row.estimate(key, draw, x, is_set, Laplace(), max_missing, 64)

    return jax.vmap(one)(keys(400))


def test_a_complete_row_is_exact_and_a_set_cell_has_no_jacobian():
    x, is_set = np.array([0.4, -1.0, 2.5]), np.array([True, False, False])
    expected = exact_density(DRAW, x[None], is_set)[0] / stats.norm.pdf(x[0])
    np.testing.assert_allclose(estimates(DRAW, x, is_set, 0).log_density, np.log(expected), 1e-4)


@pytest.mark.parametrize("draw", [DRAW, UNSCALED], ids=["scales", "linear"])
@pytest.mark.parametrize(("column", "was_set"), [(0, False), (0, True), (1, False), (2, False)])
def test_a_missing_cell_is_integrated_out_on_the_scale_of_the_data(draw, column, was_set):
    is_missing = np.arange(3) == column
    x, is_set = np.where(is_missing, np.nan, [0.4, -1.0, 1.2]), is_missing & was_set
    mass = exact_density(draw, np.where(is_missing, GRID[:, None], x), is_set) * (GRID[1] - GRID[0])
    found = jax.device_get(estimates(draw, x, is_set, 2))
    # Weighted by its density, a self-normalised estimate has no bias.
    weight = np.exp(found.log_density)
    assert abs(z_score(weight, mass.sum())) < Z_LIMIT
    for values in (found.mean, found.sample):
        assert abs(z_score(weight * values[:, column], mass @ GRID)) < Z_LIMIT
        np.testing.assert_allclose(values[0, ~is_missing], x[~is_missing], 1e-6)


def test_the_models_density_integrates_to_one_and_is_that_of_its_draws():
    count = 20_000
    z = DRAW | {"included": (DRAW["weights"] != 0) * 1, "scaled": SCALES.any(2) * 1}
    z["mixing"] = np.ones((1, 3))
    model = handlers.substitute(handlers.seed(models.dag, keys(1)[0]), z)
    options = {"order": [0, 1, 2], "sources": "laplace", "scales": True, "transform": KNOTS}
    wide = stats.t(3, scale=1.5)
    points = wide.ppf(stats.qmc.Sobol(3, seed=0).random(2**16))

    @jax.jit
    def run(points):
        rows = handlers.trace(model).get_trace(shape=(1, 3), **options)["x"]["fn"]
        return rows.log_prob(points[:, None])[:, 0], rows.sample(keys(1)[0], (count,))[:, 0]

    log_density, draws = jax.device_get(run(points))
    mass = np.exp(log_density - wide.logpdf(points).sum(1)) / len(points)
    assert mass.sum() == pytest.approx(1, abs=0.01)
    for power in (1, 2):
        expected = mass @ np.arctan(points) ** power / mass.sum()
        assert np.abs(z_score(np.arctan(draws) ** power, expected)).max() < Z_LIMIT


def test_a_chain_starts_at_a_given_draw_less_what_is_barred_or_fixed():
    x = np.random.default_rng(0).normal(size=(20, 3))
    forbidden = np.zeros((3, 3), bool)
    forbidden[0, 2] = True
    arguments = {"x": x, "transform": KNOTS, "bend": np.array([np.nan, 1, 2])}
    arguments |= {"forbidden": forbidden, "start": DRAW | {"order": np.arange(3)}}
    sampler = Sampler(models.dag, (("scales", True), ("has_gaps", False)), ())
    state = jax.jit(sampler.start)(np.array([0, 1], np.uint32), arguments)
    expected = DRAW | {"scales": SCALES * ~forbidden[..., None], "bend": [1.5, 0, 2]}
    for name, value in expected.items():
        np.testing.assert_allclose((state["z"] | state["info"])[name], value, 1e-5, err_msg=name)
