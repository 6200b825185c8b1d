"""The report, in a real browser."""

import os
import re
import shutil
from dataclasses import replace

import matplotlib
import pandas as pd
import pytest
from conftest import SAVED
from made_up import (
    ODD_NAMES,
    Blank,
    dag_with,
    grouped_dag,
    lagged_dag,
    noise_table,
    wide_dag,
    with_reverse,
)
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

import slimjax
from slimjax._data.checks.finding import Finding
from slimjax._report.page import write_page
from slimjax._report.trust import judge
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


def lines_shown(browser):
    """Selenium's own check takes a thin, level line for hidden, since it has no height."""
    script = "return arguments[0].filter(line => line.getBoundingClientRect().width).length"
    return browser.execute_script(script, every(browser, "[id$='-line']"))


def test_the_threshold_moves(browser, show):
    show(dag_with(list("abcd"), {(0, 1): 1, (1, 2): -0.5, (2, 1): 0.2, (2, 3): 0.2}))
    [slider], counts = every(browser, "#threshold"), []
    for keys in ("", Keys.RIGHT * 20, Keys.RIGHT, Keys.HOME, Keys.END):
        slider.send_keys(keys)
        counts.append(lines_shown(browser))
    assert counts == [2, 2, 1, 3, 1]
    assert every(browser, "#shown")[0].text == "1.00: 1 link"


def test_names_stay_text(browser, show):
    sections = show(dag_with(ODD_NAMES, {(0, 1): 1, (1, 2): -1, (2, 3): 1, (3, 4): 1}))
    assert "One unit more of <b>x raises =1+1 by" in sections["finding"]
    assert all(name in sections[part] for name in ODD_NAMES[:4] for part in ("graph", "tables"))
    assert not every(browser, "b, img[src=x]")
    assert "raised no concern" in sections["trust"]


def test_an_analysis_leads_with_its_doubts_and_then_its_finding(show):
    sections = show(slimjax.load(SAVED / "1" / "analysis.nc"))
    assert " ".join(sections) == "trust finding graph tables figures diagnostics settings"
    assert "within two errors" in sections["finding"]
    assert "Provisional" in sections["trust"]
    assert "bagged" in sections["trust"]
    assert "The data point to" not in sections["finding"]


@pytest.mark.parametrize(
    ("file", "figure"),
    [("1/series", "Factors over time"), ("1/curved_dag", "Form of"), ("1/hidden_dag", "orders")],
)
def test_every_kind_of_fit_has_a_page(show, file, figure):
    assert figure in show(slimjax.load(SAVED / f"{file}.nc"))["figures"]


def test_a_link_without_a_direction_is_not_called_absent(show):
    sections = show(dag_with(["a", "b"], {(0, 1): 0.45, (1, 0): 0.45}))
    assert "a and b are linked (probability 0.90); the direction is open" in sections["finding"]
    assert "a — b 0.90 0.50" in sections["tables"]
    assert "The best next experiment is to set a from outside" in sections["finding"]


def test_a_sure_link_of_open_direction_is_shown_as_sure_and_gets_no_causal_sentence(browser, show):
    sections = show(with_reverse(dag_with(list("abc"), {(1, 2): 1, (0, 1): 0.8475}), 0, 1))
    assert "a and b are linked (probability 1.00); the direction is open" in sections["finding"]
    assert re.findall("One unit more of (.)", sections["finding"]) == ["b"]
    assert "direction of 1 link open" in sections["trust"]
    assert "a — b 1.00 0.84" in sections["tables"]
    assert "b → c 1.00 1.00" in sections["tables"]
    every(browser, "#threshold")[0].send_keys(Keys.END)
    assert lines_shown(browser) == 2


def test_a_coarsened_fit_says_what_that_means_before_any_causal_sentence(show):
    sections = show(wide_dag())
    trust, finding = sections["trust"], sections["finding"]
    assert next(iter(sections)) == "trust"
    for part in ("Converged", "its 20 rows count as 12", "curved for b – c", "other for c – d"):
        assert part in trust
    assert not re.search("raises|lowers|drives|→", trust)
    for part in ("a raises b by", "b acts on c, with no clear sign", "c changes the spread of d"):
        assert part in finding
    assert "rests only on the shapes of noise" in finding
    assert "d and e are linked" in finding


