"""What each optional move adds to compilation, to a sweep and to effective draws.

A move is switched off, and four chains run on from the starts that a fit would give them.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import problems
from harness import Harness
from scores import effective_draws
from sweep_cost import NUM_FACTORS, chains_of

from slimjax._results.alignment import align
from slimjax._running.blas import serial_blas
from slimjax._running.cores import num_cores
from slimjax._running.programs import cpu_options
from slimjax._running.sampler import CHUNK

NUM_WARMUP = 300


def same_state(key: Any, state: Any, problem: Any) -> Any:
    return state


def same_nodes(key: Any, nodes: Any, **_: Any) -> tuple[Any, jax.Array]:
    return nodes, jnp.zeros_like(nodes.log_scale)


# For each move: the name in slimjax to replace, and a stand-in that does nothing.
Switches = dict[str, tuple[str, Callable[..., Any]]]
DAG: Switches = {
    "new shapes": ("_dag.moves.nodes.propose_shapes", same_nodes),
    "add, delete or swap": ("_dag.moves.nodes.propose_parents", same_nodes),
    "Hamiltonian": ("_dag.moves.nodes.propose_coefficients", same_nodes),
    "reversal": ("_dag.moves.order._effort", lambda *_, **__: (0, 0)),
    "slab": ("_dag.sweep.update_slab", same_state),
}
HIDDEN: Switches = {
    "causes integrated out": ("_dag.terms.hidden.update_without_values", same_state),
    "shapes of the causes": ("_dag.terms.hidden.update_shapes", same_state),
    "confounder swap": ("_dag.terms.hidden.update_swap", same_state),
}
FACTORS: Switches = {
    "rotation or shear": ("_factor.sweep.rotate_or_shear", same_state),
    "rotation with noise": ("_factor.sweep.rotate_with_noise", same_state),
    "new shapes": ("_factor.sweep.update_shapes", same_state),
    "rescaling": ("_factor.moves.gibbs.update_rescaling", same_state),
}


def linear_moves(harness: Harness) -> None:
    """`sparse`, d=10: with N=500, and with N=100, where many edges stay in doubt."""
    for num_rows in harness.pick([500], [500, 100], [500, 100]):
        tables = [problems.sparse(seed, 10, num_rows).data for seed in harness.seeds(1, 2, 10)]
        leave_out(harness, "DAG", DAG, tables)


def hidden_moves(harness: Harness) -> None:
    """`confounded`, d=5, N=500, with `num_latent=2`."""
    harness.skip_if_quick()
    tables = [problems.confounded(seed).data for seed in harness.seeds(1, 2, 10)]
    leave_out(harness, "hidden causes", HIDDEN, tables)


def factor_moves(harness: Harness) -> None:
    """`factors`, d=10, N=500, with three factors and a bound of five."""
    harness.skip_if_quick()
    count = NUM_FACTORS - 2
    tables = [problems.factors(seed, 10, 500, count).data for seed in harness.seeds(1, 2, 10)]
    leave_out(harness, "factors", FACTORS, tables)


def leave_out(harness: Harness, model: str, switches: Switches, tables: list[pd.DataFrame]) -> None:
    harness.note(
        "Effective draws are for each 1000 sweeps, and medians over the problems. Weights are "
        "those that the whole sweep mostly has in, and indicators those that it leaves in doubt."
    )
    cases, num_sweeps = [chains_of(model, data) for data in tables], harness.pick(500, 1000, 4000)
    sampler, first = cases[0]._sampler, (cases[0]._seeds[0], cases[0]._placed[0])
    start = jax.jit(sampler.start).lower(*first).compile(cpu_options())
    example, shares = (start(*first), first[1]), None
    for name, switch in {"nothing": None, **switches}.items():
        with mock.patch(f"slimjax.{switch[0]}", switch[1]) if switch else nullcontext():
            began = time.process_time()
            # A new function each time, so that JAX traces it again.
            lowered = jax.jit(lambda *inputs: sampler.advance(*inputs)).lower(*example)
            advance, compiling = lowered.compile(cpu_options()), time.process_time() - began
        runs = [run(start, advance, chains, num_sweeps) for chains in cases]
        shares = shares or [(draws != 0).mean((0, 1)) for draws, _ in runs]
        rows = [mixing(draws, share) for (draws, _), share in zip(runs, shares, strict=True)]
        row = {"N": len(tables[0]), "left out": name, "compilation, CPU s": compiling}
        row["sweep, CPU ms"] = 1e3 * np.median([seconds for _, seconds in runs])
        harness.report(row | dict(pd.DataFrame(rows).median()))


def run(start: Any, advance: Any, chains: Any, num_sweeps: int) -> tuple[np.ndarray, float]:
    """Chains x draws of the weights or the aligned loadings, and a sweep's processor seconds."""

    def one_chain(seed: np.ndarray, arguments: Any) -> np.ndarray:
        state, chunks = start(seed, arguments), []
        for _ in range((NUM_WARMUP + num_sweeps) // CHUNK):
            state, draws = jax.device_get(advance(state, arguments))
            is_dag = "weights" in draws
            chunks.append(
                draws["weights"] if is_dag else draws["loadings"] * draws["factor_spread"][:, None]
            )
        return np.concatenate(chunks)[NUM_WARMUP:]

    began = time.process_time()
    with serial_blas, ThreadPoolExecutor(num_cores()) as pool:
        draws = np.stack(list(pool.map(one_chain, chains._seeds, chains._placed)))
    seconds = (time.process_time() - began) / (len(draws) * (NUM_WARMUP + num_sweeps))
    if "weights" in chains._sampler.fields:
        return draws[:, :, : draws.shape[3]], seconds
    pooled = np.concatenate(draws)
    return align(pooled).apply(pooled).reshape(draws.shape), seconds


def mixing(draws: np.ndarray, share: np.ndarray) -> dict[str, float]:
    """`share` is how often the whole sweep has each weight in."""
    if draws.shape[2] != draws.shape[3]:
        # Each run numbers its factors in its own way.
        share = (draws != 0).mean((0, 1))
    thousands, doubtful = draws.shape[0] * draws.shape[1] / 1000, np.abs(share - 0.5) < 0.49
    weights = effective_draws(draws[:, :, share > 0.5]) / thousands
    row = {"weights, median": np.median(weights), "weights, least": weights.min()}
    if doubtful.any():
        row["indicators, median"] = (
            np.median(effective_draws(draws[..., doubtful] != 0)) / thousands
        )
    return row


STUDIES = [linear_moves, hidden_moves, factor_moves]

if __name__ == "__main__":
    Harness(__doc__, STUDIES).run()
