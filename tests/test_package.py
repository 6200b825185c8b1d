"""The rules of the tree, and the examples in its docs."""

import ast
import doctest
import inspect
import json
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

import slimjax

ROOT = Path(__file__).parent.parent
LAYERS = [
    "_numerics",
    "_input",
    "_reading",
    "_data",
    "_storage",
    "_core",
    "_gibbs",
    "_running",
    "_figures",
    "_results",
    "_fitting",
    "_regression",
    "_factor",
    "_dag",
    "_workflow",
    "_report",
    "_cli",
]


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "slimjax" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("slimjax."):
                    assert node.module.split(".")[1] in LAYERS[: rank + 1], f"{path}: {node.module}"


def test_importing_changes_no_setting_and_makes_no_array():
    script = """
import sys, jax, numpyro
before = dict(jax.config.values)
from slimjax import *
import slimjax._cli.commands, slimjax._cli.output, slimjax._cli.printing
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"arviz", "matplotlib", "pooch"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once any array exists
assert jax.device_count() == 3
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def public_objects():
    modules = (slimjax, slimjax.models, slimjax.datasets)
    named = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {name: own for name, own in named.items() if not inspect.ismodule(own)}


@pytest.mark.long
def test_docstring_examples(tmp_path, monkeypatch):
    """They go on from those of the two fits, so they cost few fits more."""
    monkeypatch.chdir(tmp_path)
    objects = [slimjax.fit_dag, slimjax.fit_factors, *public_objects().values()]
    for kind in filter(inspect.isclass, objects[:]):
        objects += [getattr(kind, name) for name in dir(kind) if not name.startswith("_")]
    texts = dict.fromkeys(own.__doc__ for own in objects if ">>>" in (own.__doc__ or ""))
    runner, names = doctest.DocTestRunner(), {"Prior": slimjax.Prior}
    for number, text in enumerate(texts):
        test = doctest.DocTestParser().get_doctest(text, names, text[:40], None, 0)
        runner.run(test, clear_globs=False)
        names = test.globs if number < 2 else names
    assert len(texts) > 10
    assert runner.failures == 0


def code_of(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("notebooks/*.ipynb")),
]


# In a notebook, one row of 300 lies at the edge of what `az.loo` can judge, as its output shows.
@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch, local_sachs):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in code_of(page):
        *statements, last = ast.parse(code).body
        exec(compile(ast.Module(statements, []), page.name, "exec"), names)
        if not isinstance(last, ast.Expr):
            exec(ast.unparse(last), names)
            continue
        # As in a notebook, the last value is displayed.
        shown = eval(ast.unparse(last), names)
        assert getattr(shown, "_repr_png_", partial(repr, shown))()
    assert len(names) > 1


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text(encoding="utf-8")):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {link}"
            if target.suffix == ".bib":
                assert f"{{{anchor}," in target.read_text(encoding="utf-8"), f"{page.name}: {link}"
            elif anchor:
                titles = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8").lower())
                anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in anchors, f"{page.name}: {link}"


def test_the_api_pages_have_the_whole_public_surface():
    pages = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/api/*.rst"))
    listed = re.findall(r"\.\. auto\w+:: (?:slimjax\.)?([\w.]+)", pages)
    assert set(public_objects()) <= {f"slimjax.{name}" for name in listed}
    for kind in (slimjax.Analysis, slimjax.DagFit, slimjax.FactorFit):
        members = [name for name in dir(kind) if not name.startswith("_")]
        assert [name for name in members if not inspect.getdoc(getattr(kind, name))] == []
    of_fits = slimjax.fit_dag.__doc__ + slimjax.fit_factors.__doc__
    for function in (slimjax.fit, slimjax.fit_dag, slimjax.fit_factors, slimjax.read_table):
        text = function.__doc__ + of_fits * (function is slimjax.fit)
        options = inspect.signature(function).parameters
        assert [name for name in options if not re.search(rf"\b{name}\b", text)] == []
