"""The benchmarks' scores, tables and guards. Nothing here is fitted."""

import json

import default_dag
import designs
import numpy as np
import pandas as pd
import paper
import problems
import pytest
import real
import real_data
import release
import release_accuracy
import release_sides
import release_timing
import run
import scores
import series
from data_folder import DataFolder, Skipped
from harness import Harness, PeerFit
from mechanisms import Mechanism
from store import Store, source_hash

CHAIN = frozenset({("a", "b"), ("b", "c")})
NEED_DATA = [
    *("false_alarms.real_sets", "groups.reagents", "groups.grouped_sets", "series.series_sets"),
    *("speed.sachs", "scale.pigs", "latent_models.ecoli_time", "real_data.iid"),
    *("default_dag.real", "default_dag.sachs_conditions", "default_dag.sachs_interventions"),
    *("paper_simulated.networks", "paper_real.faithful_and_abalone", "paper_real.pairs"),
    *("paper_real.sachs", "paper_real.ecoli"),
]


def matrix(**probabilities):
    frame = pd.DataFrame(0.0, list("abc"), list("abc"))
    for (source, target), value in probabilities.items():
        frame.loc[source, target] = value
    return frame


def launch(out, studies, *arguments, add_options=real_data.add_options):
    absent = ["--peer-python", str(out / "absent")]
    Harness("", studies, add_options, ["--out", str(out), *absent, *map(str, arguments)]).run()
    return out / "standard"


@pytest.fixture
def data_folder(tmp_path):
    """Two sets of one origin with the graph a -> b -> c."""
    for seed, name in enumerate(["first", "second"]):
        folder = tmp_path / "data" / "real" / name
        folder.mkdir(parents=True)
        values = np.random.default_rng(seed).normal(size=(20, 3))
        pd.DataFrame(values, columns=list("abc")).to_csv(folder / "data.csv", index=False)
        (folder / "edges.csv").write_text("source,target\na,b\nb,c\n")
        about = {"kind": "iid", "truth": "graph", "origin": "one", "text": [], "nominal": []}
        (folder / "about.json").write_text(json.dumps(about))
    return tmp_path / "data"


def test_a_missing_extra_or_reversed_edge_is_one_error():
    assert problems.shd({("a", "b")}, CHAIN) == 1
    assert problems.shd({*CHAIN, ("a", "c")}, CHAIN) == 1
    assert problems.shd({("b", "a"), ("b", "c")}, CHAIN) == 1
    assert problems.f1({("a", "b")}, CHAIN) == pytest.approx(2 / 3)


def test_a_simulated_problem_depends_on_its_seed_alone_and_is_acyclic():
    first, again, other = (problems.sparse(seed, 8, 50) for seed in (1, 1, 2))
    assert first.data.equals(again.data)
    assert first.edges == again.edges != other.edges
    order = problems.true_order(first)
    assert problems.order_is_right(order, first.edges)
    assert not problems.order_is_right(order[::-1], first.edges)


def test_scores_against_a_graph(data_folder):
    case = real.load("first", data_folder / "real")
    score = real.score(matrix(ab=0.9, ba=0.1, bc=0.2, cb=0.6, ac=0.7), case)
    assert (score["errors"], score["relative_errors"]) == (2, 1)
    assert (score["judged"], score["sure"], score["sure_right"]) == (2, 1, 1)
    assert score["link_f1"] == pytest.approx(0.8)
    assert score["brier"] == pytest.approx((0.1**2 + 0.75**2) / 2)
    assert real.score(matrix(), case)["relative_errors"] == 1
    assert real.score(matrix(ab=0.5, ba=0.5), case)["brier"] == 0.25


def test_sets_of_one_origin_count_once():
    counts = {"judged": 4, "sure": 2, "sure_right": 1}
    rows = [{"origin": o, "brier": b, **counts} for o, b in [("x", 0.0), ("x", 0.2), ("y", 0.5)]]
    expected = {"brier": 0.3, "judged": 12, "sure_share": 0.5, "sure_right": 0.5}
    assert real.summary(rows).to_dict() == pytest.approx(expected)


def test_calibration_scores():
    outcomes = scores.edge_outcomes(matrix(ab=0.8, ac=0.8, bc=1.0), CHAIN)
    assert scores.brier(outcomes) == pytest.approx((0.2**2 + 0.8**2) / 6)
    assert scores.overconfidence(outcomes) == pytest.approx(1 - 0.4)
    bands = [
        (band["band"], band["true"], band["count"]) for band in scores.calibration_bands(outcomes)
    ]
    assert bands == [("0.7 to 0.9", 0.5, 2), ("0.9 to 1.0", 1, 1)]


