"""Work on every core, with BLAS held to one thread."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from conftest import SAVED, garden
from made_up import dag_with
from threadpoolctl import threadpool_info, threadpool_limits

import slimjax
from slimjax._running.blas import serial_blas
from slimjax._running.cores import on_every_core


def blas_threads(_=None):
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


@pytest.fixture
def threaded_blas():
    """As in a fresh process: two threads, and no block of threadpoolctl's is open."""
    before = threadpool_limits(2, "blas")
    with threadpool_limits(None):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no threads to limit")
    yield
    before.restore_original_limits()


def test_blas_is_serial_inside_and_set_back_even_after_an_error(threaded_blas):
    assert on_every_core(blas_threads, range(3)) == [{1}] * 3
    assert blas_threads() == {2}
    with pytest.raises(ZeroDivisionError):
        on_every_core(lambda number: 1 / number, range(3))
    assert blas_threads() == {2}


def test_the_limit_lasts_until_the_last_of_several_fits_ends(threaded_blas):
    with serial_blas:
        on_every_core(blas_threads, range(2))
        assert blas_threads() == {1}
    assert blas_threads() == {2}


def test_the_limit_is_lifted_by_another_thread_than_set_it(threaded_blas):
    with ThreadPoolExecutor(1) as other:
        other.submit(serial_blas.__enter__).result()
        with serial_blas:
            other.submit(serial_blas.__exit__).result()
            assert blas_threads() == {1}
        assert blas_threads() == {2}


class PerThreadBlas:
    """Threadpoolctl's view of a library whose limit it sets for the calling thread alone."""

    def __init__(self, internal_api):
        self.internal_api, self.threading_layer = internal_api, "openmp"
        self.shared, self.local = 8, threading.local()
        self.dynlib = SimpleNamespace(MKL_Set_Num_Threads=lambda n: setattr(self, "shared", n))

    @property
    def num_threads(self):
        return getattr(self.local, "count", self.shared)

    def set_num_threads(self, count):
        self.local.count = count


@pytest.mark.parametrize(("name", "in_jax_threads"), [("mkl", 1), ("openblas", 8)])
def test_a_limit_for_each_thread_reaches_the_workers(monkeypatch, name, in_jax_threads):
    blas = PerThreadBlas(name)
    found = SimpleNamespace(lib_controllers=[blas], limit=threadpool_limits)
    monkeypatch.setattr(serial_blas, "_libraries", found)
    seen = on_every_core(lambda _: (blas.num_threads, blas.shared), range(3))
    assert seen == [(1, in_jax_threads)] * 3
    assert blas.num_threads == blas.shared == 8


def test_workers_keep_the_chosen_device():
    with jax.default_device(device := jax.devices()[-1]):
        assert on_every_core(lambda _: jax.default_device.value, range(2)) == [device] * 2


def fit():
    slimjax.fit_dag(garden())


def predict():
    dag_with(list(garden()), {}).log_density(garden())


def simulate():
    dag_with(list("ab"), {}).simulate(3)


def draw_shapes():
    dag_with(list("ab"), {}).plot_shapes()


def draw_factor_shapes():
    slimjax.load(SAVED / "1" / "analysis.nc").factor_model.plot_shapes()


def forecast():
    slimjax.load(SAVED / "1" / "series.nc").predict(["2030-01-01"])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(
    "work", [fit, predict, simulate, draw_shapes, draw_factor_shapes, forecast]
)
def test_a_forked_worker_says_to_spawn_instead_of_hanging(work):
    np.asarray(jax.numpy.ones(2) + 1)
    with (
        multiprocessing.get_context("fork").Pool(1) as pool,
        pytest.raises(RuntimeError, match="spawn"),
    ):
        pool.apply_async(work).get(timeout=30)
