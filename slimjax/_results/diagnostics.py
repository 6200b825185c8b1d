"""Whether the chains agree, in figures and in plain sentences."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

MAX_RHAT = 1.05
MIN_ESS = 100
_MIN_DRAWS = 4
_ENTRIES_AT_ONCE = 1000


@dataclass(frozen=True)
class Diagnostics:
    """Checks of a fit.

    Attributes
    ----------
    converged
        Whether `max_rhat` is at most 1.05 and `min_ess` is at least 100.
    max_rhat, min_ess
        The worst split R-hat and effective sample size. Entries that never vary are left out.
    warnings
        Sentences on what to distrust, each with its remedy.
    """

    converged: bool
    max_rhat: float
    min_ess: float
    warnings: list[str]

    def __str__(self) -> str:
        verdict = "Converged" if self.converged else "Not converged"
        figures = f"largest R-hat {self.max_rhat:.3g}, smallest effective size {self.min_ess:.0f}"
        return "\n".join([f"{verdict}: {figures}.", *(f"- {text}" for text in self.warnings)])


def diagnose(
    quantities: Mapping[str, tuple[np.ndarray, Sequence[Sequence[object]]]],
    other_warnings: Sequence[str] = (),
) -> Diagnostics:
    """Check arrays of chains x draws x ..., each given with the labels of its own axes.

    A key describes its array, with `{}` for each label: `"the weight of {} -> {}"`.
    """
    if next(iter(quantities.values()))[0].shape[1] < _MIN_DRAWS:
        too_short = "There are too few draws to judge convergence. Raise num_samples."
        return Diagnostics(False, np.inf, 0.0, [too_short, *other_warnings])
    rhats: list[tuple[float, str]] = []
    sizes: list[tuple[float, str]] = []
    for template, (draws, labels) in quantities.items():
        flat = draws.reshape(*draws.shape[:2], math.prod(draws.shape[2:]))
        varying = np.flatnonzero((flat != flat[:1, :1]).any((0, 1)))
        if not len(varying):
            continue
        rhat = np.nan_to_num(_in_batches(split_gelman_rubin, flat, varying), nan=1.0, posinf=np.inf)
        size = np.nan_to_num(_in_batches(effective_sample_size, flat, varying))
        # A negative estimate means draws that alternate: better than independent ones.
        size = np.where(size < 0, np.inf, size).clip(max=flat[..., 0].size)
        for found, values, worst in ((rhats, rhat, rhat.argmax()), (sizes, size, size.argmin())):
            place = np.unravel_index(varying[worst], draws.shape[2:])
            names = (axis[index] for axis, index in zip(labels, place, strict=True))
            found.append((float(values[worst]), template.format(*names)))

    max_rhat, disputed = max(rhats, default=(1.0, ""))
    min_ess, slowest = min(sizes, default=(float(np.prod(flat.shape[:2])), ""))
    warnings = []
    if max_rhat > MAX_RHAT:
        warnings.append(
            f"The chains disagree, most on {disputed} (R-hat {max_rhat:.3g}). Raise num_warmup and "
            "num_samples; if that does not help, the data allow several explanations."
        )
    elif min_ess < MIN_ESS:
        warnings.append(
            f"The chains move slowly, most of all on {slowest} ({min_ess:.0f} effective draws). "
            "Raise num_samples."
        )
    return Diagnostics(not warnings, max_rhat, min_ess, [*warnings, *other_warnings])


def _in_batches(
    statistic: Callable[[np.ndarray], np.ndarray], flat: np.ndarray, entries: np.ndarray
) -> np.ndarray:
    batches = np.array_split(entries, -(-len(entries) // _ENTRIES_AT_ONCE))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.concatenate([statistic(flat[..., batch].astype(float)) for batch in batches])