def test_factors_match_in_any_order_and_sign_and_a_missed_one_scores_zero():
    true = np.array([[1.0, 0], [2, 0], [0, 3]])
    assert scores.match_factors(true, -2 * true[:, ::-1])[0] == pytest.approx(1)
    assert scores.match_factors(true, true[:, 1:])[0] == pytest.approx(0.5)
    assert scores.match_factors(true, true[:, :0])[0] == 0


def test_effective_draws_of_repeated_antithetic_and_constant_chains():
    normal = np.random.default_rng(0).normal(size=(4, 2000))
    assert scores.effective_draws(normal.repeat(2, 1)) == pytest.approx(8000, rel=0.15)
    assert scores.effective_draws(np.stack([normal, -normal], -1).reshape(4, -1)) > 16_000
    assert scores.effective_draws(np.zeros((4, 100))) == 1


def test_ratios_are_taken_within_a_seed():
    times = {1: (10, 5), 2: (20, 2), 3: (4, 4)}
    rows = [
        {"seed": seed, "side": side, "seconds": value}
        for seed, pair in times.items()
        for side, value in zip(release_sides.SIDES, pair, strict=True)
    ]
    [row] = release_timing.ratios(rows)
    assert (row["median ratio"], row["lowest"], row["highest"]) == (0.5, 0.1, 1)


def test_an_undirected_edge_of_a_peer_follows_the_columns():
    assert PeerFit(matrix(ab=0.5, ba=0.5, cb=1), 0).edges == {("a", "b"), ("c", "b")}


def test_the_data_folder_or_its_parent_is_accepted(data_folder):
    for root in (data_folder, data_folder.parent):
        assert DataFolder(root).path("real") == data_folder / "real"
    with pytest.raises(Skipped, match="has no sachs"):
        DataFolder(data_folder).sachs()


def test_studies_of_real_data_say_that_they_were_skipped(tmp_path, capsys, no_sampling):
    studies = [study for script in run.SCRIPTS for study in run.studies_of(script)]
    folder = launch(tmp_path, studies + paper.STUDIES, *NEED_DATA)
    assert capsys.readouterr().out.count("Give DATA=DIR") == len(NEED_DATA)
    for name in NEED_DATA:
        for suffix in ("md", "csv"):
            assert "Skipped: it needs the data folder" in (folder / f"{name}.{suffix}").read_text()


def test_a_failure_and_a_missing_peer_lose_no_other_table(tmp_path):
    def failing(harness):
        harness.report({"done": 1})
        raise ArithmeticError("no luck")

    def working(harness):
        """Its description."""
        harness.report({"errors": 1 / 3, "peers": len(harness.peer("FLOP", [matrix()]))})

    with pytest.raises(SystemExit, match=r"Failed: test_benchmarks\.failing\.$"):
        launch(tmp_path, [failing, working])
    page = (tmp_path / "standard" / "README.md").read_text("utf-8")
    for text in ("no luck", "| done |", "Its description.", "FLOP was left out", "| 0.3333 | 0 |"):
        assert text in page
    assert f"numpy {np.__version__}" in page
    table = pd.read_csv(tmp_path / "standard" / "test_benchmarks.working.csv")
    assert table["errors"].item() == pytest.approx(1 / 3)


def test_a_long_study_runs_at_the_quick_size_only_by_name(tmp_path):
    def long(harness):
        harness.skip_if_quick()
        harness.report({"seeds": len(harness.seeds(2, 20, 200))})

    for names, expected in [([], "too long for the quick size"), (["long"], "| 2 |")]:
        launch(tmp_path, [long], "--size", "quick", *names)
        assert expected in (tmp_path / "quick" / "README.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["dens"], "unknown study 'dens'"), (["--data", "absent"], "not a folder")],
)
def test_a_wrong_command_is_refused_before_any_study(tmp_path, capsys, arguments, message):
    with pytest.raises(SystemExit):
        launch(tmp_path, default_dag.STUDIES, *arguments)
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_kept_fits_are_told_apart_by_source_data_and_settings(tmp_path):
    (tmp_path / "code.py").write_text("x = 1")
    store = Store(tmp_path, source_hash(tmp_path))
    store.put(matrix(), {"seed": 0}, {"errors": 3})
    assert store.get(matrix(), {"seed": 0}) == {"errors": 3}
    assert store.get(matrix(), {"seed": 1}) is None
    assert store.get(matrix(ab=1), {"seed": 0}) is None
    (tmp_path / "code.py").write_text("x = 2")
    assert Store(tmp_path, source_hash(tmp_path)).get(matrix(), {"seed": 0}) is None


