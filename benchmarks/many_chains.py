"""Time 4 to 1024 chains on the devices that JAX finds. It needs no data and no peers."""

import argparse

import jax
import numpy as np
from fits import timed_dag
from harness import Harness

NUM_WARMUP, NUM_SAMPLES = 200, 100
COUNTS = [4, 16, 64, 256, 1024]


def simulated(size: int, num_rows: int) -> np.ndarray:
    generator = np.random.default_rng(0)
    x = generator.laplace(size=(num_rows, size))
    for target in range(1, size):
        x[:, target] += 0.6 * x[:, generator.integers(target)]
    return x


def chains(harness: Harness) -> None:
    """Warm fits of a fixed length, with more and more chains."""
    x, devices = simulated(harness.options.variables, harness.options.rows), jax.devices()
    harness.note(f"The devices are {len(devices)} x {devices[0].device_kind}; the data, {x.shape}.")
    for count in harness.options.chains or harness.pick(COUNTS[:3], COUNTS, COUNTS):
        shared = {"num_chains": count, "bagging": False}
        # The first call compiles.
        timed_dag(x, num_warmup=0, num_samples=2, **shared)
        dag, seconds = timed_dag(x, num_warmup=NUM_WARMUP, num_samples=NUM_SAMPLES, **shared)
        checks = dag.diagnostics()
        harness.report(
            {
                "chains": count,
                "seconds": seconds,
                "effective draws a second": checks.min_ess / seconds,
                "largest R-hat": checks.max_rhat,
            }
        )


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--chains", type=int, nargs="+", help="by default, set by the size")
    parser.add_argument("--variables", type=int, default=10)
    parser.add_argument("--rows", type=int, default=500)


if __name__ == "__main__":
    Harness(__doc__, [chains], add_options).run()
