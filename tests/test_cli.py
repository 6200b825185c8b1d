import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import TRUE_WEIGHTS, garden
from made_up import dag_with, grouped_dag, lagged_dag, wide_dag, with_reverse

import slimjax
from slimjax._cli import demo
from slimjax._cli.commands import _FITS
from slimjax._cli.main import main
from slimjax._data.preparation import prepare_table
from slimjax._report import page

SHORT = ["--num-warmup", "200", "--num-samples", "200"]


@pytest.fixture
def file(tmp_path):
    garden().assign(site="north").to_csv(tmp_path / "garden.csv", index=False)
    return str(tmp_path / "garden.csv")


def test_fit_prints_the_result_and_writes_its_files(file, tmp_path, capsys):
    assert main(["fit", file, "--out", str(tmp_path / "new" / "out"), *SHORT]) == 0
    printed = capsys.readouterr()
    for part in ("probability", "Loadings", "held-out rows", "R-hat"):
        assert part in printed.out
    assert "warning" not in printed.out
    assert "warning: Columns left out: 'site' (text)" in printed.err
    out = tmp_path / "new" / "out"
    files = {path.name: pd.read_csv(path) for path in out.glob("*.csv")}
    pd.testing.assert_frame_equal(
        slimjax.load(out / "dag.nc").edges(), files["edges.csv"], check_dtype=False
    )
    assert isinstance(slimjax.load(out / "factors.nc"), slimjax.FactorFit)
    of_factors = ("loadings", "variance_explained")
    names = ("links", "edges", "next_experiments", "transforms", "kinds", *of_factors, "comparison")
    assert set(files) == {f"{name}.csv" for name in names}
    assert set(files["edges.csv"][["source", "target"]].itertuples(index=False)) == set(
        TRUE_WEIGHTS
    )
    assert files["loadings.csv"]["variable"].tolist() == list(garden())
    assert set(files["comparison.csv"]["model"]) == {"dag", "factors"}


def test_dag_and_factors_take_their_options(file, tmp_path, capsys):
    common = [file, "--out", str(tmp_path), *SHORT]
    # Tiers give an order without the compilation that --order would need.
    options = "--drop site --tier crop --tier soil --tier sun --tier rain --no-bagging --linear"
    assert main(["dag", *common, *options.split(), "--progress-bar"]) == 0
    assert "400/400" in capsys.readouterr().err
    assert ("crop", "soil") in set(
        pd.read_csv(tmp_path / "edges.csv")[["source", "target"]].itertuples(index=False)
    )
    columns = ["--columns", "rain, soil", "--columns", "sun,crop"]
    assert main(["factors", *common, *columns, "--prior", "default"]) == 0
    names = pd.read_csv(tmp_path / "loadings.csv")["variable"].tolist()
    assert names == ["rain", "soil", "sun", "crop"]


def test_knowledge_and_interventions_are_given_by_name(tmp_path, monkeypatch, garden_dag):
    calls = []
    monkeypatch.setattr(
        slimjax, "fit_dag", lambda data, **own: calls.append((data, own)) or garden_dag
    )
    data = garden(6).assign(set=["", "sun", "none", "soil+sun", "", "rain"], id=range(6))
    data.to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
    marks = pd.DataFrame({"sun": [0, 1, 0, 1, 0, 0], "soil": [0, 0, 0, 1, 0, 0]})
    marks.to_excel(tmp_path / "set.xlsx", index=False)
    known = "--required sun,crop --forbidden crop->sun --tier sun --tier soil,crop"
    known += " --order sun,soil,crop"
    common = ["dag", str(tmp_path / "a.csv"), "--columns", "sun,soil,crop", *known.split()]
    assert main([*common, "--intervention-column", "set"]) == 0
    assert main([*common, "--interventions", str(tmp_path / "set.xlsx")]) == 0
    for given, options in calls:
        table = prepare_table(given, options.pop("interventions"))
        assert list(table.names) == ["sun", "soil", "crop"]
        np.testing.assert_array_equal(table.intervened, marks.assign(crop=0))
        assert options == {
            "required": [("sun", "crop")],
            "forbidden": [("crop", "sun")],
            "tiers": [["sun"], ["soil", "crop"]],
            "order": ["sun", "soil", "crop"],
        }


