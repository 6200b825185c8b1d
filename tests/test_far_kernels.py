"""The kernels that only some fits reach are resumed and sharded like the others."""

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import garden

import slimjax
from slimjax._core.prior import Prior
from slimjax._factor.coarsened.model import coarsened_factors
from slimjax._running import chains, layouts
from slimjax._running.sampler import Sampler
from slimjax._storage.checkpoint import Checkpoint

pytestmark = pytest.mark.long
FIRST_SWEEPS = np.arange(2)


class StoppedError(Exception):
    pass


def chains_of_fit(monkeypatch, data, **options):
    """The chains that a fit is about to advance for the first time."""

    def stop(own, _):
        raise StoppedError(own)

    with monkeypatch.context() as patch, pytest.raises(StoppedError) as stopped:
        patch.setattr(chains.Chains, "advance", stop)
        slimjax.fit_dag(data, **options)
    return stopped.value.args[0]


def windows(monkeypatch):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 4)).cumsum(1))
    own = chains_of_fit(monkeypatch, data)
    assert own._sweeper.far_moves
    return own._sweeper, jax.device_get(own._placed[0])


def hidden_causes(monkeypatch):
    own = chains_of_fit(monkeypatch, garden(100), num_latent=1)
    return own._sweeper, jax.device_get(own._placed[0])


def coarsened(_):
    sampler = Sampler(coarsened_factors, (("num_factors", 2),), ("weights", "noise"))
    return sampler, {"x": 0.5 + 0.5 * np.eye(5), "num_rows": 100.0, "prior": Prior()}


@pytest.mark.parametrize("case", [windows, hidden_causes, coarsened])
def test_a_far_kernel_resumes_and_shards(case, monkeypatch, tmp_path):
    sampler, arguments = case(monkeypatch)

    def run(num_chunks, checkpoint=None):
        own = chains.Chains(sampler, arguments, [{}] * 4, (0,), 4, checkpoint)
        return [own.advance(FIRST_SWEEPS)["weights"] for _ in range(num_chunks)]

    whole = run(3)
    with pytest.raises(StoppedError), Checkpoint(tmp_path, "") as checkpoint:
        run(2, checkpoint)
        raise StoppedError
    with Checkpoint(tmp_path, "") as checkpoint, monkeypatch.context() as patch:
        # Without its start, a chain can only go on from the file.
        patch.delattr(chains.Chains, "_fresh")
        np.testing.assert_equal(run(3, checkpoint), whole)

    sharded = layouts.Sharded(tuple(jax.devices()), 4)
    monkeypatch.setattr(chains, "choose_layout", lambda _: sharded)
    # Each layout rounds in its own way, which can tip a rare decision.
    gaps = abs(run(1)[0] - whole[0]).max((1, 2, 3))
    assert whole[0].any()
    assert np.median(gaps) < 1e-3
