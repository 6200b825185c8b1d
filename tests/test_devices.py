"""Several devices, several processes, and what can be shown of a GPU without one."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from conftest import garden
from jax import export

import slimjax
from slimjax import SlimGibbs, models
from slimjax._dag.scores import orders
from slimjax._dag.scores.table import ScoreTable
from slimjax._running import chains, layouts
from slimjax._running.sampler import Sampler

FIT = """
import slimjax
from conftest import garden
assert jax.device_count() == {devices}
slimjax.fit_dag(garden()).save(sys.argv[1])
"""
JOIN = """
import functools
from jax._src.lib import _jax
# JAX gives Gloo no address, and Gloo would listen on that of the host's name.
_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
jax.config.update("jax_num_cpu_devices", 2)
address, number = sys.argv[2:]
jax.distributed.initialize(
    address, 2, int(number), coordinator_bind_address=address, cluster_detection_method="deactivate"
)
"""


def start(script, *arguments):
    command = [sys.executable, "-c", f"import sys, jax\n{script}", *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parent)


def assert_same_draws(dag, expected):
    """Each layout is compiled apart and rounds in its own way, which can tip a rare decision."""
    assert np.median(np.abs(dag._draws["intercept"] - expected._draws["intercept"])) < 1e-5
    np.testing.assert_allclose(dag.edge_probabilities, expected.edge_probabilities, atol=0.03)
    np.testing.assert_allclose(dag.weights, expected.weights, rtol=0.01)


def test_three_devices_give_the_draws_of_one(garden_dag, tmp_path):
    script = 'jax.config.update("jax_num_cpu_devices", 3)' + FIT.format(devices=3)
    assert start(script, tmp_path / "dag.nc").wait() == 0
    assert_same_draws(slimjax.load(tmp_path / "dag.nc"), garden_dag)


def test_two_processes_give_the_draws_of_one(garden_dag, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    files = [tmp_path / f"{number}.nc" for number in range(2)]
    processes = [start(JOIN + FIT.format(devices=4), file, address, file.stem) for file in files]
    try:
        assert [process.wait(600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for file in files:
        assert_same_draws(slimjax.load(file), garden_dag)


def test_chains_vmapped_as_on_an_accelerator_give_the_same_draws(garden_dag, monkeypatch):
    monkeypatch.setattr(
        chains, "choose_layout", lambda count: layouts.Sharded(tuple(jax.devices()), count)
    )
    assert_same_draws(slimjax.fit_dag(garden()), garden_dag)


def test_chains_on_a_score_table_give_the_same_draws_when_sharded(monkeypatch):
    expected = slimjax.fit_dag(garden(), groups=np.arange(400) % 2)
    monkeypatch.setattr(
        chains, "choose_layout", lambda count: layouts.Sharded(tuple(jax.devices()), count)
    )
    assert_same_draws(slimjax.fit_dag(garden(), groups=np.arange(400) % 2), expected)


def with_outcome(x):
    factors = models.factor(x, 2, sources="laplace")
    beta = models.spike_and_slab("beta", 20)
    numpyro.sample("y", dist.Bernoulli(logits=factors[:, 0] + x @ beta), obs=x[:, 0] > 0)


WIDE = np.random.default_rng(0).normal(size=(30, 20)).astype(np.float32)
GAPPY = np.where(WIDE > 1.5, np.nan, WIDE)
KERNELS = {
    "dag": (models.dag, GAPPY, {"num_latent": 1, "interventions": WIDE < -1}),
    "many variables": (models.dag, np.tile(WIDE, 3), {"sources": "student_t"}),
    "non-linear": (models.dag, GAPPY, {"nonlinear": True, "sources": "laplace"}),
    "scales and transforms": (
        models.dag,
        GAPPY,
        {"scales": True, "transform": np.percentile(WIDE, [0, 16, 84, 100], axis=0)},
    ),
    "discrete and censored columns": (
        models.dag,
        np.column_stack([WIDE[:, :3].round().clip(0, 2), GAPPY[:, 3]]),
        {
            "kinds": ("ordinal", "count", "categorical", "continuous"),
            "limits": np.array([[np.nan] * 3 + [-1], [np.nan] * 4]),
        },
    ),
    "groups, lags and subjects": (
        models.dag,
        GAPPY[:, :4],
        {
            "groups": np.arange(30) % 4,
            "targets": np.eye(4),
            "lags": 2,
            "subject": np.arange(30) // 9,
        },
    ),
    "factors and order search": (models.factor, GAPPY, {}),
    "series": (models.factor, GAPPY, {"num_factors": 2, "time": np.arange(30.0)}),
    "user's terms": (with_outcome, WIDE, {}),
}


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_lowers_for_cuda_at_full_precision_and_calls_no_host(name):
    model, x, options = KERNELS[name]
    kernel = SlimGibbs(model, search_orders="search" in name)

    def sweep(key):
        return kernel.sample(kernel.init(key, 0, None, (x,), options), (x,), options).z

    keys = jax.random.split(jax.random.key(0), 2)
    assert products_for_cuda(sweep, keys)


def products_for_cuda(function, inputs):
    """The matrix products of a vmapped function, which must be exact and must call no host."""
    text = export.export(jax.jit(jax.vmap(function)), platforms=["cuda"])(inputs).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack|cpu)", text)
    # These can stop jaxlib 0.10's compiler: `side_by_side` leaves the empty parts out.
    assert not re.search(r"stablehlo.concatenate .*[<x]0x", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert not [line for line in products if "HIGHEST" not in line and "f32" in line]
    return products


def test_the_kernels_that_only_fits_run_lower_for_cuda():
    far = Sampler(models.dag, (("has_gaps", False),), ("weights",), far_moves=True)
    table = ScoreTable(1 - np.eye(2, dtype=int)[:, 1:], np.zeros((2, 2)), np.zeros((2, 2), bool))
    ordering = {
        "scores": jax.device_put(orders.OrderScores.of(table, table.required)),
        "start": orders.Replicas(*jax.numpy.zeros((2, 6, 2), int)),
        "num_annealing": 50,
    }
    for kernel, arguments in ((far, {"x": WIDE}), (orders.OrderSampler(), ordering)):

        def chunk(seed, kernel=kernel, arguments=arguments):
            return kernel.advance(kernel.start(seed, arguments), arguments)

        assert bool(products_for_cuda(chunk, np.zeros((2, 2), np.uint32))) == (kernel is far)
