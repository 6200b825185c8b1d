"""The rules of the tree, and the examples in its docs."""

import ast
import doctest
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from slimjax._kernel import gibbs
from slimjax.models import _prior

ROOT = Path(__file__).parent.parent
LAYERS = [
    "_numerics",
    "_data",
    "_storage",
    "models",
    "_blocks",
    "_kernel",
    "_running",
    "_results",
    "_fitting",
    "_cli",
]


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "slimjax" / layer).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("slimjax."):
                    assert node.module.split(".")[1] in LAYERS[: rank + 1], f"{path}: {node.module}"


def test_importing_changes_no_setting_and_makes_no_array():
    script = """
import sys, jax, numpyro
before = dict(jax.config.values)
import slimjax, slimjax._cli.main
assert all(jax.config.values[name] == value for name, value in before.items())
assert "arviz" not in sys.modules
jax.config.update("jax_num_cpu_devices", 3)  # refused once any array exists
assert jax.device_count() == 3
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("module", [gibbs, _prior])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted > 0
    assert failed == 0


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


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in code_of(page):
        exec(code, names)
    assert len(names) > 1