def test_the_real_data_study_goes_on_from_the_sets_that_it_has(tmp_path, data_folder, monkeypatch):
    fitted = []

    def fit(harness, method, name, data):
        fitted.append(name)
        graph = matrix(ab=1, bc=float(name == "first")).loc[data.columns, data.columns]
        return {"probabilities": graph.to_numpy().tolist(), "converged": name == "first"}

    monkeypatch.setattr(real_data, "_fit", fit)
    options = ["--data", data_folder, "--methods", "slimjax", "empty graph"]
    launch(tmp_path, real_data.STUDIES, *options, "--sets", "second")
    folder = launch(tmp_path, real_data.STUDIES, *options)
    assert fitted == ["second", "first"]
    summary = pd.read_csv(folder / "real_data.iid.summary.csv", index_col="method")
    assert summary["relative_errors"].to_dict() == {"slimjax": 0.25, "empty graph": 1}
    assert summary.loc["slimjax", "converged"] == 0.5
    assert np.isnan(summary.loc["empty graph", "sure_right"])


def test_methods_are_summarised_over_the_same_sets():
    rows = [{"set": name, "method": method} for name, method in ["xa", "xb", "ya"]]
    assert real_data.fitted_by_all(rows) == rows[:2]


def test_sides_that_ran_apart_are_paired_by_seed(tmp_path, monkeypatch):
    cases = {seed: problems.Problem(matrix(ab=seed), CHAIN) for seed in range(3)}
    edges = {"release": [[], [], []], "current": [[], [("a", "b")], sorted(CHAIN)]}
    sides = [type("Side", (), {"name": name, "code": name}) for name in edges]

    def fit(worker, kind, data, options):
        found = edges[worker._side.name].pop(0)
        result = {"probabilities": matrix().to_dict("split"), "edges": found, "seconds": 0}
        return result | {"converged": True, "bagged": False}

    def study(harness):
        release_accuracy.compare(harness, "chain", cases.get, range(3))

    monkeypatch.setattr(release_sides, "_copies", lambda commit: sides)
    monkeypatch.setattr(release_sides.Worker, "fit", fit)
    for side in ("release", "current", "both"):
        folder = launch(tmp_path, [study], "--side", side, add_options=release.add_options)
    errors = pd.read_csv(folder / "test_benchmarks.study.csv", index_col="measure").loc["errors"]
    assert list(errors[["release", "current", "difference"]]) == [2, 1, -1]
    assert errors["standard error"] == pytest.approx(3**-0.5)


def test_lagged_errors_count_each_lag_apart():
    graphs = [matrix(ba=1, bc=0.5, cb=0.5), matrix(aa=1, ab=0.4), matrix(ac=0.95)]
    result = {"graphs": [own.to_numpy() for own in graphs], "seconds": 0}
    found = designs.Found(result, graphs[0].columns)
    case = problems.Problem(matrix(), CHAIN, lagged=frozenset({("a", "a", 1), ("a", "c", 1)}))
    assert series.errors(found, case) == {"errors": 3, "instant": 1, "lagged": 2, "seconds": 0}
    assert found.sure_links == 2
    outcomes = series.outcomes(found, case)
    assert (len(outcomes), outcomes["true"].sum()) == (6 + 18, 4)


def test_a_peer_that_ran_out_of_time_is_tried_again_only_with_more(tmp_path, monkeypatch):
    limits = []

    def peer(harness, method, design):
        limits.append(harness.options.time_limit)
        return {"limit": limits[-1]}

    def study(harness):
        assert designs.fit(harness, "GnIES", designs.Design(matrix())) is None

    monkeypatch.setattr(designs, "_peer", peer)
    for limit in (5, 5, 4, 9):
        folder = launch(tmp_path, [study], "--time-limit", limit)
    assert limits == [5, 9]
    assert "did not finish a table of 3 x 3 in 9 s" in (folder / "README.md").read_text("utf-8")


def test_a_mechanism_passes_a_setting_on_to_its_effects_alone():
    system = Mechanism.tree(0, 3)
    low, high = (system.rows(0, 5, {system.names[1]: value}) for value in (0, 1))
    np.testing.assert_allclose((high - low)[system.names], [[0, 1, system.weights[2, 1]]] * 5)
