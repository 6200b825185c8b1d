"""Effects, next experiments and shifts, from made-up draws whose answers are known."""

import numpy as np
import pandas as pd
import pytest
from made_up import Blank, grouped_dag, noise_table
from scipy import stats

import slimjax
from slimjax._dag.discrete import Discrete
from slimjax._dag.node import solve
from slimjax._dag.results.context import given_of
from slimjax._dag.results.effects import each_draw
from slimjax._dag.results.experiments import expected_gains
from slimjax._dag.results.simulator import Simulator
from slimjax._dag.terms.basis import features
from slimjax._dag.transform import KNOT_PERCENTILES, Transforms

ROWS = np.arange(60)


def mixed_table():
    data = noise_table("x")
    data["sick"] = np.where(ROWS % 2, "yes", "no")
    data["visits"] = np.random.default_rng(1).poisson(3, 60)
    data["town"] = np.random.default_rng(2).choice(list("pqr"), 60)
    data["y"] = np.random.default_rng(3).normal(size=60)
    return data, {"kinds": {"sick": "binary", "visits": "count", "town": "categorical"}}


def test_a_linear_effect_is_exact_and_counts_graphs_without_a_path_as_zero():
    blank = Blank(noise_table("abc"))
    blank.weights[:140, 0, 1], blank.weights[:, 1, 2] = np.linspace(1, 2, 140), 3
    blank.weights[140:, 1, 0] = 1
    blank.table.scale[:] = [2, 1, 10]
    dag, changes = blank.fit(), np.append(np.linspace(1, 2, 140), np.zeros(60)) * 3 * 5 * 4
    found = dag.effect("a", "c", values=(1, 5), interval=0.9)
    assert list(found.index) == ["median", "lower", "upper", "probability"]
    np.testing.assert_allclose(found, [*np.quantile(changes, [0.5, 0.05, 0.95]), 0.7], rtol=1e-6)
    assert dag.effect("c", "a").tolist() == [0, 0, 0, 0]
    low, high = (default := dag.effect("b", "c")).attrs["values"]
    assert (noise_table("abc")["b"] <= low).mean() == 0.25
    assert default["median"] == pytest.approx(30 * (high - low))


def test_an_effect_follows_a_curve_over_its_noise_with_no_width_of_its_own():
    blank = Blank(noise_table("abc"), wide=True)
    blank.weights[:, 0, 1], blank.draws["curves"][:, 1, 2, 4] = 1, 3
    found = blank.fit().effect("a", "c", (-1, 0.5))
    low, high = (
        stats.norm(a).expect(lambda b: 3 * features(np.array([b]))[4, 0]) for a in (-1, 0.5)
    )
    assert found["median"] == pytest.approx(high - low, rel=0.005)
    assert found["upper"] - found["lower"] < 1e-5


def test_an_effect_on_the_spread_changes_the_mean_of_a_transformed_column():
    blank, knots = (
        Blank(noise_table("ab"), wide=True),
        np.array([[np.nan, k] for k in (0, 1, 7, 400)]),
    )
    blank.fix(knots=knots, bend=[0, 7.0])
    blank.draws["scales"][:, 0, 1, 0] = 0.5
    noise = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    inverse = Transforms(knots[:, 1:], np.array([7.0])).inverse
    low, high = (inverse(np.exp(0.5 * u) * noise[None]).mean() for u in (0, 0.8))
    assert blank.fit().effect("a", "b", (0, 2))["median"] == pytest.approx(high - low, rel=0.03)


