"""Effective draws a second, beside NumPyro's `DiscreteHMCGibbs` with NUTS. d=10, N=500.

Both sample the same posterior, with Laplace sources and a slab centred on zero. The rival's model
has everything integrated out that can be: mixing variables, slab variances, u and η. Its chains
run on threads like ours, and start where ours do. Neither side's compilation or warm-up is timed.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import problems
from harness import Harness
from numpyro.infer import NUTS, DiscreteHMCGibbs, init_to_value
from scores import effective_draws

from slimjax import Prior, models
from slimjax._core import prior as priors
from slimjax._results.alignment import align
from slimjax._running.chains import Chains
from slimjax._running.cores import num_cores
from slimjax._running.sampler import CHUNK, Sampler

PRIOR = Prior(learn_slab=False)
NUM_CHAINS, NUM_FACTORS, NUM_WARMUP, RIVAL_WARMUP = 4, 3, 300, 500
OUR_DRAWS, RIVAL_DRAWS = (1000, 3000, 10_000), (200, 500, 2000)  # a chain, at each size


def sparse_weights(density: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    probability = jnp.broadcast_to(density * PRIOR.link_confidence, shape)
    slab = dist.StudentT(2 * PRIOR.slab_shape, 0, (PRIOR.slab_rate / PRIOR.slab_shape) ** 0.5)
    included = numpyro.sample("on", dist.Bernoulli(probability))
    return included * numpyro.sample("slab", slab.expand(shape))


def rival_dag(x: jax.Array) -> None:
    size = x.shape[1]
    pairs = np.triu_indices(size, 1)
    relative = sparse_weights(
        numpyro.sample("nu", priors.edge_density_prior(PRIOR)), pairs[0].shape
    )
    variance = numpyro.sample("noise_variance", priors.signal_variance_prior(PRIOR).expand([size]))
    intercept = numpyro.sample("intercept", priors.intercept_prior(PRIOR).expand([size]))
    weights = jnp.zeros((size, size)).at[pairs].set(relative) * jnp.sqrt(variance)
    numpyro.deterministic("result", weights)
    numpyro.sample("x", dist.Laplace(intercept + x @ weights, jnp.sqrt(variance / 2)), obs=x)


def rival_factors(x: jax.Array) -> None:
    num_rows, size = x.shape
    density = numpyro.sample("nu", priors.loading_density_prior(PRIOR).expand([NUM_FACTORS]))
    variance = numpyro.sample("noise_variance", priors.noise_variance_prior(PRIOR).expand([size]))
    loadings = sparse_weights(density, (size, NUM_FACTORS)) * jnp.sqrt(variance)[:, None]
    own = numpyro.sample(
        "factor_variance", priors.factor_variance_prior(PRIOR).expand([NUM_FACTORS])
    )
    factors = numpyro.sample(
        "factors", dist.Laplace(0, jnp.sqrt(own / 2)).expand([num_rows, NUM_FACTORS])
    )
    intercept = numpyro.sample("intercept", priors.intercept_prior(PRIOR).expand([size]))
    numpyro.deterministic("result", loadings * factors.std(0))
    numpyro.sample("x", dist.Normal(intercept + factors @ loadings.T, jnp.sqrt(variance)), obs=x)


def run_ours(sampler: Sampler, arguments: dict, num_draws: int) -> tuple[np.ndarray, float, dict]:
    """Chains x draws x ..., their seconds, and a state from which the rival can start."""
    chains, every = Chains(sampler, arguments, [{}] * NUM_CHAINS, [0], NUM_CHAINS), np.arange(CHUNK)
    for _ in range(NUM_WARMUP // CHUNK):
        chains.advance(every)
    state, start = chains._states[0]["z"], time.perf_counter()
    chunks = [chains.advance(every) for _ in range(num_draws // CHUNK)]
    seconds = time.perf_counter() - start
    weights, *spread = (np.concatenate([own[name] for own in chunks], 1) for name in sampler.fields)
    return weights * spread[0][:, :, None] if spread else weights, seconds, state


def run_rival(
    model: Callable, x: np.ndarray, start: dict, num_draws: int, **options: object
) -> tuple[np.ndarray, float]:
    nuts = NUTS(model, init_strategy=init_to_value(values=start), **options)
    kernel = DiscreteHMCGibbs(nuts, modified=True)
    first = kernel.init(jax.random.key(0), RIVAL_WARMUP, None, (x,), {})
    constrain = kernel.postprocess_fn((x,), {})

    def step(state: Any, _: None) -> tuple[Any, jax.Array]:
        state = kernel.sample(state, (x,), {})
        return state, constrain(state.z)["result"]

    chunk = jax.jit(lambda state: jax.lax.scan(step, state, length=CHUNK))

    def advance(state: Any, count: int) -> tuple[Any, np.ndarray]:
        pieces = []
        for _ in range(count // CHUNK):
            state, piece = chunk(state)
            pieces.append(np.asarray(piece))
        return state, np.concatenate(pieces)

    keys = jax.random.split(jax.random.key(1), NUM_CHAINS)
    states = [first._replace(rng_key=key) for key in keys]
    with ThreadPoolExecutor(num_cores()) as pool:
        states = [state for state, _ in pool.map(partial(advance, count=RIVAL_WARMUP), states)]
        began = time.perf_counter()
        draws = np.stack([own for _, own in pool.map(partial(advance, count=num_draws), states)])
    return draws, time.perf_counter() - began


def report(harness: Harness, results: dict[str, tuple[np.ndarray, float]]) -> None:
    """Report the rates over the weights that are mostly in, and the indicators in doubt."""
    harness.note("An entry that never moves counts as one draw, which is common in a short run.")
    probability = (results["slimjax"][0] != 0).mean((0, 1))
    doubtful, rows = np.abs(probability - 0.5) < 0.49, {}
    for name, (draws, seconds) in results.items():
        rows[name] = {"gap in probability": np.abs((draws != 0).mean((0, 1)) - probability).max()}
        parts = {
            "weights": draws[:, :, probability > 0.5],
            "indicators": draws[:, :, doubtful] != 0,
        }
        for part, values in parts.items():
            if not values.size:
                continue
            sizes = effective_draws(values)
            rows[name] |= {f"{part}, median": np.median(sizes) / seconds}
            rows[name] |= {f"{part}, least": sizes.min() / seconds}
    table = pd.DataFrame(rows)
    table["times the best"] = (table["slimjax"] / table.drop(columns="slimjax").max(axis=1))[1:]
    harness.report(*table.reset_index(names="measure").to_dict("records"))


def fixed_order_dag(harness: Harness) -> None:
    """Effective draws a second on `sparse`, d=10, N=500, with heavy noise, in a true order."""
    problem = problems.sparse(harness.options.first_seed, 10, 500, "heavy")
    x = problem.data[problems.true_order(problem)].to_numpy(np.float32)
    sampler = Sampler(models.dag, (("sources", "laplace"), ("has_gaps", False)), ("weights",))
    *ours, state = run_ours(
        sampler, {"x": x, "order": np.arange(10), "prior": PRIOR}, harness.pick(*OUR_DRAWS)
    )
    relative = (state["weights"] / np.sqrt(state["noise_variance"]))[np.triu_indices(10, 1)]
    start = {"slab": relative, "on": (relative != 0).astype(int), **own_sites(state)}
    report(
        harness,
        {
            "slimjax": ours,
            "diagonal mass": run_rival(rival_dag, x, start, harness.pick(*RIVAL_DRAWS)),
            "dense mass": run_rival(
                rival_dag, x, start, harness.pick(*RIVAL_DRAWS), dense_mass=True
            ),
        },
    )


def factor_model(harness: Harness) -> None:
    """Effective draws a second on `factors`, d=10, N=500, with three factors."""
    data = problems.factors(harness.options.first_seed, 10, 500, NUM_FACTORS).data
    x = data.to_numpy(np.float32)
    options = (("num_factors", NUM_FACTORS), ("sources", "laplace"), ("has_gaps", False))
    sampler = Sampler(models.factor, options, ("loadings", "factor_spread"))
    *ours, state = run_ours(sampler, {"x": x, "prior": PRIOR}, harness.pick(*OUR_DRAWS))
    relative = state["loadings"] / np.sqrt(state["noise_variance"])[:, None]
    start = {"slab": relative, "on": (relative != 0).astype(int), **own_sites(state)}
    results = {
        "slimjax": ours,
        "diagonal mass": run_rival(rival_factors, x, start, harness.pick(*RIVAL_DRAWS)),
    }
    report(harness, {name: (aligned(draws), seconds) for name, (draws, seconds) in results.items()})


def own_sites(state: dict) -> dict:
    names = ("intercept", "noise_variance", "factors", "factor_variance")
    return {name: state[name] for name in names if name in state}


def aligned(loadings: np.ndarray) -> np.ndarray:
    pooled = np.concatenate(loadings)
    return align(pooled).apply(pooled).reshape(loadings.shape)


STUDIES = [fixed_order_dag, factor_model]

if __name__ == "__main__":
    Harness(__doc__, STUDIES).run()
