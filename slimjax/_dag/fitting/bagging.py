"""The bagged posterior (Huggins and Miller): an average of posteriors over resampled rows.

Where the model is wrong, one posterior is sure of whatever its errors favour. Resampling shows
which conclusions depend on the rows at hand.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from slimjax._core.sites import Draws
from slimjax._dag.results.residual_checks import ResidualChecks
from slimjax._fitting.runner import run_chains
from slimjax._fitting.schedule import Schedule
from slimjax._fitting.settings import Settings
from slimjax._running.sampler import CHUNK, Sampler

_LEAST_RESAMPLES = 24
_BY_ROW = ("x", "interventions", "groups", "subject")
_LEAST_WARMUP = 60
_RESAMPLE_EXPONENT = 0.75
_LEAST_ROWS, _LEAST_ROWS_A_VARIABLE = 200, 5
_FEWEST_ROWS = 10
_SIZES_AN_OCTAVE = 8


@dataclass(frozen=True)
class Bagged:
    """Each chain's draws are several runs of `run_length`, end to end; `warning` tells the user.

    A run is on one resample, and its two halves come from independent starts.
    """

    draws: Draws
    run_length: int
    warning: str


def most_bagged_chains(num_chains: int) -> int:
    """The most chains that bagging runs: two a resample, with equally many for each final chain."""
    return 2 * num_chains * -(-_LEAST_RESAMPLES // num_chains)


def bag(
    sampler: Sampler,
    schedule: Schedule,
    arguments: dict[str, Any],
    checks: ResidualChecks,
    settings: Settings,
    label: str,
) -> Bagged:
    """Run two chains on each resample: one alone could not show that it is stuck."""
    num_rows, size = arguments["x"].shape
    resample_size = _resample_size(num_rows, size, checks)
    num_batches = min(-(-_LEAST_RESAMPLES // settings.num_chains), schedule.num_samples)
    run_length = -(-schedule.num_samples // num_batches)
    num_batches = -(-schedule.num_samples // run_length)
    count = num_batches * settings.num_chains
    halves = Schedule(schedule.num_warmup, -(-run_length // 2), max(2, schedule.thinning))
    if settings.num_warmup is None:
        # Sweeps come in whole chunks, so warm-up takes what the draws leave of the last.
        spare = -(_LEAST_WARMUP + halves.num_samples * halves.thinning) % CHUNK
        halves = replace(halves, num_warmup=_LEAST_WARMUP + spare)
    # A direction read from the noise's shape rests on independent residuals. Where those fail,
    # every third resample assumes normal noise, and so directs only what independences do.
    shapes_direct = settings.sources == "auto" and arguments["order"] is None
    is_normal = (np.arange(count) % 3 == 1) & (shapes_direct and checks.dependent)
    # A curve that runs the wrong way can pass off its errors as skewed noise.
    symmetric = shapes_direct and checks.found and "curves" in sampler.fields
    if symmetric:
        arguments = arguments | {"prior": replace(settings.prior, skew_weight=0.0)}
    generator = np.random.default_rng([settings.seed, 1])
    per_chain = []
    for normal in is_normal:
        rows = generator.integers(num_rows, size=resample_size)
        prior = replace(settings.prior, gaussian_share=1.0) if normal else arguments["prior"]
        resampled = {n: arguments[n][rows] for n in _BY_ROW if arguments.get(n) is not None}
        per_chain.append(resampled | {"prior": prior})
    shared = {name: value for name, value in arguments.items() if name not in per_chain[0]}
    runs = run_chains(
        settings.chains(10, sampler, shared, per_chain * 2),
        halves,
        f"{label}: {count} resamples",
        settings.progress_bar,
    )
    draws = {}
    for name, values in runs.items():
        by_resample = np.concatenate(np.split(values, 2), 1)[:, :run_length]
        by_chain = np.concatenate(np.split(by_resample, num_batches), 1)
        draws[name] = by_chain[:, : schedule.num_samples]
    warning = (
        ("The data do not fit the model, so the" if checks.found else "The")
        + f" result is bagged: averaged over {count} resamples of {resample_size} rows"
        + (" with symmetric noise" if symmetric else "")
        + (f", {is_normal.sum()} of them with normal noise" if is_normal.any() else "")
        + f". That leaves up to ±{0.5 / count**0.5:.2f} of Monte Carlo error in a probability; "
        "bagging=False gives the plain posterior."
    )
    return Bagged(draws, run_length, warning)


def _resample_size(num_rows: int, size: int, checks: ResidualChecks) -> int:
    """The rows in a resample: fewer if the residual checks fail, so spurious links fall away."""
    if not checks.found:
        return num_rows
    wanted = num_rows**_RESAMPLE_EXPONENT if checks.dependent else num_rows
    wanted = max(wanted, _LEAST_ROWS, _LEAST_ROWS_A_VARIABLE * size)
    # More rows than the effective number would claim evidence that the data do not hold.
    wanted = max(min(wanted, checks.effective_rows), _FEWEST_ROWS)
    if wanted >= num_rows:
        return num_rows
    # Rounded down by under an eighth, so that tables of similar length share one compilation.
    step = 2 ** math.floor(math.log2(wanted / _SIZES_AN_OCTAVE))
    return int(wanted // step * step)