def test_effects_of_and_through_every_kind_of_column():
    blank = Blank(*mixed_table(), draws=4)
    blank.weights[:, 0, 1:4], blank.weights[:, 1:3, 4] = 1, [2, 0.5]
    blank.draws["odds"][:, 0, 2, 1] = np.log(4)
    blank.draws["level_effects"][:, 3, 4] = [0, 0, 3]
    dag = blank.fit()
    expected = {"sick": stats.norm.cdf(1) - 0.5, "visits": np.exp(0.5) - 1, "town": 1 / 3}
    expected["y"] = np.array([2, 0.5, 3]) @ list(expected.values())
    for target, change in expected.items():
        assert dag.effect("x", target, (0, 1))["median"] == pytest.approx(change, rel=0.01)
    assert dag.effect("sick", "y")["median"] == pytest.approx(2)
    assert dag.effect("sick", "y", ("yes", "no"))["median"] == pytest.approx(-2)
    assert dag.effect("town", "y", ("p", "r"))["median"] == pytest.approx(3)
    for arguments, message in [
        (("town", "y"), "say which two"),
        (("sick", "y", ("no", "maybe")), "no level 'maybe'"),
        (("x", "y", (0, np.inf)), "finite number"),
        (("x", "y", 1), "give two values"),
        (("x", "x"), "two variables"),
        (("x", "z"), "'z'"),
    ]:
        with pytest.raises(ValueError, match=message):
            dag.effect(*arguments)
    with pytest.raises(ValueError, match="interval is 90"):
        dag.effect("x", "y", interval=90)


def test_effects_and_shifts_average_over_groups_and_hidden_causes():
    data, options = mixed_table()
    blank = Blank(data, options | {"groups": np.where(ROWS < 15, "u", "v")}, draws=4, hidden=1)
    blank.weights[:, 0, 1], blank.shifts[:, 1, 1], blank.shifts[:, :, 3] = 1, 2, 1
    blank.draws["odds"][:, 0, 0, blank.terms.span_of(type(blank.terms.kinds[2])).columns] = np.log(
        [1, 4]
    )
    shifts = blank.fit().shifts().set_index("variable")["shift"]
    sick = (stats.norm.cdf(data["x"] + 2) - stats.norm.cdf(data["x"])).mean()
    assert shifts.to_dict() == pytest.approx({"sick": sick, "town": 1 / 3}, rel=0.01)
    blank.weights[:, 5, 1] = 1
    changes = [np.diff(stats.norm(-shift, 2**0.5).cdf([0, 1]))[0] for shift in (0, 2)]
    found = blank.fit().effect("x", "sick", (0, 1))["median"]
    assert found == pytest.approx(np.average(changes, weights=[1, 3]), rel=0.01)


def test_simulated_rows_solve_the_model_s_own_equations():
    """With every kind of term, and a different graph in each draw."""
    data, generator = noise_table("abcd").assign(e=ROWS % 2), np.random.default_rng(0)
    options = {
        "lags": 2,
        "groups": ROWS // 20,
        "subject": ROWS // 30,
        "kinds": {"e": "categorical"},
    }
    data["e"] = generator.integers(3, size=60)
    blank = Blank(data, options, draws=6, wide=True, hidden=1, covariates=2)
    names = ("weights", "curves", "scales", "level_effects")
    lagged = [f"lagged_{name}" for name in names[1:]]
    for name in (*names, *lagged, "intercept", "group_scales", "subject_levels"):
        own = blank.draws[name]
        own += 0.2 * generator.normal(size=own.shape) * (generator.random(own.shape) < 0.5)
    for number in range(6):
        place = generator.permutation(5)
        for name in names:
            blank.draws[name][number, :5][place[:, None] >= place] = 0
    blank.fix(knots=np.percentile(data, KNOT_PERCENTILES, axis=0) * [1, 1, np.nan, 1, np.nan])
    blank.draws["bend"] = generator.normal(size=(6, 5))
    given = given_of(blank.table, np.arange(20, 50)) | {
        "covariates": generator.normal(size=(30, 2))
    }
    normal = generator.normal(size=(6, 6, 30)).clip(-3, 3)
    held = np.vstack([np.full((3, 30), np.nan), generator.normal(size=30), data["e"][:30]])
    past = given.pop("past")
    simulator = Simulator(blank.draws, blank.fit()._sources)
    rows = simulator.rows(stats.norm.cdf(normal), given, held, past.transpose(1, 2, 0)[None])
    for draw, own, cells in zip(each_draw(blank.draws), normal, rows.cells, strict=True):
        terms = blank.terms.read(draw | given | {"past": past, "hidden": own[5:].T})
        transforms, nodes = Transforms.of(draw), terms.nodes(draw)
        arguments = ~np.isnan(held), transforms.forward(held), Discrete.of(draw), generator
        expected = transforms.inverse(solve(nodes, terms, own[:5], *arguments))
        np.testing.assert_allclose(cells, expected, rtol=0.005, atol=0.005)