@pytest.mark.parametrize("command", ["dag", "fit"])
@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {}),
        ("--nonlinear", {"nonlinear": True}),
        ("--linear", {"nonlinear": False}),
        ("--no-nonlinear --no-transform", {"nonlinear": False, "transform": False}),
        (
            "--transform sun=log --transform a=b=none,rain=learned",
            {"transform": {"sun": "log", "a=b": "none", "rain": "learned"}},
        ),
    ],
)
def test_curves_and_transforms_are_left_to_the_data_unless_a_flag_is_given(
    file, monkeypatch, command, flags, expected
):
    calls, dag = [], dag_with(["a", "b"], {})
    monkeypatch.setattr(slimjax, _FITS[command], lambda _, **own: calls.append(own) or dag)
    assert main([command, file, *flags.split()]) == 0
    assert calls == [expected]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--transform none", "give --no-transform"),
        ("--transform sun=sqrt", "such as dose=log"),
        ("--transform sun=log --transform sun=none", "both log and none"),
        ("--transform sun=log --no-transform", "not allowed with"),
        ("--linear --nonlinear", "not allowed with"),
    ],
)
def test_flags_that_make_no_sense_are_refused(file, capsys, flags, message):
    with pytest.raises(SystemExit, match="2"):
        main(["dag", file, *flags.split()])
    assert message in capsys.readouterr().err


def test_links_are_printed_first_and_written(file, tmp_path, monkeypatch, capsys):
    dag = wide_dag()
    monkeypatch.setattr(slimjax, "fit_dag", lambda *_, **__: dag)
    monkeypatch.setattr(page, "write_page", lambda _, path, **__: path.touch())
    assert main(["dag", file, "--out", str(tmp_path)]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert printed.startswith("Coarsened links")
    for part in ("a -> b 1.00 1.00 noise", "d -- e 1.00 0.60 none", "direction is open", "Curved"):
        assert part in printed
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "links.csv"), dag.links(), check_dtype=False
    )
    assert (tmp_path / "transforms.csv").read_text().split()[:2] == ["variable,transform", "a,none"]


def test_the_demo_tells_an_open_link_from_a_reversed_and_a_false_one():
    names = ["rain", "soil_water", "sun", "pests", "growth"]
    dag = dag_with(names, {(0, 1): 0.4, (2, 1): 1, (3, 2): 1, (0, 4): 1})
    assert demo.beside_truth(with_reverse(dag, 0, 1)).endswith(
        "Found 1 of 7 true edges, and 1 false ones. 1 more linked, with an open direction. 1 more "
        "reversed."
    )


def test_a_run_that_fails_at_its_last_step_loses_neither_the_earlier_result_nor_its_draws(
    file, tmp_path, monkeypatch, capsys
):
    def contents():
        return {path.name: path.read_bytes() for path in out.iterdir() if path.is_file()}

    def full_disk(*_):
        raise OSError("No space left on device")

    out = tmp_path / "out"
    assert main(["dag", file, "--out", str(out), *SHORT]) == 0
    before = contents()
    assert b"Columns left out: &#39;site&#39;" in before["report.html"]
    assert b"--num-samples 200" in before["report.html"]
    capsys.readouterr()
    again = ["dag", file, "--out", str(out), "--seed", "1", *SHORT]
    with monkeypatch.context() as patch:
        patch.setattr(slimjax.DagFit, "write_graph", full_disk)
        assert main(again) == 2
    assert contents() == before
    printed = capsys.readouterr()
    assert "Links of probability" in printed.out
    assert "need not sample again" in printed.err
    monkeypatch.setattr("slimjax._running.layouts.Threaded.run", None)
    assert main(again) == 0
    assert b"--seed 1" in contents()["report.html"]
    assert {path.name for path in out.iterdir()} == set(before)


@pytest.mark.long
def test_fit_takes_kinds_limits_and_correlated_factors(tmp_path, capsys):
    draw = np.random.default_rng(0)
    traits = draw.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 300)
    x = traits.repeat(3, axis=1) + 0.5 * draw.normal(size=(300, 6))
    data = pd.DataFrame(x.round(2), columns=list("abcdef"))
    data["a"] = np.where(data.a > 0, "<b>yes", "no")
    data["d"] = data.d.astype(str).where(data.d > -1, "<-1")
    data.to_csv(tmp_path / "t.csv", index=False)
    options = "--kinds all --limit d=-1, --correlated --num-factors 2 --linear"
    out = tmp_path / "out"
    assert main(["fit", str(tmp_path / "t.csv"), "--out", str(out), *options.split(), *SHORT]) == 0
    assert capsys.readouterr().out.count("Binary: a. Censored: d (at or below -1).") == 2
    assert pd.read_csv(out / "kinds.csv")["kind"][[0, 3]].tolist() == ["binary", "censored"]
    assert pd.read_csv(out / "factor_correlations.csv").iloc[0, 2] == pytest.approx(0.5, abs=0.15)
    assert np.isfinite(pd.read_csv(out / "comparison.csv")["log_density"]).all()
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "Correlations of the factors" in page
    assert "&lt;b&gt;yes" in page
    assert "<b>yes" not in page


