import copy
import subprocess
import sys
import warnings
from pathlib import Path

import arviz as az
import jax
import numpy as np
import pandas as pd
import pytest
from conftest import QUICK, TRUE_WEIGHTS, edge_set, garden
from scipy import stats

import slimjax
from slimjax._running.sampler import CHUNK

ORDER = ["rain", "sun", "soil", "crop"]


def test_edges_have_the_users_names_and_units(garden_dag):
    edges = garden_dag.edges()
    assert list(edges) == ["source", "target", "probability", "weight", "lower", "upper"]
    assert edge_set(garden_dag) == set(TRUE_WEIGHTS)
    for edge in edges.itertuples():
        assert edge.weight == pytest.approx(TRUE_WEIGHTS[edge.source, edge.target], rel=0.15)
        assert edge.lower < edge.weight < edge.upper
        assert garden_dag.weights.loc[edge.source, edge.target] == pytest.approx(edge.weight)
        assert garden_dag.edge_probabilities.loc[edge.source, edge.target] == edge.probability
    assert np.count_nonzero(garden_dag.weights) == 3
    assert len(garden_dag.edges(0)) > 3
    with pytest.raises(ValueError, match="threshold"):
        garden_dag.edges(50)


def test_a_straight_edge_function(garden_dag):
    function = garden_dag.edge_function("soil", "crop")
    slope, _ = np.polyfit(function["x"], function["median"], 1)
    assert slope == pytest.approx(garden_dag.weights.loc["soil", "crop"], rel=1e-3)


def test_summary_and_diagnostics(garden_dag):
    checks = garden_dag.diagnostics()
    assert checks.converged is True
    assert checks.max_rhat < 1.05
    assert checks.min_ess > 100
    assert "3 links" in repr(garden_dag)
    assert "rain" in garden_dag._repr_html_()


@pytest.mark.long
def test_the_factor_search_ranks_its_candidates():
    dag = slimjax.fit_dag(garden(), order_search="factor", sources="laplace")
    candidates = dag.orders()
    assert edge_set(dag) == set(TRUE_WEIGHTS)
    assert 1 < len(candidates) <= 10
    assert candidates["score"].is_monotonic_decreasing
    assert 0.5 < candidates["share"].sum() <= 1 + 1e-9
    assert dag.order == list(candidates["order"][0])
    assert all(dag.order.index(a) < dag.order.index(b) for a, b in TRUE_WEIGHTS)
    assert "one selected order" in dag.diagnostics().warnings[-1]


def test_log_density_is_near_the_true_one(garden_dag):
    new = garden(300, seed=1)
    noise = [
        (new["rain"] - 800, 20),
        (new["sun"] - 10, 5),
        (new["soil"] - 0.05 * new["rain"], 1),
        (new["crop"] - 5000 + 300 * new["soil"] - 40 * new["sun"], 200),
    ]
    truth = sum(stats.laplace(0, scale).logpdf(value) for value, scale in noise)
    found = garden_dag.log_density(new[ORDER].assign(note="unused"))
    assert found.index.equals(new.index)
    assert found.mean() == pytest.approx(truth.mean(), abs=0.08)
    assert np.corrcoef(found, truth)[0, 1] > 0.98


# Two far-out rows of the garden sway its noise shapes, so their Pareto k is about 0.7.
few_rows_may_sway = pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")


