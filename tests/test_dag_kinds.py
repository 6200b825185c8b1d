"""`fit_dag` and its result, with discrete and censored columns."""

import numpy as np
import pandas as pd
import pytest
from conftest import QUICK, assert_survives_saving, edge_set, with_gaps
from scipy import special

import slimjax

pytestmark = pytest.mark.filterwarnings("ignore::slimjax.DataWarning")

SITE_EFFECTS = {"north": 1.0, "=south": -1.0, "west": 0.0}
EDGES = {
    ("site", "dose"),
    ("age", "dose"),
    ("dose", "cured"),
    ("dose", "visits"),
    ("age", "grade"),
    ("dose", "ward"),
}


def clinic(num_rows=600, seed=0):
    rng = np.random.default_rng(seed)
    site, age = rng.choice(list(SITE_EFFECTS), num_rows), rng.uniform(-2, 2, num_rows)
    dose = pd.Series(site).map(SITE_EFFECTS).to_numpy() + age + 0.6 * rng.laplace(size=num_rows)
    grade = np.digitize(age + rng.normal(size=num_rows), [-1, 0.5])
    ward = (np.outer(dose, [0, 1, -1]) + rng.gumbel(size=(num_rows, 3))).argmax(1)
    columns = {
        "site": site,
        "age": 50 + 10 * age,
        "dose": dose,
        "cured": np.where(0.7 * dose > rng.normal(size=num_rows), "yes", "no"),
        "visits": rng.poisson(np.exp(1 + 0.3 * dose) * rng.gamma(8, 1 / 8, num_rows)),
        "grade": pd.Categorical.from_codes(grade, ["low", "mid", "high"], ordered=True),
        "ward": np.array(["A", "B", "C"])[ward],
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def dag():
    return slimjax.fit_dag(with_gaps(clinic(), 0.004), kinds="all", num_samples=100)


def links_of(dag):
    return {frozenset(pair) for pair in dag.links()[["source", "target"]].to_numpy()}


def test_each_kind_is_named_and_the_graph_is_found(dag):
    kinds = "categorical continuous continuous binary count ordinal categorical"
    assert list(dag.kinds) == kinds.split()
    assert edge_set(dag, 0.9) == EDGES
    assert dag.diagnostics().converged
    assert not dag.coarsened
    assert "approximate scores" in dag.summary()


def test_weights_are_slopes_of_expected_values_or_sizes(dag):
    dose, weights = clinic()["dose"], dag.weights
    into_cured = 0.7 * np.exp(-((0.7 * dose) ** 2) / 2).mean() / (2 * np.pi) ** 0.5
    shares = special.softmax(np.outer(dose, [0, 1, -1]), 1)
    moved = shares * ([0, 1, -1] - shares @ np.c_[[0, 1, -1]])
    expected = {
        ("dose", "cured"): into_cured,
        ("dose", "visits"): 0.3 * np.exp(1 + 0.3 * dose).mean(),
        ("dose", "ward"): np.abs(moved.mean(0)).sum() / 2,
        ("site", "dose"): 2,
    }
    for edge, value in expected.items():
        assert weights.loc[edge] == pytest.approx(value, rel=0.15), edge
    totals = dag.total_effects(0.5).set_index(["source", "target"])["weight"]
    assert totals["site", "cured"] == pytest.approx(2 * into_cured, rel=0.2)
    assert totals["age", "ward"] == pytest.approx(0.1 * expected["dose", "ward"], rel=0.2)


def test_a_category_has_an_effect_for_each_level(dag):
    effects = dag.edge_function("site", "dose").set_index("x")["median"]
    assert effects.to_dict() == pytest.approx(SITE_EFFECTS, abs=0.15)
    wards = dag.edge_function("dose", "ward").pivot(index="x", columns="level", values="median")
    assert wards["B"].is_monotonic_increasing
    assert wards["C"].is_monotonic_decreasing
    np.testing.assert_allclose(wards.sum(axis=1), 0, atol=0.02)
    assert len(dag.plot_edge_functions().axes) >= len(EDGES)
    assert {axes.get_title() for axes in dag.plot_shapes().axes} - {""} == {"age", "dose"}


def test_simulated_rows_are_like_the_data_and_obey_an_intervention(dag):
    data, rows = clinic(), dag.simulate(3000)
    for name in ("site", "cured", "grade", "ward"):
        found, seen = (own[name].value_counts(normalize=True).to_dict() for own in (rows, data))
        assert found == pytest.approx(seen, abs=0.04)
    assert (rows["visits"] == rows["visits"].round()).all()
    found, seen = (
        np.bincount(own["visits"].clip(0, 9).astype(int)) / len(own) for own in (rows, data)
    )
    np.testing.assert_allclose(found.cumsum(), seen.cumsum(), atol=0.04)
    north = dag.simulate(2000, do={"site": "north"})
    assert set(north["site"]) == {"north"}
    assert north["dose"].mean() == pytest.approx(1, abs=0.2)
    with pytest.raises(ValueError, match="east"):
        dag.simulate(1, do={"site": "east"})


def test_the_probabilities_of_a_cells_levels_add_up_and_gaps_get_levels(dag):
    row = clinic(1, seed=1)
    rows = pd.concat([row.assign(ward=own) for own in ("A", "B", "C", None)], ignore_index=True)
    density = np.exp(dag.log_density(rows))
    assert density[:3].sum() == pytest.approx(density[3], rel=0.01)
    filled, data = dag.impute(), clinic()
    for name in ("site", "cured", "grade", "ward"):
        assert set(filled[name]) == set(data[name])
    assert (filled["visits"] == filled["visits"].round()).all()


def test_arviz_has_cuts_and_dispersions_and_the_fit_survives_saving(dag, tmp_path):
    posterior = dag.to_arviz(log_likelihood=False)["posterior"].mean(("chain", "draw"))
    cuts = posterior["cut_points"].sel(cut=["grade: 1", "grade: 2"])
    np.testing.assert_allclose(cuts, [-1, 0.5], atol=0.25)
    assert float(posterior["dispersion"].sel(count="visits")) == pytest.approx(1 / 8, abs=0.07)
    assert_survives_saving(dag, tmp_path)


def test_two_binary_columns_are_linked_with_no_direction():
    rng = np.random.default_rng(0)
    a = rng.random(400) < 0.3
    dag = slimjax.fit_dag(pd.DataFrame({"a": a, "b": rng.random(400) < 0.2 + 0.5 * a}), **QUICK)
    [link] = dag.links().itertuples()
    assert link.probability > 0.95
    assert link.direction < 0.7
    assert link.evidence == "none"
    difference = dag.edges(0).set_index("source")["weight"]["a"]
    assert difference == pytest.approx(0.5, abs=0.08)


def test_a_rating_that_piles_up_makes_no_link_past_it_and_no_sure_direction():
    a, b, c, d = np.random.default_rng(1).normal(size=(4, 500))
    b += 0.8 * a
    scores = pd.DataFrame({"a": a, "b": b + 2.5, "c": c + 0.8 * b, "d": d})
    dag = slimjax.fit_dag((5 + 1.6 * scores).round().clip(0, 10), **QUICK)
    assert links_of(dag) == {frozenset("ab"), frozenset("bc")}
    assert dag.links()["direction"].max() < 0.85


def test_a_censored_value_acts_as_it_truly_is():
    a, b, c, d = np.random.default_rng(0).laplace(size=(4, 400))
    b += 0.8 * a
    data = pd.DataFrame({"a": a, "b": b.clip(-0.5), "c": c + 0.8 * b, "d": d})
    dag = slimjax.fit_dag(data, **QUICK)
    assert dag.kinds["b"] == "censored"
    assert edge_set(dag) == {("a", "b"), ("b", "c")}
    np.testing.assert_allclose(dag.edges()["weight"], 0.8, atol=0.12)
    rows = dag.simulate(3000)
    assert rows["b"].min() == -0.5
    assert (rows["b"] == -0.5).mean() == pytest.approx((b < -0.5).mean(), abs=0.05)


@pytest.mark.long
def test_the_exact_sampler_agrees_with_the_scores():
    data = clinic(400)[["site", "age", "dose", "cured"]]
    options = {"kinds": "all", "nonlinear": False, "required": [("site", "dose")], **QUICK}
    scores, exact = (slimjax.fit_dag(data, bagging=own, **options) for own in (None, False))
    assert "approximate" not in exact.summary()
    assert exact.diagnostics().converged
    np.testing.assert_allclose(exact.edge_probabilities, scores.edge_probabilities, atol=0.25)
    # Their slabs differ, and so do the odds of a doubtful parent, which moves its rival's weight.
    options["forbidden"] = [("site", "cured"), ("age", "cured")]
    fits = (slimjax.fit_dag(data, bagging=own, **options) for own in (None, False))
    columns = ["weight", "lower", "upper"]
    first, second = (own.edges().sort_values(["source", "target"])[columns] for own in fits)
    np.testing.assert_allclose(first, second, rtol=0.04)


def test_many_gaps_are_named_and_leave_no_sure_direction():
    data = with_gaps(clinic(300)[["site", "age", "dose", "cured"]], 0.15)
    dag = slimjax.fit_dag(data, kinds="all", **QUICK)
    assert "fill each only once" in dag.summary()
    assert links_of(dag) >= {frozenset(edge) for edge in EDGES if set(edge) <= set(data)}
    assert dag.links()["direction"].max() < 0.95


def test_a_censored_column_on_a_log_scale_keeps_its_link():
    data = clinic(300)[["dose", "cured"]]
    data["level"] = np.exp(data["dose"] + np.random.default_rng(1).normal(size=300))
    options = {"transform": {"level": "log"}, "limits": {"level": (0.3, None)}, "nonlinear": False}
    dag = slimjax.fit_dag(data, kinds="all", **options, **QUICK)
    assert frozenset(["dose", "level"]) in links_of(dag)
