"""Knowledge, interventions, effects, and data that break the model, through `fit_dag`."""

import numpy as np
import pandas as pd
import pytest
from conftest import QUICK, TRUE_WEIGHTS, edge_set, empty_graph, garden, with_gaps

import slimjax
from slimjax._core.sources import Laplace
from slimjax._dag.fitting.restarts import ChainRestarts
from slimjax._dag.results.residual_checks import check_draws
from slimjax._dag.results.warnings import disputed_edges
from slimjax._data.preparation import prepare_table

NOISE = np.random.default_rng(1).normal(size=(4, 400))
SET = np.arange(400) < 150


def gaussian_chain(intervene=False):
    """a -> b -> c, and d apart."""
    b = np.where(SET & intervene, 2 * NOISE[1] + 1, NOISE[0] + NOISE[1])
    return pd.DataFrame({"a": NOISE[0], "b": b, "c": 0.7 * b + NOISE[2], "d": NOISE[3]})


def test_a_gaussian_chain_gets_its_skeleton_and_no_confident_direction():
    dag = slimjax.fit_dag(gaussian_chain(), **QUICK)
    probability = dag.edge_probabilities
    linked = (probability + probability.T).stack()
    assert {"".join(pair) for pair in linked[linked > 0.5].index} == {"ab", "ba", "bc", "cb"}
    assert probability.max(axis=None) < 0.85
    assert any(
        "too near Gaussian" in text and "a - b" in text for text in dag.diagnostics().warnings
    )
    assert not dag.bagged
    assert dag.next_experiments()["variable"][0] == "b"


def test_edges_turn_freely_under_normal_noise_however_heavy_the_tails():
    a, b, c, d = NOISE**3
    data = pd.DataFrame({"a": a, "b": a + b, "c": c, "d": d})
    normal = slimjax.Prior(gaussian_share=1)
    dag = slimjax.fit_dag(data, prior=normal, nonlinear=False, bagging=False, **QUICK)
    assert dag.edge_probabilities.loc["a", "b"] == pytest.approx(0.5, abs=0.1)
    assert dag.diagnostics().converged


@pytest.mark.long
def test_an_intervention_on_its_middle_directs_it_even_with_gaps():
    data = with_gaps(gaussian_chain(intervene=True), 0.05)
    dag = slimjax.fit_dag(data, interventions=pd.DataFrame({"b": SET}), **QUICK)
    assert edge_set(dag, 0.9) == edge_set(dag) == {("a", "b"), ("b", "c")}
    assert dag.weights.loc["a", "b"] == pytest.approx(1, abs=0.2)
    assert np.isfinite(dag.impute()).all(axis=None)


def test_fifteen_percent_of_cells_missing_still_give_the_graph():
    full = garden()
    data = with_gaps(full, 0.15)
    # Marking a few cells of a root changes little, and reuses the code compiled for the last test.
    dag = slimjax.fit_dag(data, interventions=pd.DataFrame({"rain": np.arange(400) < 3}), **QUICK)
    assert edge_set(dag) == set(TRUE_WEIGHTS)
    filled, lower, upper = dag.impute(interval=0.9)
    full, data = full.loc[filled.index], data.loc[filled.index]
    gaps = data.isna().to_numpy()
    pd.testing.assert_frame_equal(filled.mask(gaps), data)
    assert ((filled - full) / full.std()).to_numpy()[gaps].std() < 0.75
    assert 0.83 < ((lower <= full) & (full <= upper)).to_numpy()[gaps].mean() < 0.96


def test_knowledge_holds_in_every_draw_even_against_the_data():
    dag = slimjax.fit_dag(
        garden(),
        required=[("sun", "rain")],
        forbidden=[("sun", "crop")],
        tiers=[["soil"], ["rain"]],
        nonlinear=False,
        bagging=False,
        **QUICK,
    )
    probability = dag.edge_probabilities
    assert probability.loc["sun", "rain"] == 1
    assert probability.loc["sun", "crop"] == probability.loc["rain", "soil"] == 0
    assert all(order.index("soil") < order.index("rain") for order in dag.orders()["order"])


def test_column_order_units_and_offsets_change_nothing():
    data = gaussian_chain()
    changed = (data * [1e-6, -3, 1e7, 1] + [0, 1e5, -2, 40])[["c", "d", "a", "b"]]
    first, second = (slimjax.fit_dag(table).edge_probabilities for table in (data, changed))
    assert (first - second).abs().max(axis=None) < 0.08


def test_orders(garden_dag):
    orders = garden_dag.orders()
    assert orders["share"].is_monotonic_decreasing
    assert orders["share"].sum() == pytest.approx(1)
    # sun may stand anywhere ahead of crop
    assert orders["share"][:3].min() > 0.25
    assert all(garden_dag.order.index(a) < garden_dag.order.index(b) for a, b in TRUE_WEIGHTS)


