"""What a fit claims: who is compared on what, what bagging does, and when chains have converged."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from conftest import SAVED, empty_graph, garden
from made_up import dag_with

import slimjax
from slimjax import DataWarning
from slimjax._core.sources import Laplace
from slimjax._dag.fitting import bagging, pilot_runs
from slimjax._dag.fitting.knowledge import knowledge_arrays
from slimjax._dag.fitting.plan import plan_dag
from slimjax._dag.results.residual_checks import ResidualChecks, check_draws
from slimjax._data.checks.finding import Finding
from slimjax._data.preparation import prepare_table
from slimjax._fitting.settings import Settings
from slimjax._results.diagnostics import diagnose
from slimjax._workflow import contest

NOISE = np.random.default_rng(0).normal(size=(4, 400, 3))
DEPENDENT = ResidualChecks(True, False, 10**6, ())


class Stop(Exception):
    pass


def check(draws, **options):
    return diagnose({"entry {}": (draws, ["abc"])}, **options)


def test_one_lineage_or_one_chain_has_not_converged():
    assert check(NOISE).converged
    assert not check(NOISE, independent=False).converged
    assert "Raise num_chains" in check(NOISE[:1]).warnings[0]


def test_resamples_may_differ_but_the_two_chains_of_one_may_not():
    by_resample = np.arange(4).repeat(100)[:, None]
    assert check(NOISE + by_resample, run_length=100).converged
    by_chain = np.arange(8).repeat(50)[:, None]
    assert not check(NOISE + by_chain, run_length=100).converged


@pytest.mark.parametrize("stuck", [slice(100, 200), slice(100, 150), slice(150, 200)])
def test_one_frozen_chain_of_a_bagged_fit_is_noticed(stuck):
    frozen = NOISE.copy()
    frozen[2, stuck] = 0
    checks = check(frozen, run_length=100)
    assert not checks.converged
    assert "never moved" in checks.warnings[0]


def test_each_chain_goes_on_from_the_best_of_its_own_pilot_runs(monkeypatch):
    chains, scores = Mock(), np.array([0, 9, 8, 7, -5, -4, -6, -7, 1, 1, 1, 2.0])
    monkeypatch.setattr(Settings, "chains", lambda *_: chains)
    monkeypatch.setattr(pilot_runs, "run_chains", lambda *_: None)
    monkeypatch.setattr(pilot_runs, "marginal_scores", lambda *_: scores)
    settings = Settings("auto", 3, None, None, 0, None, False)
    pilot_runs.best_of_pilot_runs(None, {}, None, settings, "")
    assert chains.continue_from.call_args.args[0].tolist() == [1, 5, 11]
    assert [pilot_runs.num_pilot_runs(count) for count in (1, 2, 3, 4, 8)] == [16, 16, 12, 16, 32]


def test_a_longer_run_is_advised_only_where_it_can_help():
    drifting = NOISE + np.linspace(0, 5, 400)[:, None]
    assert "Raise num_warmup" in check(drifting).warnings[0]
    apart = NOISE + 3 * np.arange(4)[:, None, None]
    assert "unlikely to help" in check(apart).warnings[0]
    first, second = check(apart, findings=[Finding("derived", "Drop it.")]).warnings
    assert "cause is in the table" in first
    assert second == "Drop it."


@pytest.mark.parametrize("num_chains", [1, 4, 16, 24])
def test_a_third_of_the_resamples_have_normal_noise(num_chains, monkeypatch):
    table, settings = prepare_table(garden()), Settings("auto", num_chains, None, None, 0, None, 0)
    plan = plan_dag(table, settings)

    def chains(self, stage, sampler, shared, own):
        raise Stop([arguments["prior"].gaussian_share == 1 for arguments in own])

    monkeypatch.setattr(Settings, "chains", chains)
    sampler, arguments = plan.sampler(table, settings), plan.arguments(table, settings)
    with pytest.raises(Stop) as stopped:
        bagging.bag(sampler, plan.schedule, arguments, DEPENDENT, settings, "")
    assert np.mean(stopped.value.args[0]) == pytest.approx(1 / 3, abs=0.02)


def test_resamples_grow_smoothly_and_never_pass_the_effective_rows():
    sizes = np.array([bagging._resample_size(rows, 5, DEPENDENT) for rows in range(300, 9000)])
    assert 1 <= (sizes[1:] / sizes[:-1]).min() <= (sizes[1:] / sizes[:-1]).max() <= 1.125
    assert bagging._resample_size(1000, 5, ResidualChecks(False, True, 40, ())) == 40


def test_a_sorted_column_does_not_excuse_random_walks():
    walks = NOISE[0].cumsum(0)
    with pytest.warns(DataWarning, match="trend"):
        table = prepare_table(np.column_stack([np.sort(NOISE[1, :, 0]), walks]))
    assert check_draws(table, empty_graph(4), Laplace()).autocorrelated


@pytest.mark.parametrize("time", [None, np.arange(400)])
def test_both_models_are_compared_on_the_same_rows(time, monkeypatch, no_sampling):
    seen = []

    def sample_dag(table, *_, may_adjust=True):
        assert not may_adjust
        seen.append(table)

    def sample_factors(table, *_):
        raise Stop(table)

    monkeypatch.setattr(contest, "sample_dag", sample_dag)
    monkeypatch.setattr(contest, "sample_plain", sample_factors)
    marks = pd.DataFrame({"soil": np.arange(400) < 100})
    with pytest.raises(Stop) as stopped:
        slimjax.fit(garden(), time=time, interventions=marks)
    pd.testing.assert_frame_equal(stopped.value.args[0].frame, seen[0].frame)
    assert seen[0].frame.index.min() >= 100


def test_the_last_factor_model_says_that_it_ignores_interventions(monkeypatch, no_sampling):
    def sample_factors(table, *_):
        raise Stop(table.findings)

    monkeypatch.setattr(contest, "compare_on_held_out_data", lambda *_: (None, None, None))
    monkeypatch.setattr("slimjax._dag.fitting.route.sample_dag", lambda *_, **__: None)
    monkeypatch.setattr("slimjax._factor.route.sample_factors", sample_factors)
    with pytest.raises(Stop) as stopped:
        slimjax.fit(garden(), interventions=pd.DataFrame({"soil": np.arange(400) < 100}))
    assert "treats the 100 rows that have them" in stopped.value.args[0][-1].message


def test_a_comparison_warns_of_a_model_that_saw_fewer_rows():
    plain, bagged, shorter = (dag_with(["a", "b"], {(0, 1): 1}) for _ in range(3))
    bagged._run_length, shorter._table = 50, plain._table.rows(np.arange(12))
    new = plain._table.frame
    with pytest.warns(DataWarning, match="against 'bagged'.*bagging=False"):
        slimjax.compare({"plain": plain, "bagged": bagged}, new)
    with pytest.warns(DataWarning, match="'plain' to 20, 'shorter' to 12"):
        slimjax.compare({"plain": plain, "shorter": shorter}, new)


@pytest.mark.parametrize(
    ("name", "value"), [("test_fraction", None), ("test_fraction", "0.2"), ("checkpoint", True)]
)
def test_an_option_of_the_wrong_type_is_named(name, value, no_sampling):
    with pytest.raises(ValueError, match=f"{name} is {value!r}; give"):
        slimjax.fit(garden(), **{name: value})


@pytest.mark.parametrize(
    "tiers",
    [
        {"rain": 1, "sun": 1, "crop": 5},
        {"weather": ["rain", "sun"], "harvest": ["crop"]},
        {2: ["crop"], 1: ["rain", "sun"]},
        [3, 0, None, 0],
        np.array([3, 0, -1, 0]),
    ],
)
def test_every_form_of_tiers(tiers):
    arrays = knowledge_arrays(prepare_table(garden()), None, None, tiers)
    assert arrays["tiers"].tolist() == [1, 0, -1, 0]
    assert not (arrays["required"] | arrays["forbidden"]).any()


def test_a_cell_that_was_set_has_no_density_of_its_own(garden_dag):
    new = garden(20, seed=1)
    marks = pd.DataFrame({"crop": [True] * 20})
    far = new.assign(crop=0.0)
    scores = garden_dag.log_density(far, interventions=marks)
    np.testing.assert_allclose(scores, garden_dag.log_density(new, interventions=marks), atol=0.2)
    assert scores.min() > garden_dag.log_density(far).max()
    table = slimjax.compare({"one": garden_dag, "two": garden_dag}, far, interventions=marks)
    assert table["log_density"].tolist() == pytest.approx([scores.mean()] * 2)


def test_findings_reach_the_diagnostics_the_file_and_the_report(garden_dag, tmp_path):
    data = garden()
    data.loc[3, "sun"], data.loc[[5, 6], "rain"] = 1e4, [-999, -1]
    with pytest.warns(DataWarning):
        table = prepare_table(data, missing={"rain": -1})
    dag = type(garden_dag).__new__(type(garden_dag))
    vars(dag).update(vars(garden_dag), _table=replace(table, fitted_rows=np.arange(400)))
    dag.save(tmp_path / "fit.nc")
    loaded = slimjax.load(tmp_path / "fit.nc")
    assert [finding.kind for finding in loaded._table.findings] == ["code", "wild"]
    assert loaded.diagnostics().warnings[:2] == [finding.message for finding in table.findings]
    assert loaded._table.markers == table.markers
    assert "(3 cells missing)" in loaded.summary()
    pd.testing.assert_frame_equal(loaded._table.known, table.known)
    slimjax.write_report(loaded, tmp_path / "report.html")
    assert "A wild cell" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_kept_file_of_format_3_has_its_findings_and_markers():
    dag = slimjax.load(SAVED / "3" / "dag.nc")
    assert [finding.kind for finding in dag._table.findings] == ["code", "wild"]
    assert "10000 in 'sun'" in dag.diagnostics().warnings[-1]
    assert dag._table.markers.by_column == {"rain": (-1,)}
    assert "(3 cells missing)" in dag.summary()
    assert dag.impute().loc[3, "sun"] < 100
