import math
import re
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import TRUE_LOADINGS, assert_survives_saving, two_factors, with_gaps

import slimjax
from slimjax import models
from slimjax._results.alignment import align, in_use

DATA, FACTORS = two_factors()


@pytest.fixture(scope="module")
def model():
    return slimjax.fit_factors(DATA, num_factors=2)


def test_loadings_are_sparse_ordered_and_in_the_users_units(model):
    assert list(model.loadings.index) == list(DATA)
    assert list(model.loadings) == ["factor_1", "factor_2"]
    signs = np.sign((model.loadings.to_numpy() * TRUE_LOADINGS).sum(0))
    np.testing.assert_allclose(model.loadings * signs, TRUE_LOADINGS, rtol=0.2)
    assert ((model.loading_probabilities > 0.5) == (TRUE_LOADINGS != 0)).all(axis=None)
    assert model.diagnostics().converged
    assert "2 of 2 factors" in model.summary()
    assert "Raise num_factors" in model.diagnostics().warnings[0]


def test_factors_that_the_data_do_not_need_switch_off():
    model = slimjax.fit_factors(DATA, num_factors=5)
    assert "2 of 5 factors" in model.summary()
    np.testing.assert_allclose(model.loadings.abs(), np.abs(TRUE_LOADINGS), rtol=0.2)


def test_factors_follow_the_true_ones_with_the_loadings_signs(model):
    assert np.abs(np.corrcoef(model.factors.T, FACTORS.T)[[0, 1], [2, 3]]).min() > 0.9
    rebuilt = model.factors @ model.loadings.T + DATA.mean()
    assert ((rebuilt - DATA).std() < 0.45 * DATA.std()).all()
    np.testing.assert_allclose(model.transform(DATA.assign(a=np.nan)), model.factors, atol=0.6)


def test_arviz_gets_aligned_chains(model):
    loadings = model.to_arviz(log_likelihood=False)["posterior"]["loadings"]
    assert loadings.dims == ("chain", "draw", "column", "factor")
    for chain in loadings.median("draw").to_numpy():
        np.testing.assert_allclose(chain, model.loadings, rtol=0.05, atol=0.05)


def test_missing_cells_are_imputed_and_a_mask_is_kept():
    data = with_gaps(DATA, 0.2)
    mask = pd.DataFrame({"small": [0, 0, 1, 1, 1, 1], "large": [1, 1, 1, 1, 0, 0]}, list(DATA))
    model = slimjax.fit_factors(
        data, mask=mask[::-1] > 0, sources="student_t", num_warmup=300, num_samples=100
    )
    assert list(model.loadings) == list(model.factors) == ["small", "large"]
    assert not model.loading_probabilities.to_numpy()[mask == 0].any()
    np.testing.assert_allclose(model.loadings.abs(), np.abs(TRUE_LOADINGS[:, ::-1]), rtol=0.3)
    filled, lower, upper = model.impute(interval=0.9)
    gaps = data.isna().to_numpy()
    pd.testing.assert_frame_equal(filled.mask(gaps), data)
    assert ((filled - DATA) / DATA.std()).to_numpy()[gaps].std() < 0.65
    assert 0.84 < ((lower <= DATA) & (upper >= DATA)).to_numpy()[gaps].mean() < 0.96
    assert model.to_arviz(log_likelihood=False)["posterior"]["degrees_of_freedom"].median() < 12


def test_alignment_undoes_order_and_sign_and_drops_unused_factors():
    generator = np.random.default_rng(0)
    truth = np.array([[0.5, 0, 0], [0.4, 0, -1], [0, 0, -2], [0, 0, 0.3]])
    draws = [
        (truth * generator.normal(1, 0.05, truth.shape) * generator.choice([-1, 1], 3))[
            :, generator.permutation(3)
        ]
        for _ in range(40)
    ]
    draws = np.array(draws)
    aligned = in_use(align(draws), draws, least=2).apply(draws)
    np.testing.assert_allclose(aligned, np.tile(truth[:, [2, 0]] * [-1, 1], (40, 1, 1)), rtol=0.25)


def test_only_factors_with_equal_masks_are_exchanged():
    draws = np.array([[[1.0, 0], [0.1, 2]]] * 3 + [[[0, 1], [2, 0.1]]])
    assert align(draws, np.ones((2, 2), bool)).factor[:3].tolist() == [[1, 0]] * 3
    assert align(draws, np.array([[1, 0], [1, 1]], bool)).factor.tolist() == [[0, 1]] * 4


def test_a_model_without_times_says_how_to_get_them(model):
    with pytest.raises(ValueError, match="time="):
        model.predict([1.0])


def test_a_sweeps_memory_is_linear_in_the_columns():
    def largest_array(size):
        kernel, x = slimjax.SlimGibbs(partial(models.factor, num_factors=4)), np.ones((30, size))

        def run(key):
            return kernel.sample(kernel.init(key, 0, None, (x,), {}), (x,), {})

        shapes = re.findall(r"[fib]\w*\[([\d,]+)\]", str(jax.make_jaxpr(run)(jax.random.key(0))))
        return max(math.prod(map(int, shape.split(","))) for shape in shapes)

    assert largest_array(5000) <= 30 * 5000


def test_a_loaded_fit_answers_as_before(model, tmp_path):
    assert_survives_saving(model, tmp_path)


def test_independent_factors_explain_the_squares_of_their_loadings(model):
    np.testing.assert_array_equal(model.factor_correlations, np.eye(2))
    standardised = model.loadings.div(DATA.std(ddof=0), axis=0)
    pd.testing.assert_frame_equal(model.variance_explained, standardised**2, atol=1e-6)
