"""Work on every core, with BLAS held to one thread."""

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from slimjax._running.cores import on_every_core, serial_blas


def blas_threads(_=None):
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def threaded_blas():
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no threads to limit")
        yield


def test_blas_is_serial_inside_and_set_back_even_after_an_error():
    assert on_every_core(blas_threads, range(3)) == [{1}] * 3
    assert blas_threads() == {2}
    with pytest.raises(ZeroDivisionError):
        on_every_core(lambda number: 1 / number, range(3))
    assert blas_threads() == {2}


def test_the_limit_lasts_until_the_last_of_several_fits_ends():
    with serial_blas:
        on_every_core(blas_threads, range(2))
        assert blas_threads() == {1}
    assert blas_threads() == {2}
