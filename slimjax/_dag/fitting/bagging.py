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
from slimjax._running.sampler import Sampler

_LEAST_RESAMPLES = 24
_BY_ROW = ("x", "interventions")
_WARMUP = 80
_MISFIT_EXPONENT = 0.75
_LEAST_ROWS, _LEAST_ROWS_A_VARIABLE = 200, 5


@dataclass(frozen=True)
class Bagged:
    """Each chain's draws are several runs of `run_length`, end to end; `note` tells the user."""

    draws: Draws
    run_length: int
    note: str


def bag(
    sampler: Sampler,
    schedule: Schedule,
    arguments: dict[str, Any],
    misfit: ResidualChecks,
    settings: Settings,
    label: str,
) -> Bagged:
    """Run one chain on each resample."""
    num_rows, size = arguments["x"].shape
    resample_size = _resample_size(num_rows, size, misfit)
    num_batches = min(-(-_LEAST_RESAMPLES // settings.num_chains), schedule.num_samples)
    run_length = -(-schedule.num_samples // num_batches)
    count = num_batches * settings.num_chains
    num_warmup = _WARMUP if settings.num_warmup is None else schedule.num_warmup
    # A direction read from the noise's shape rests on independent residuals. Where those fail,
    # every third resample assumes normal noise, and so directs only what independences do.
    shapes_direct = settings.sources == "auto" and arguments["order"] is None
    hedges = shapes_direct and misfit.dependent
    # A curve that runs the wrong way can pass off its misfit as skewed noise.
    symmetric = shapes_direct and misfit.found and "curves" in sampler.fields
    if symmetric:
        arguments = arguments | {"prior": replace(settings.prior, skew_weight=0.0)}
    generator = np.random.default_rng([settings.seed, 1])
    own = []
    for number in range(count):
        rows = generator.integers(num_rows, size=resample_size)
        is_hedge = hedges and number // settings.num_chains % 3 == 1
        prior = replace(settings.prior, gaussian_share=1.0) if is_hedge else arguments["prior"]
        resampled = {n: arguments[n][rows] for n in _BY_ROW if arguments[n] is not None}
        own.append(resampled | {"prior": prior})
    shared = {name: value for name, value in arguments.items() if name not in own[0]}
    runs = run_chains(
        settings.chains(10, sampler, shared, own),
        Schedule(num_warmup, run_length, max(2, schedule.thinning)),
        f"{label}: {count} resamples",
        settings.progress_bar,
    )
    draws = {
        name: np.concatenate(np.split(values, num_batches), 1)[:, : schedule.num_samples]
        for name, values in runs.items()
    }
    note = (
        ("The data do not fit the model, so the" if misfit.found else "The")
        + f" result is bagged: averaged over {count} resamples of {resample_size} rows"
        + (" with symmetric noise" if symmetric else "")
        + (", a third of them with normal noise" if hedges else "")
        + f". That leaves up to ±{0.5 / count**0.5:.2f} of Monte Carlo error in a probability; "
        "bagging=False gives the plain posterior."
    )
    return Bagged(draws, run_length, note)


def _resample_size(num_rows: int, size: int, misfit: ResidualChecks) -> int:
    """Fewer rows than the data have, so that links which only patch the misfit fall away."""
    if not misfit.found:
        return num_rows
    wanted = min(
        num_rows**_MISFIT_EXPONENT if misfit.dependent else num_rows, misfit.effective_rows
    )
    # A power of two, so that tables of similar length share one compilation.
    reduced = 2 ** math.ceil(math.log2(max(1, wanted)))
    return min(num_rows, max(reduced, _LEAST_ROWS, _LEAST_ROWS_A_VARIABLE * size))
