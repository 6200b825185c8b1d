"""What a new process imports. JAX takes seconds, and several other libraries tenths of one."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import garden

import slimjax


def modules_after(script, folder):
    script += "\nimport sys; print('\\n', *sys.modules)"
    ran = subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    return set(ran.stdout.splitlines()[-1].split())


def test_help_and_errors_of_usage_import_no_large_library(tmp_path):
    script = """
from slimjax._cli.main import main
helps = [f"{command} --help" for command in ("", "fit", "dag", "factors", "demo")]
for words in [*helps, "--version", "", "dag", "dag a.csv --sources none"]:
    try:
        main(words.split())
    except SystemExit as exit:
        assert exit.code == (0 if words in [*helps, "--version"] else 2)
    else:
        raise AssertionError(words)
"""
    assert not modules_after(script, tmp_path) & {"jax", "numpy", "pandas", "scipy"}


def test_a_bad_file_is_refused_without_jax(tmp_path):
    (tmp_path / "broken.xlsx").write_bytes(b"PK\x03\x04 cut short")
    garden(2).to_csv(tmp_path / "short.csv", index=False)
    garden().assign(sum=lambda x: x.sun + x.soil).to_csv(tmp_path / "sum.csv", index=False)
    script = """
import contextlib, io
from slimjax._cli.main import main
causes = {"absent.csv": "absent", "broken.xlsx": "broken", "short.csv": "rows", "sum.csv": "collin"}
for command in ("fit", "dag", "factors"):
    for file, cause in causes.items():
        if (command, file) != ("factors", "sum.csv"):
            with contextlib.redirect_stderr(io.StringIO()) as said:
                assert main([command, file, "--out", "out"]) == 2
            assert cause in said.getvalue().partition("error:")[2], said.getvalue()
"""
    assert "jax" not in modules_after(script, tmp_path)


def test_a_plain_dag_imports_only_what_it_needs(tmp_path, garden_dag):
    """The fixture has left the compiled code in the cache."""
    garden().to_csv(tmp_path / "garden.csv", index=False)
    script = """
import sys, pandas, slimjax
print(slimjax.fit_dag(pandas.read_csv("garden.csv")).summary())
assert "slimjax._reading.files" not in sys.modules
from slimjax._cli.main import main
assert main(["dag", "garden.csv"]) == 0
"""
    unneeded = {"arviz", "h5py", "jinja2", "matplotlib", "networkx", "pooch", "xarray"}
    of_scipy = ("stats", "optimize", "interpolate", "ndimage", "signal", "spatial")
    unneeded |= {f"scipy.{name}" for name in of_scipy}
    unneeded |= {"slimjax._factor.model", "slimjax._report.page", "slimjax._workflow"}
    assert modules_after(script, tmp_path) & unneeded == set()


def test_the_guard_against_forks_is_set_by_the_import(tmp_path):
    assert "slimjax._running.forks" in modules_after("import slimjax", tmp_path)


def test_type_checkers_and_dir_see_the_names_that_are_imported_on_use():
    tree = ast.parse(Path(slimjax.__file__).read_text(encoding="utf-8"))
    imports = next(node for node in tree.body if isinstance(node, ast.If)).body
    declared = {alias.name: node.module for node in imports for alias in node.names}
    assert declared == slimjax._HOMES | dict.fromkeys(slimjax._SUBMODULES, "slimjax")
    assert set(declared) == set(slimjax.__all__) <= set(dir(slimjax))
    assert all(getattr(slimjax, name).__name__.endswith(name) for name in declared)
    with pytest.raises(AttributeError, match="fit_dags"):
        slimjax.fit_dags  # noqa: B018


def run_with_numpyro_put_off(code):
    """In a new process, whose NumPyro is imported lazily, as ArviZ 1.x leaves it."""
    script = """
import importlib.util, sys, slimjax
spec = importlib.util.find_spec("numpyro")
spec.loader = importlib.util.LazyLoader(spec.loader)
sys.modules["numpyro"] = numpyro = importlib.util.module_from_spec(spec)
spec.loader.exec_module(numpyro)
"""
    subprocess.run([sys.executable, "-c", script + code], check=True)


@pytest.mark.parametrize("name", ["models", "SlimGibbs"])
def test_numpyro_has_one_stack_of_handlers_though_its_import_was_put_off(name):
    run_with_numpyro_put_off(f"""
slimjax.{name}
assert numpyro.sample.__globals__ is vars(sys.modules["numpyro.primitives"])
""")


def test_numpyro_keeps_its_submodules_though_the_user_imported_one_first():
    run_with_numpyro_put_off("""
from numpyro.infer import MCMC, init_to_sample
slimjax.SlimGibbs
assert numpyro.infer.initialization.init_to_sample is init_to_sample
""")
