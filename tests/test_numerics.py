import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import keys
from scipy import stats

from slimjax._numerics import binning, lapack, linalg, splitmix, variates
from slimjax._numerics.splitmix import key_from_data

COUNT = 100_000
KEY = keys(1)[0]


def assert_follows(draws, distribution):
    assert np.isfinite(draws).all()
    assert stats.kstest(np.asarray(draws, float), distribution.cdf).pvalue > 1e-3


def splitmix64(state, count):
    """The generator in Python's own integers."""
    for _ in range(count):
        state = value = (state + 0x9E3779B97F4A7C15) % 2**64
        value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        value = (value ^ value >> 27) * 0x94D049BB133111EB % 2**64
        yield value ^ value >> 31


def test_splitmix_keeps_all_64_bits_under_jit_and_vmap():
    states = np.array([[0, 0], [0xDEADBEEF, 0xFFFFFFFF]], np.uint32)
    wrapped = key_from_data(states)
    bits = jax.jit(jax.vmap(lambda key: jax.random.bits(key, (5,))))(wrapped)
    assert next(splitmix64(0, 1)) == 0xE220A8397B1DCDAF
    for (high, low), found in zip(states.tolist(), bits.tolist(), strict=True):
        assert found == [value >> 32 for value in splitmix64(high << 32 | low, 5)]
    with jax.enable_x64(True):
        assert jax.random.bits(wrapped[0], (3,), jnp.uint64).tolist() == list(splitmix64(0, 3))


def test_threefry_stands_in_if_jax_cannot_take_our_generator(monkeypatch):
    monkeypatch.delattr("jax.extend.random.define_prng_impl")
    monkeypatch.setattr(splitmix, "_generator", splitmix._generator.__wrapped__)
    key = key_from_data(np.array([0, 7], np.uint32))
    expected = jax.random.bits(jax.random.key(7, impl="threefry2x32"), (3,))
    assert jax.random.bits(key, (3,)).tolist() == expected.tolist()


def test_the_most_extreme_bits_give_finite_variates(monkeypatch):
    ends = jnp.array([0, 1 - np.finfo(np.float32).eps], jnp.float32)
    monkeypatch.setattr(variates.random, "uniform", lambda *_: ends)
    assert np.isfinite(variates.Variates(KEY, 2).normal(2)).all()


def test_split_streams_are_uncorrelated():
    draws = jax.vmap(lambda key: jax.random.normal(key, (20_000,)))(keys(50))
    assert_follows(np.corrcoef(draws)[np.triu_indices(50, 1)], stats.norm(0, 20_000**-0.5))


@pytest.mark.parametrize("shape", [0.05, 0.5, 1.0, 2.5, 900.0, 1e5])
def test_log_gamma(shape):
    assert_follows(variates.log_gamma(KEY, jnp.full(COUNT, shape)), stats.loggamma(shape))


def test_log_gamma_of_nan_ends():
    assert np.isnan(variates.log_gamma(KEY, jnp.full(3, jnp.nan))).all()


@pytest.mark.parametrize(("a", "b"), [(9.5, 0.5), (1.0, 1.0), (4.0, 960.0)])
def test_beta(a, b):
    draws = variates.beta(KEY, jnp.full(COUNT, a), jnp.full(COUNT, b))
    assert_follows(draws, stats.beta(a, b))
    assert 0 < draws.min() <= draws.max() < 1


@pytest.mark.parametrize("mean", [0.01, 1.0, 1e3, 1e6, 1e12])
def test_inverse_gaussian_holds_in_float32(mean):
    draws = variates.reciprocal_inverse_gaussian(KEY, jnp.full(COUNT, 1 / mean), 2.0)
    assert draws.dtype == np.float32
    assert_follows(1 / draws, stats.invgauss(mean / 2, scale=2) if mean < 1e5 else stats.levy(0, 2))


def test_student_t4():
    assert_follows(variates.student_t4(KEY, (COUNT,)), stats.t(4))


def test_categorical():
    probability = np.array([0, 0.1, 0.6, 0, 0.3, 0])
    draws = variates.categorical(KEY, jnp.log(jnp.tile(probability[:, None], COUNT)) + 50)
    counts = np.bincount(draws, minlength=6)
    assert not counts[probability == 0].any()
    assert (
        stats.chisquare(counts[probability > 0], COUNT * probability[probability > 0]).pvalue > 1e-3
    )