def test_demo_finds_its_graph(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert "Found 7 of 7 true edges, and 0 false" in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == {
        "demo_data.csv",
        "demo_truth.csv",
        "report.html",
        "links.csv",
        "edges.csv",
        "transforms.csv",
        "next_experiments.csv",
        "kinds.csv",
        "dag.nc",
        "dag.graphml",
        "dag.dot",
    }


@pytest.mark.long
def test_fit_prefers_factors_where_no_dag_fits():
    generator = np.random.default_rng(0)
    mixing = np.array([[1, 1, 0, 0], [1, -1, 1, 0], [0, 1, 1, 1], [1, 0, -1, 1]])
    analysis = slimjax.fit(
        generator.laplace(size=(400, 4)) @ mixing.T, num_warmup=200, num_samples=200
    )
    assert list(analysis.comparison.index) == ["factors", "dag"]
    assert "factor model predicts held-out rows better" in analysis.summary()
    assert len(analysis.factor_model.factors) == len(analysis.dag.impute()) == 400


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--drop", "corn"], "--drop names 'corn'"),
        (["--columns", "sun"], "Too few columns"),
        (["--required", "rain,corn", "--drop", "site"], "required names 'corn'"),
        (["--intervention-column", "site"], "line 2: 'north' is not a column"),
        (["--transform", "corn=log", "--drop", "site"], "transform names 'corn'"),
        (["--sheet", "a"], "not a workbook"),
        (["--num-chains", "0"], "num_chains"),
        (["--out", __file__], "Cannot write"),
    ],
)
def test_bad_input_gives_one_message_and_no_folder(
    file, tmp_path, capsys, no_sampling, extra, message
):
    assert main(["dag", file, "--out", str(tmp_path / "out"), *extra]) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert message in printed.err
    assert len(printed.err.splitlines()) == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("arguments", [["dag", "absent.csv"], ["dag", "a.csv", "--seed", "x"]])
def test_the_process_exits_with_2(arguments):
    done = subprocess.run(
        [sys.executable, "-m", "slimjax", *arguments], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert len(done.stderr.splitlines()) == 1


def test_groups_and_time_are_given_by_name_and_add_their_files(tmp_path, monkeypatch, capsys):
    calls, fits = [], [lagged_dag().fit(), grouped_dag(labels=("first", "=2+2", "third")).fit()]
    monkeypatch.setattr(
        slimjax, "fit_dag", lambda data, **own: calls.append((data, own)) or fits.pop()
    )
    monkeypatch.setattr(page, "write_page", lambda result, path, **_: path.touch())
    data = garden(6).assign(arm=[0, 1] * 3, who=list("xxxyyy"), day=[0, 1, 2] * 2)
    data.to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "aims.csv").write_text("arm,target\n0,\n1,sun+rain\n", encoding="utf-8")
    command = ["dag", str(tmp_path / "a.csv"), "--out", str(tmp_path / "out")]
    options = "--columns sun,soil --missing 0 --groups arm --lags 2 --time day --subject who"
    assert main([*command, *options.split(), "--targets", str(tmp_path / "aims.csv")]) == 0
    [(given, own)] = calls
    assert list(given) == ["sun", "soil", "arm", "who", "day"]
    assert given.notna().all(axis=None)
    assert (own["groups"], own["lags"], own["time"], own["subject"]) == ("arm", 2, "day", "who")
    assert own["targets"] == {"1": ["sun"]}
    assert pd.read_csv(tmp_path / "out" / "shifts.csv")["group"].tolist() == ["'=2+2", "third"]
    assert main(command) == 0
    assert pd.read_csv(tmp_path / "out" / "lagged_edges.csv")["lag"].tolist() == [1, 2]
    assert not (tmp_path / "out" / "shifts.csv").exists()
    assert main([*command, "--groups", "ward"]) == 2
    assert "--groups names 'ward'" in capsys.readouterr().err