def test_total_effects_follow_paths(garden_dag):
    effects = garden_dag.total_effects()
    assert list(effects) == list(garden_dag.edges())
    likely = effects[effects["probability"] > 0.5].set_index(["source", "target"])
    assert set(likely.index) == {*TRUE_WEIGHTS, ("rain", "crop")}
    assert likely.loc[("rain", "crop"), "weight"] == pytest.approx(-15, rel=0.15)
    assert garden_dag.effect("rain", "crop", (800, 810))["median"] == pytest.approx(-150, rel=0.15)


def test_simulate_with_and_without_an_intervention(garden_dag):
    data, rows = garden(), garden_dag.simulate(4000)
    np.testing.assert_allclose(rows.corr(), data.corr(), atol=0.1)
    np.testing.assert_allclose(rows.std(), data.std(), rtol=0.15)
    wet = garden_dag.simulate(4000, do={"soil": 45})
    assert (wet["soil"] == 45).all()
    assert wet["crop"].mean() == pytest.approx(5000 - 300 * 45 + 40 * 10, abs=120)
    assert wet["rain"].mean() == pytest.approx(800, abs=4)
    pd.testing.assert_frame_equal(rows, garden_dag.simulate(4000))
    for options, message in [({"do": {"corn": 1}}, "'corn'"), ({"do": {"sun": np.nan}}, "finite")]:
        with pytest.raises(ValueError, match=message):
            garden_dag.simulate(5, **options)


@pytest.mark.long
def test_a_misfit_is_reported_and_bagged_on_request():
    data = garden()
    data["crop"] += 300 * (data["soil"] - 40) ** 2
    bagged, plain = (
        slimjax.fit_dag(data, nonlinear=False, bagging=choice, **QUICK) for choice in (True, False)
    )
    assert bagged.bagged
    assert not plain.bagged
    assert "Bagged" in bagged.summary()
    assert "24 resamples" in bagged.summary()
    assert all("Residuals are dependent" in fit.summary() for fit in (bagged, plain))
    sure, hedged = (
        [fit.edge_probabilities.loc[edge] for edge in [("rain", "soil"), ("soil", "rain")]]
        for fit in (plain, bagged)
    )
    assert max(sure) > 0.95 > max(hedged)
    assert sum(hedged) > 0.9
    assert bagged.to_arviz(log_likelihood=False)["posterior"]["weights"].shape == (4, 200, 4, 4)


def misfit_of(columns):
    table = prepare_table(np.column_stack(columns))
    return check_draws(table, empty_graph(len(columns)), Laplace())


def test_the_checks_tell_dependence_from_autocorrelation_and_sorting():
    assert not misfit_of([NOISE[0], NOISE[1] ** 3, NOISE[2].round(1)]).warnings
    shared_scale = misfit_of([NOISE[0] * np.exp(NOISE[3]), NOISE[1] * np.exp(NOISE[3]), NOISE[2]])
    assert (shared_scale.dependent, shared_scale.autocorrelated) == (True, False)
    assert "x0 and x1" in shared_scale.warnings[0]
    with pytest.warns(slimjax.DataWarning, match="slow drift"):
        smooth = misfit_of([np.convolve(row, np.ones(4), "same") for row in NOISE])
    assert (smooth.dependent, smooth.autocorrelated) == (False, True)
    assert smooth.effective_rows < 100
    in_order = misfit_of([np.sort(NOISE[0]), NOISE[1]])
    assert not in_order.found
    assert "sorted by 'x0'" in in_order.warnings[0]


def test_disputed_edges_are_named():
    by_chain = np.array([[[0, 1], [0, 0]], [[0, 0.1], [0.4, 0]]])
    [text] = disputed_edges(by_chain, pd.Index(["a", "b"]))
    assert "a -> b (0.10 to 1.00)" in text
    assert "b -> a" not in text


class Recorder:
    """Stands for `Chains`, and notes what is asked of them."""

    def continue_from(self, donors):
        self.last = ("continue", donors.tolist())

    def restart(self, chosen):
        self.last = ("restart", chosen.tolist())


def reviewed(restarts, offsets, is_last=False):
    chains = Recorder()
    recent = {"log_likelihood": NOISE + np.c_[offsets], "num_weights": np.zeros((4, 400))}
    restarts(chains, recent, is_last)
    return chains.last


def test_only_chains_that_are_far_behind_are_restarted():
    restarts = ChainRestarts(100, 4)
    assert reviewed(restarts, [0, -5, -300, 0]) == ("continue", [0, 1, 0, 3])
    assert not restarts.warnings()
    assert reviewed(restarts, [0, 50, 0, 0], is_last=True) == ("continue", [1] * 4)
    assert "Only one of 4 independent starts" in restarts.warnings()[0]


def test_chains_start_afresh_rather_than_all_descend_from_one():
    restarts = ChainRestarts(100, 4)
    assert reviewed(restarts, [0, -300, -300, 0]) == ("continue", [0, 0, 3, 3])
    assert reviewed(restarts, [0, 0, -300, -300]) == ("restart", [False, False, True, True])
    assert reviewed(restarts, [0, 0, 0, -300], is_last=True) == ("continue", [0, 1, 2, 0])
    assert not restarts.warnings()
