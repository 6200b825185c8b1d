import gc
import os
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import slimjax

# Most of the tests' time is compilation, which these flags halve.
FLAGS = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
if version("jaxlib").startswith("0.10."):
    # Later versions refuse this one.
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)

SHARED_FITS = (
    ("causal", "cli", "dag_fit", "graphs", "hidden", "package", "saving"),
    ("factor_fit", "sklearn"),
)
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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Compiling takes most of the time, so tests that share compiled fits go to one worker."""
    for item in items:
        module = item.path.stem.removeprefix("test_")
        group = next((group for group in SHARED_FITS if module in group), [module])
        item.add_marker(pytest.mark.xdist_group(group[0]))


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

    monkeypatch.setattr("slimjax._running.chains.Chains.advance", refuse)
