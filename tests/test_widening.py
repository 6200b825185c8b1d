"""With no option given, `fit_dag` widens its model, or coarsens it, as the table calls for."""

import networkx
import numpy as np
import pandas as pd
import problems
import pytest
from conftest import QUICK, assert_survives_saving, edge_set, garden, with_gaps

import slimjax
from slimjax._dag.fitting.plan import plan_dag
from slimjax._dag.fitting.widening import Widening
from slimjax._data.preparation import prepare_table
from slimjax._fitting.settings import Settings

NOISE = np.random.default_rng(2).normal(size=(6, 400))


def skewed():
    """dose -> level, which is linear in its logarithm; heat acts on the spread of gust alone."""
    dose, heat = NOISE[0] * np.abs(NOISE[0]) ** 0.5, NOISE[1]
    level, gust = 50 * np.exp(0.5 * dose + 0.4 * NOISE[2]), np.exp(np.tanh(heat)) * NOISE[3]
    return pd.DataFrame({"dose": 10 + 2 * dose, "level": level, "heat": heat, "gust": gust})


def misfit():
    """a -> c <- b and c -> d, where the effects of a and b multiply."""
    a, b = NOISE[:2]
    c = a + b + a * b + 0.3 * NOISE[2]
    return pd.DataFrame({"a": a, "b": b, "c": c, "d": c + NOISE[3]})


@pytest.fixture(scope="module")
def wide():
    return slimjax.fit_dag(skewed(), **QUICK)


@pytest.fixture(scope="module")
def coarse():
    return slimjax.fit_dag(misfit(), **QUICK)


def test_a_table_that_the_linear_model_fits_is_not_widened(garden_dag):
    assert type(garden_dag) is slimjax.DagFit
    assert not garden_dag.coarsened
    assert set(garden_dag.transforms) == {"none"}
    assert garden_dag.links()["direction"].min() > 0.99


def test_a_transform_and_a_noise_scale_are_found_and_named(wide):
    assert not wide.coarsened
    assert wide.transforms[wide.transforms != "none"].to_dict() == {"level": "learned"}
    assert edge_set(wide) == edge_set(wide, 0.9) == {("dose", "level"), ("heat", "gust")}
    assert "spread of the other: heat -> gust" in wide.summary()


def test_curves_and_scales_do_not_patch_an_edge_that_the_pilot_reversed():
    problem, settings = (
        problems.warped(100, 10, 5000),
        Settings("auto", 4, None, 250, 0, None, False),
    )
    table = prepare_table(problem.data)
    widening = Widening.of(table, plan_dag(table, settings), settings, "")
    pilot, full = (
        {tuple(table.names[pair]) for pair in np.argwhere(own.edges)}
        for own in (widening.pilot, widening.full)
    )
    assert pilot != full == problem.edges
    assert not widening.full_model.plan.nonlinear
    assert not widening.full_model.plan.scales


def test_weights_and_effects_are_mean_slopes_in_the_users_units(wide):
    data = skewed()
    slope = 0.25 * data["level"].mean()
    assert wide.weights.loc["dose", "level"] == pytest.approx(slope, rel=0.15)
    assert wide.total_effects(0.5).set_index("source")["weight"]["dose"] == pytest.approx(
        slope, rel=0.15
    )
    assert abs(wide.weights.loc["heat", "gust"]) < 0.1
    low, high = (wide.simulate(4000, do={"dose": own})["level"] for own in (8, 12))
    assert low.min() > 0
    assert high.mean() - low.mean() == pytest.approx(50 * np.exp(0.08) * 2 * np.sinh(0.5), rel=0.15)
    function = wide.edge_function("dose", "level")
    at = np.interp([8, 12, *data["dose"]], function["x"], function["median"])
    assert at[1] - at[0] == pytest.approx(high.mean() - low.mean(), rel=0.1)
    assert abs(at[2:].mean()) < 2


def test_a_table_that_no_model_fits_is_coarsened_and_graded(coarse):
    assert coarse.coarsened
    assert not coarse.bagged
    assert coarse.diagnostics().converged
    assert "400 rows count as" in coarse.summary()
    links = coarse.links().set_index(["source", "target"])
    assert {frozenset(pair) for pair in links.index} >= {*map(frozenset, ["ac", "bc", "cd"])}
    assert links["direction"].max() < 0.95


@pytest.mark.parametrize("name", ["wide", "coarse"])
def test_every_method_describes_one_distribution_and_survives_saving(name, request, tmp_path):
    dag = request.getfixturevalue(name)
    included = dag.to_arviz(log_likelihood=False)["posterior"]["included"].to_numpy()
    probabilities = dag.edge_probabilities
    np.testing.assert_allclose(included.mean((0, 1)), probabilities)
    for graph in included[0, ::10]:
        assert networkx.is_directed_acyclic_graph(networkx.DiGraph(graph))
    for link in dag.links(0).itertuples():
        forward = probabilities.loc[link.source, link.target]
        assert link.probability * link.direction == pytest.approx(forward)
        assert link.probability == pytest.approx(
            forward + probabilities.loc[link.target, link.source]
        )
    loaded = assert_survives_saving(dag, tmp_path)
    pd.testing.assert_frame_equal(loaded.links(0), dag.links(0))
    assert (loaded.coarsened, *loaded.transforms) == (dag.coarsened, *dag.transforms)


@pytest.mark.long
def test_knowledge_gaps_and_interventions_hold_in_a_coarsened_fit():
    dag = slimjax.fit_dag(
        with_gaps(misfit(), 0.05),
        required=[("d", "a")],
        forbidden=[("c", "b")],
        interventions=pd.DataFrame({"b": np.arange(400) < 20}),
        **QUICK,
    )
    assert dag.coarsened
    assert dag.edge_probabilities.loc["d", "a"] == 1
    assert dag.edge_probabilities.loc["c", "b"] == 0
    evidence = dag.links().set_index(["source", "target"])["evidence"]
    assert evidence["d", "a"] == evidence["b", "c"] == "knowledge"
    assert np.isfinite(dag.impute()).all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": True}, "give None"),
        ({"transform": {"sun": "sqrt"}}, "choose from"),
        ({"transform": {"moon": "log"}}, "'moon'"),
        ({"transform": {"crop": "log"}}, "above zero"),
        ({"nonlinear": "yes"}, "True, False, or None"),
    ],
)
def test_bad_options_are_refused_before_sampling(options, message, no_sampling):
    with pytest.raises(ValueError, match=message):
        slimjax.fit_dag(garden(), **options)