def test_sweep_operator_regresses_and_undoes():
    design = np.random.default_rng(0).normal(size=(20, 4))
    start = (jnp.asarray(design.T @ design), jnp.arange(4.0))
    system = start
    for index, direction in [(0, 1.0), (1, 1.0), (3, 0.0), (2, 1.0), (1, -1.0)]:
        system = linalg.Sweep.of(*system, jnp.asarray(index), jnp.asarray(direction)).apply(*system)
    inside = np.ix_([0, 2], [0, 2])
    covariance = np.linalg.inv(start[0][inside])
    np.testing.assert_allclose(system[0][inside], -covariance, rtol=1e-4)
    np.testing.assert_allclose(system[1][::2], covariance @ start[1][::2], rtol=1e-4)


def test_binned_counts_approximate_sums():
    values = jnp.asarray(np.random.default_rng(0).standard_t(2, (3, 500)))
    counts = binning.binned_counts(values, jnp.ones((1, 1)))
    np.testing.assert_allclose(counts.sum(1), 500, rtol=1e-5)
    exact = jnp.log1p(values**2).sum(1)
    np.testing.assert_allclose(counts @ jnp.log1p(binning.grid() ** 2), exact, rtol=0.01)


def test_only_a_cpu_bins_by_a_scatter_and_both_ways_agree():
    values = jnp.asarray(np.random.default_rng(0).standard_cauchy((3, 500)) ** 3)
    for platform in ("cpu", "cuda"):
        lower = jax.export.export(jax.jit(binning.binned_counts), platforms=[platform])
        assert ("hlo.scatter" in lower(values, values * 0).mlir_module()) == (platform == "cpu")
    place, weights = jnp.clip(64 + values, 0, 128), (values > -1).astype(float)
    np.testing.assert_allclose(
        binning._summed(place, weights), binning._scattered(place, weights), rtol=1e-5, atol=1e-5
    )


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to choose its cores")
def test_a_node_with_no_further_terms_compiles_beside_lapack_on_one_core():
    script = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np
from slimjax._dag.node import Nodes

def twice(x):
    nodes = Nodes(x > 0, x, x[0], x[0])
    for _ in range(2):
        nodes = nodes.with_leading(nodes._replace(coefficients=2 * nodes.coefficients))
    return nodes.coefficients, jax.jit(jax.lax.linalg.cholesky)(x)

assert [own.trace() for own in jax.jit(twice)(4 * np.eye(3))] == [48, 6]
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_solves_are_cut_into_pieces_on_the_cpu_of_a_host_with_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(lapack, "_WAITS_ON_ITS_OWN_POOL", True)
    batch = np.tile(4 * np.eye(20, dtype=np.float32), (100, 1, 1))
    roots = jax.jit(jax.vmap(lapack.cholesky))
    for platform in ("cpu", "cuda"):
        text = jax.export.export(roots, platforms=[platform])(batch).mlir_module()
        assert ("stablehlo.while" in text) == (platform == "cpu")
    np.testing.assert_allclose(roots(batch), batch / 2)


def test_large_batches_of_solves_finish_on_every_core_at_once():
    script = """
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, numpy as np
from slimjax._numerics.linalg import inverse_root
from slimjax._running.cores import num_cores

x = np.random.default_rng(0).normal(size=(7, 19, 20, 300)).astype(np.float32)

def roots(x):
    def again(_, roots):
        # A large product moves the program onto the thread pool.
        rows = x.reshape(-1, 300) @ (jnp.eye(300) + 0 * roots.sum())
        grams = rows.reshape(x.shape) @ x.swapaxes(2, 3)
        return jax.vmap(jax.vmap(lambda gram: inverse_root(gram, jnp.ones(20, bool))))(grams)

    return jax.lax.fori_loop(0, 20, again, jnp.zeros((7, 19, 20, 20)))

program = jax.jit(roots).lower(x).compile()
with ThreadPoolExecutor(num_cores()) as pool:
    found, *_ = pool.map(lambda _: np.asarray(program(x)), range(2 * num_cores()))
expected = np.linalg.inv(np.linalg.cholesky(x @ x.swapaxes(2, 3)))
np.testing.assert_allclose(found, expected, atol=1e-6)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
