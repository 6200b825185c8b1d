import gc
import hashlib
import os
import shutil
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import slimjax
from slimjax import datasets
from slimjax._storage.cache import keep_compiled_code

# Most of the tests' time is compilation, which these flags halve.
FLAGS = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
if version("jaxlib").startswith("0.10."):
    # Later versions refuse this one.
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
# The test processes fill the cores, and kernels that run outside a fit do not limit BLAS.
threadpool_limits(1, "blas")

SHARED_FITS = (
    ("causal", "claims", "cli", "dag_fit", "graphs", "hidden", "padding", "resuming", "saving"),
    ("factor_fit", "sklearn"),
)
LONG = ("devices", "discrete_kernel", "downstream", "geweke", "joint_search", "steps")
LONG_PAGES = (".ipynb]", "[latent.md]", "[numpyro.md]")
SAVED = Path(__file__).parent / "saved"
QUICK = {"num_warmup": 200, "num_samples": 200}
TRUE_WEIGHTS = {("rain", "soil"): 0.05, ("soil", "crop"): -300.0, ("sun", "crop"): 40.0}


def garden(num_rows=400, seed=0):
    """rain -> soil -> crop <- sun, with Laplace noise, in very different units."""
    noise = np.random.default_rng(seed).laplace(size=(4, num_rows))
    rain, sun = 800 + 20 * noise[0], 10 + 5 * noise[1]
    soil = 0.05 * rain + noise[2]
    crop = 5000 - 300 * soil + 40 * sun + 200 * noise[3]
    return pd.DataFrame({"crop": crop, "sun": sun, "soil": soil, "rain": rain})


TRUE_LOADINGS = np.array([[2, 0], [-3, 0], [2.5, 0], [1, 0.8], [0, 1], [0, 10]]) * 1.0


def two_factors(num_rows=300, seed=0):
    generator = np.random.default_rng(seed)
    factors = generator.laplace(size=(num_rows, 2)) / 2**0.5
    noise = 0.4 * np.linalg.norm(TRUE_LOADINGS, axis=1) * generator.normal(size=(num_rows, 6))
    return pd.DataFrame(7 + factors @ TRUE_LOADINGS.T + noise, columns=list("abcdef")), factors


def with_gaps(frame, share, seed=0):
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < share)


def empty_graph(size):
    """One draw of a DAG with no edge, and standard normal noise."""
    nodes = {"intercept": 0.0, "noise_variance": 1.0, "source_shape": 0}
    draw = {name: np.full((1, size), value) for name, value in nodes.items()}
    return draw | {"weights": np.zeros((1, size, size))}


def edge_set(dag, threshold=0.5):
    return set(dag.edges(threshold)[["source", "target"]].itertuples(index=False, name=None))


def answers(fit):
    """What each public method says of a fit."""
    if isinstance(fit, slimjax.Analysis):
        return [fit.summary(), fit.comparison, *answers(fit.dag), *answers(fit.factor_model)]
    posterior = fit.to_arviz(log_likelihood=False)["posterior"]
    shared = [fit.summary(), fit.impute(), *(posterior[name].to_series() for name in posterior)]
    if isinstance(fit, slimjax.FactorFit):
        return [*shared, fit.loadings, fit.loading_probabilities, fit.factors]
    tables = [fit.edges(0), fit.latent_edges(), fit.weights, fit.orders(), fit.total_effects()]
    return [*shared, *tables, fit.order, fit.simulate(3), fit.edge_function(*fit.order[:2])]


def assert_survives_saving(fit, folder):
    fit.save(folder / "fit.nc")
    loaded = slimjax.load(folder / "fit.nc")
    assert type(loaded) is type(fit)
    for before, after in zip(answers(fit), answers(loaded), strict=True):
        if isinstance(before, pd.Series | pd.DataFrame):
            pd.testing.assert_frame_equal(
                pd.DataFrame(after), pd.DataFrame(before), check_exact=True
            )
        else:
            assert after == before
    return loaded


def pytest_configure(config):
    """Workers, the processes that tests start, and later runs all share compiled code."""
    folder = config.rootpath / ".pytest_cache" / "slimjax"
    os.environ["SLIMJAX_CACHE_DIR"] = str(folder)
    keep_compiled_code()
    for name in ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"):
        os.environ[name.upper()] = str(jax.config.values[name])


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Compiling takes most of the time, so tests that share compiled fits go to one worker."""
    for item in items:
        module = item.path.stem.removeprefix("test_")
        group = next((group for group in SHARED_FITS if module in group), [module])
        item.add_marker(pytest.mark.xdist_group(group[0]))
        if module in LONG or item.name.endswith(LONG_PAGES):
            item.add_marker(pytest.mark.long)


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Linux allows a process 65,530 memory maps, and a compiled fit takes thousands of them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def garden_dag():
    return slimjax.fit_dag(garden())


@pytest.fixture
def no_sampling(monkeypatch):
    """Makes a test fail if any chain is started."""

    def refuse(*_):
        raise AssertionError("sampling began")

    monkeypatch.setattr("slimjax._running.chains.Chains._fresh", refuse)


@pytest.fixture
def sachs_files(tmp_path, monkeypatch):
    """A folder laid out like the published one, with simulated values, and their checksums."""
    names = ["raf", "mek", "plc", "pip2", "pip3", "erk", "akt", "pka", "pkc", "p38", "jnk"]
    data = pd.DataFrame(np.random.default_rng(0).gamma(3, size=(400, 11)), columns=names)
    data["mek"] += data["raf"]
    reagents = pd.DataFrame({"cd3_cd28": np.ones(400, int), "icam2": 0})
    for number, reagent in enumerate(datasets._TARGETS):
        reagents[reagent] = (np.arange(400) // 25 == 9 + number).astype(int)
    texts = {
        datasets._VALUES: data.to_csv(sep="\t", index=False),
        datasets._REAGENTS: np.log(data + 10).join(reagents).to_csv(sep="\t", index=False),
        datasets._GRAPH: "Graph Edges:\n1. raf --> mek\n2. mek --> erk\n",
    }
    for address, text in texts.items():
        path = tmp_path / "published" / address
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode())
        monkeypatch.setitem(datasets._SHA256, address, hashlib.sha256(text.encode()).hexdigest())
    monkeypatch.delenv("SLIMJAX_SACHS_DIR", raising=False)
    monkeypatch.setenv("SLIMJAX_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "published"


@pytest.fixture
def local_sachs(sachs_files, tmp_path, monkeypatch):
    (tmp_path / "copy").mkdir()
    for path in sachs_files.rglob("*.txt"):
        shutil.copy(path, tmp_path / "copy")
    monkeypatch.setenv("SLIMJAX_SACHS_DIR", str(tmp_path / "copy"))
    return tmp_path / "copy"
