"""Time 4 to 1024 chains on the devices that JAX finds. It needs no data and no peers."""

import argparse
import time

import jax
import numpy as np

import slimjax

NUM_WARMUP, NUM_SAMPLES = 200, 100


def simulated(size: int, num_rows: int) -> np.ndarray:
    generator = np.random.default_rng(0)
    x = generator.laplace(size=(num_rows, size))
    for target in range(1, size):
        x[:, target] += 0.6 * x[:, generator.integers(target)]
    return x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, nargs="+", default=[4, 16, 64, 256, 1024])
    parser.add_argument("--variables", type=int, default=10)
    parser.add_argument("--rows", type=int, default=500)
    options = parser.parse_args()
    x, devices = simulated(options.variables, options.rows), jax.devices()
    print(f"JAX {jax.__version__} on {len(devices)} x {devices[0].device_kind}; data {x.shape}")
    print("chains  seconds  effective draws a second  largest R-hat")
    for count in options.chains:
        shared = {"num_chains": count, "bagging": False, "progress_bar": False}
        # The first call compiles.
        slimjax.fit_dag(x, num_warmup=0, num_samples=2, **shared)
        start = time.perf_counter()
        dag = slimjax.fit_dag(x, num_warmup=NUM_WARMUP, num_samples=NUM_SAMPLES, **shared)
        seconds, checks = time.perf_counter() - start, dag.diagnostics()
        rate = checks.min_ess / seconds
        print(f"{count:6}  {seconds:7.1f}  {rate:24.0f}  {checks.max_rhat:13.3f}", flush=True)


if __name__ == "__main__":
    main()
