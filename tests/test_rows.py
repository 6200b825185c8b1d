"""A row's estimate depends on that row alone."""

import numpy as np
import pytest
from test_predictive import GAPPY, ROWS, WEIGHTS, dag_fit, factor_fit, frame, repeated

import slimjax
from slimjax._core.sources import Laplace
from slimjax._dag.terms.basis import NUM_FEATURES
from slimjax._results import rows


def curved_fit(sources):
    curves = np.zeros((3, 3, NUM_FEATURES))
    curves[0, 1, 6] = 1.5
    table = dag_fit(sources)._table
    return slimjax.DagFit(table, repeated(weights=WEIGHTS, curves=curves), sources, None)


@pytest.mark.parametrize("make", [dag_fit, curved_fit, factor_fit])
def test_neither_order_nor_company_nor_batches_change_a_density(make, monkeypatch):
    fit, data = make(Laplace()), frame(GAPPY)
    whole = fit.log_density(data)
    np.testing.assert_allclose(fit.log_density(data[::-1])[::-1], whole, rtol=1e-6)
    alone = [fit.log_density(data.loc[[row]]).item() for row in data.index]
    np.testing.assert_allclose(alone, whole, rtol=1e-6)
    monkeypatch.setattr(rows, "FLOATS_AT_ONCE", 1)
    np.testing.assert_allclose(fit.log_density(data), whole, rtol=1e-6)


def test_the_room_for_missing_values_comes_from_the_row_itself():
    x = np.where(np.arange(20) < np.array([0, 1, 4, 5, 16, 17])[:, None], np.nan, 0)
    assert rows._missing_slots(x, {}).tolist() == [0, 4, 4, 16, 16, 20]


def test_only_equal_rows_share_a_seed():
    x = np.array([[0.0, np.nan, 1], [-0.0, -np.nan, 1], [np.nan, 0, 1], [0, np.nan, 1], ROWS[0]])
    outside = np.zeros(x.shape, bool)
    outside[3, 2] = True
    seeds = rows._row_seeds(x, outside)
    np.testing.assert_array_equal(seeds[0], seeds[1])
    assert len(np.unique(seeds, axis=0)) == 4