def test_transforms_are_named():
    dag = dag_with(list("abc"), {(0, 1): 1})
    dag._account = dag._account._replace(transforms=["log", "none", "learned"])
    fact = judge(dag._table, dag, {"DAG": dag.diagnostics()}, None).facts["Transforms"]
    assert fact.startswith("On a logarithmic scale: a. On a learned scale: c.")


def test_errors_are_counted_only_if_no_check_speaks_against_the_probabilities():
    dag = dag_with(list("abc"), {(0, 1): 0.7, (1, 2): 0.6})
    assert "Expect about 0.7" in judge(dag._table, dag, {"DAG": dag.diagnostics()}, None).reasons[0]
    dag._warnings = ("The data do not fit the model.",)
    misfit, doubt = judge(dag._table, dag, {"DAG": dag.diagnostics()}, None).reasons
    assert "do not fit" in misfit
    assert doubt == "The probability is under 0.9 for 2 of 2 links."


def test_a_finding_about_the_table_is_shown_once_and_calls_for_care(tmp_path):
    analysis, text = slimjax.load(SAVED / "1" / "analysis.nc"), "Six cells hold -999."
    dag = dag_with(["a", "b"], {(0, 1): 1})
    for fit in (dag, analysis.dag, analysis.factor_model):
        fit._table = replace(fit._table, findings=(Finding("code", text),))
    assert judge(dag._table, dag, {"DAG": dag.diagnostics()}, None).level == "care"
    write_page(analysis, tmp_path / "report.html", notes=[text])
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count(text) == 1


def test_a_phone_shows_the_whole_graph_at_a_readable_size_and_can_enlarge_it(browser, show):
    def overflow(selector):
        script = "return Math.max(...arguments[0].map(e => e.scrollWidth - e.clientWidth))"
        return browser.execute_script(script, every(browser, selector))

    screen = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    try:
        show(dag_with([f"variable {n}" for n in range(6)], {(n, n + 1): 1 for n in range(5)}))
        assert overflow("html, .drawing, figure .wide, #tables .wide, #diagnostics .wide") == 0
        names = [own for own in every(browser, ".drawing text") if own.text.startswith("variable")]
        assert len(names) == 6
        assert min(own.size["height"] for own in names) >= 11
        assert every(browser, "#shown")[0].text == "0.50: 5 links"
        assert min(cell.size["width"] for cell in every(browser, "#tables [open] td")) > 50
        every(browser, "#enlarge")[0].click()
        assert overflow(".drawing") > 200
        assert overflow("html") == 0
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_the_users_matplotlib_settings_neither_change_the_page_nor_are_changed(tmp_path):
    dag, pages = dag_with(["a_1 %", "b"], {(0, 1): 0.8}), [tmp_path / "a", tmp_path / "b"]
    slimjax.write_report(dag, pages[0])
    own = {"text.usetex": True, "text.color": "white", "font.size": 30, "svg.image_inline": False}
    with matplotlib.rc_context(own | {"savefig.bbox": "tight", "figure.autolayout": True}):
        slimjax.write_report(dag, pages[1])
        assert {name: matplotlib.rcParams[name] for name in own} == own
    assert pages[0].read_bytes() == pages[1].read_bytes()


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


def test_the_page_says_what_changed_where_and_keeps_labels_as_text(browser, show):
    sections = show(grouped_dag(labels=ODD_NAMES[1:4]).fit())
    assert f"In {ODD_NAMES[2]}, b is higher by 2 (probability 1.00)" in sections["finding"]
    assert f"In {ODD_NAMES[3]}, c has 3.00 times the noise" in sections["finding"]
    assert all("What changed where" in sections[part] for part in ("tables", "figures"))
    assert not every(browser, "img[src=x]")


def test_the_page_of_a_series_has_its_lags(browser, show):
    sections = show(lagged_dag().fit())
    assert (
        "One unit more of b lowers c by 1 (between 1 and 1), 2 steps later" in sections["finding"]
    )
    assert "no effect takes longer than 2 steps" in sections["trust"]
    assert "b → c 2 0.80" in sections["tables"]
    assert all(title in sections["figures"] for title in ("unrolled", "Impulse responses"))
    assert lines_shown(browser) == 2


def test_the_page_of_a_curved_series_has_the_form_of_its_lags(show):
    blank = Blank(noise_table("ab").assign(day=range(60)), {"lags": 1, "time": "day"}, wide=True)
    blank.draws["lagged_curves"][:, 0, 1, 9] = 3
    sections = show(blank.fit())
    assert "Form of the lagged edges" in sections["figures"]
    assert "left out" not in sections["trust"]