def chains(size, count=1):
    """Each of `count` normal chains has its root anywhere."""
    edges = np.zeros((200 * size, count * size, count * size), bool)
    for start in range(0, count * size, size):
        root = np.random.default_rng(start).permutation(len(edges)) % size
        for at in range(size - 1):
            ends = start + at, start + at + 1
            edges[:, *ends], edges[:, *ends[::-1]] = root <= at, root > at
    return edges


def test_in_a_normal_chain_the_middle_is_set_next():
    blank = Blank(noise_table("abcde"), draws=1000)
    blank.weights[:] = chains(5)
    best = blank.fit().next_experiments()
    assert list(best["variable"]) == list("cbdae")
    # Setting a settles all four links if it is the root, and else only its own.
    np.testing.assert_allclose(best["gain"], [3.2, 2.8, 2.8, 1.6, 1.6])
    np.testing.assert_allclose(
        expected_gains(chains(5, 20)), np.tile([1.6, 2.8, 3.2, 2.8, 1.6], 20)
    )


def test_independent_directions_settle_no_other_and_sure_ones_gain_nothing():
    edges, is_forward = np.zeros((1000, 40, 40), bool), np.random.default_rng(0).random((1000, 39))
    is_forward = is_forward < np.linspace(0.6, 0.8, 39)
    first = np.arange(39)
    edges[:, first, first + 1], edges[:, first + 1, first] = is_forward, ~is_forward
    np.testing.assert_allclose(expected_gains(edges), [1, *[2] * 38, 1])
    assert not expected_gains(edges[[0] * 10]).any()


def test_a_variable_between_two_others_directs_their_link():
    places = np.random.default_rng(0).random((3000, 3))
    gains = expected_gains(places[:, :, None] < places[:, None])
    np.testing.assert_allclose(gains, 2 + 1 / 3, atol=0.03)


def test_shifts_are_differences_from_the_first_group(tmp_path):
    blank = grouped_dag()
    blank.table.scale[1] = 10
    dag = blank.fit()
    expected = {"group": ["second", "third"], "variable": ["b", "c"], "probability": [1, 0.8]}
    expected |= {"shift": [20.0, 0], "scale_ratio": [1.0, 3]}
    pd.testing.assert_frame_equal(dag.shifts(), pd.DataFrame(expected))
    assert len(dag.shifts(0.9)) == 1
    assert "Beside first, these equations differ (see shifts): b in second, c in" in dag.summary()
    assert dag.diagnostics().converged
    assert dag.latent_edges(0).empty
    posterior = dag.to_arviz(log_likelihood=False)["posterior"]
    assert (posterior["shift"].sel(group="second", column="b") == 20).all()
    assert not posterior["intercept"].to_numpy().any()
    dag.save(tmp_path / "dag.nc")
    pd.testing.assert_frame_equal(slimjax.load(tmp_path / "dag.nc").shifts(), dag.shifts())


def test_simulated_rows_have_their_groups_in_the_index():
    rows = grouped_dag().fit().simulate(3000, do={"a": 0}).groupby("group")
    np.testing.assert_allclose(rows["b"].mean(), [0, 2, 0], atol=0.15)
    np.testing.assert_allclose(rows["c"].std(), [1, 1, 7.4**0.5], rtol=0.1)


def test_a_fit_without_groups_or_lags_has_none_to_show():
    dag = Blank(noise_table("ab")).fit()
    assert dag.shifts(0).shape == (0, 5)
    assert list(dag.lagged_edges(0)) == ["source", "target", "lag", *list(dag.edges())[2:]]
    pd.testing.assert_frame_equal(dag.any_lag_probabilities, dag.edge_probabilities)
    with pytest.raises(ValueError, match="groups="):
        dag.plot_shifts()
    for name in ("forecast", "plot_forecast", "impulse_responses", "plot_unrolled"):
        with pytest.raises(ValueError, match="lags="):
            getattr(dag, name)(1)