@few_rows_may_sway
def test_arviz_reads_the_draws(garden_dag):

    import matplotlib

    matplotlib.use("agg")
    data = garden_dag.to_arviz()
    weights = data["posterior"]["weights"]
    assert weights.dims == ("chain", "draw", "source", "target")
    assert float(weights.sel(source="soil", target="crop").mean()) == pytest.approx(-300, rel=0.1)
    assert float(data["posterior"]["intercept"].sel(column="crop").mean()) == pytest.approx(
        5000, rel=0.2
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # R-hat of the constant diagonal
        assert "weights[soil, crop]" in az.summary(data).index
        loo = az.loo(data, pointwise=True)
    assert (loo.pareto_k > 0.6).sum() <= 2
    az.plot_trace(data, var_names=["noise_scale"])
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert 0 < garden_dag.log_density(garden()).sum() - elpd < 40


def test_a_second_fit_compiles_nothing_and_a_seed_repeats(caplog):
    first = slimjax.fit_dag(garden(), **QUICK)
    with jax.log_compiles():
        again = slimjax.fit_dag(garden(), **QUICK)
        reseeded = slimjax.fit_dag(garden(), seed=1, **QUICK)
        slimjax.fit_dag(
            garden(seed=3),
            tiers=[ORDER[:2], ORDER[2:]],
            prior=slimjax.Prior(slab_rate=2),
            num_samples=7,
        )
    assert not [record for record in caplog.records if "Compiling" in record.message]
    pd.testing.assert_frame_equal(first.edges(), again.edges())
    assert not first.edges().equals(reseeded.edges())


def test_the_schedule_only_selects_from_one_stream_of_sweeps():
    def draws(num_warmup, num_samples):
        dag = slimjax.fit_dag(garden(), num_warmup=num_warmup, num_samples=num_samples)
        return dag._draws["intercept"]

    whole, tail = draws(0, CHUNK + 11), draws(CHUNK, 11)
    np.testing.assert_array_equal(whole[:, -11:], tail)
    # One node may reject its proposals, but no sweep is kept twice.
    assert len(np.unique(np.concatenate(whole), axis=0)) == whole[..., 0].size


def test_a_short_run_is_not_called_converged(capsys):
    dag = slimjax.fit_dag(garden(), num_warmup=0, num_samples=10, progress_bar=True)
    assert "10/10" in capsys.readouterr().err
    assert dag.diagnostics().converged is False
    assert "num_samples" in dag.diagnostics().warnings[0]


def test_a_nearly_exact_mechanism_survives_float32():
    data = garden()
    data["soil"] = 0.05 * data["rain"] + 1e-3 * np.random.default_rng(1).laplace(size=len(data))
    data["crop"] = 40 * data["sun"] + 200 * np.random.default_rng(2).laplace(size=len(data))
    # Near copies of one another fit equally well either way round, so the direction is given.
    dag = slimjax.fit_dag(data, tiers=[["rain"], ["soil"]], **QUICK)
    assert edge_set(dag) == {("rain", "soil"), ("sun", "crop")}
    edge = dag.edges().set_index("source").loc["rain"]
    assert edge["upper"] - edge["lower"] < 2e-5
    assert edge["weight"] == pytest.approx(0.05, abs=1e-5)


@pytest.mark.long
def test_fewer_rows_than_columns_give_a_finite_uncertain_result():
    x = np.random.default_rng(0).laplace(size=(15, 30))
    dag = slimjax.fit_dag(x, **QUICK)
    probability = dag.edge_probabilities.to_numpy()
    assert probability.max() < 0.9
    assert 0 < np.median(probability) < 0.05
    assert np.isfinite(dag.log_density(x)).all()


@few_rows_may_sway
def test_arviz_has_the_data_and_compares_fits(garden_dag):
    data = garden_dag.to_arviz()
    np.testing.assert_array_equal(data["observed_data"]["x"].sel(column="sun"), garden()["sun"])
    assert data["sample_stats"]["num_edges"].median() == 3
    forbidden = [("sun", "crop"), ("crop", "sun")]
    without = slimjax.fit_dag(garden(), forbidden=forbidden, nonlinear=False, bagging=False)
    table = az.compare({"without": without.to_arviz(), "free": data})
    assert list(table.index) == ["free", "without"]


def test_constant_entries_raise_no_alarm_in_arviz_but_stuck_chains_do(garden_dag):
    def worst(fit):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            return float(az.rhat(fit.to_arviz(log_likelihood=False))["weights"].max())

    assert worst(garden_dag) < 1.05
    stuck = copy.deepcopy(garden_dag)
    stuck._draws["weights"][0] = stuck._draws["weights"][0].swapaxes(1, 2).copy()
    assert worst(stuck) > 1.2
    assert not stuck.diagnostics().converged


def test_the_same_seed_gives_the_same_draws_in_another_process(garden_dag, tmp_path):
    script = """
import pickle, random, sys, numpy as np, slimjax
from conftest import garden
def states():
    return random.getstate(), pickle.dumps(np.random.get_state())
before = states()
slimjax.fit_dag(garden()).save(sys.argv[1])
assert states() == before
"""
    command = [sys.executable, "-c", script, tmp_path / "dag.nc"]
    subprocess.run(command, cwd=Path(__file__).parent, check=True)
    np.testing.assert_equal(slimjax.load(tmp_path / "dag.nc")._draws, garden_dag._draws)
