"""The report, in a real browser."""

import os
import shutil

import pandas as pd
import pytest
from conftest import SAVED
from made_up import ODD_NAMES, dag_with
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

import slimjax
from slimjax._results.provenance import Provenance

OFFLINE = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage"
)


@pytest.fixture(scope="module")
def browser():
    driver = shutil.which("chromedriver")
    if driver is None:
        pytest.skip("needs Chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    for flag in [*OFFLINE.split(), "--host-resolver-rules=MAP * ~NOTFOUND"]:
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


@pytest.fixture
def show(browser, tmp_path):
    def open_report(result):
        slimjax.write_report(result, tmp_path / "report.html")
        browser.get((tmp_path / "report.html").as_uri())
        # A blocked request and an error in the script would both be logged.
        assert browser.get_log("browser") == []
        assert browser.execute_script("return [...document.images].every(i => i.naturalWidth)")
        assert browser.execute_script("return performance.getEntriesByType('resource')") == []
        return {own.get_attribute("id"): own.text for own in every(browser, "section")}

    return open_report


def every(browser, selector):
    return browser.find_elements(By.CSS_SELECTOR, selector)


def test_the_threshold_moves(browser, show):
    show(dag_with(list("abcd"), {(0, 1): 1, (1, 2): -0.7, (2, 1): 0.2}))
    [slider], counts = every(browser, "#threshold"), []
    for keys in ("", Keys.RIGHT * 20, Keys.RIGHT, Keys.HOME, Keys.END):
        slider.send_keys(keys)
        counts.append(sum(line.is_displayed() for line in every(browser, "[id$='-line']")))
    assert counts == [2, 2, 1, 3, 1]
    assert every(browser, "#shown")[0].text == "1.00: 1 link"


def test_names_stay_text(browser, show):
    sections = show(dag_with(ODD_NAMES, {(0, 1): 1, (1, 2): -1, (2, 3): 1, (3, 4): 1}))
    assert "One unit more of <b>x raises =1+1 by" in sections["finding"]
    assert all(name in sections[part] for name in ODD_NAMES[:4] for part in ("graph", "tables"))
    assert not every(browser, "b, img[src=x]")
    assert "raised no concern" in sections["trust"]


def test_an_analysis_leads_with_its_finding_and_its_doubts(show):
    sections = show(slimjax.load(SAVED / "1" / "analysis.nc"))
    assert " ".join(sections) == "finding trust graph tables figures diagnostics settings"
    assert "within two errors" in sections["finding"]
    assert "Provisional" in sections["trust"]
    assert "bagged" in sections["trust"]


@pytest.mark.parametrize(
    ("file", "figure"),
    [("1/series", "Factors over time"), ("1/curved_dag", "Form of"), ("1/hidden_dag", "orders")],
)
def test_every_kind_of_fit_has_a_page(show, file, figure):
    assert figure in show(slimjax.load(SAVED / f"{file}.nc"))["figures"]


def test_a_link_without_a_direction_is_not_called_absent(show):
    sections = show(dag_with(["a", "b"], {(0, 1): 0.45, (1, 0): 0.45}))
    assert "direction that is open: a and b" in sections["finding"]


def test_a_saved_fit_keeps_the_call_that_repeats_it(show):
    assert "seed=3" in show(slimjax.load(SAVED / "2" / "dag.nc"))["settings"]


def test_the_call_is_python_that_gives_the_same_options():
    def fit_dag(data, seed=0, tiers=(), prior=None, interventions=None, sources="auto"):
        return locals()

    marks = pd.DataFrame()
    given = fit_dag(None, 0, [["a", "b'"]], slimjax.Prior.paper(), marks)
    call = Provenance.of(fit_dag, given).call
    assert "sources" not in call
    names = {"fit_dag": fit_dag, "slimjax": slimjax, "data": None, "interventions": marks}
    assert eval(call.removeprefix("slimjax."), names) == given
