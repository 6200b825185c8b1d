"""What `models.dag` is told of each row besides its values: group, subject, run and covariates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slimjax._core.problem import Sites
from slimjax._dag.runs import first_rows
from slimjax._input.options import require_count
from slimjax._numerics.arrays import is_traced, namespace


class Context(NamedTuple):
    """`counts` are the last four of `terms_for`, and `given` is what its terms `read`."""

    counts: tuple[int, int, int, int]
    given: Sites
    aimed: Array | None


def checked_context(
    shape: tuple[int, int],
    groups: Any,
    targets: Any,
    num_groups: int | None,
    lags: int,
    subject: Any,
    num_subjects: int | None,
    runs: Any,
    covariates: Any,
) -> Context:
    """Check those arguments of `models.dag`, whose data have this `shape`."""
    require_count("lags", lags, 0)
    num_rows, size = shape
    if targets is not None:
        if groups is None:
            raise ValueError("targets is given without groups; give each row's group too.")
        targets = _as_array(targets).astype(bool)
        num_groups = len(targets) if num_groups is None and targets.ndim == 2 else num_groups
    groups, num_groups = _checked_codes("groups", groups, "num_groups", num_groups, num_rows)
    if targets is not None and targets.shape != (num_groups, size):
        raise ValueError(
            f"targets has shape {targets.shape}; give groups x variables, {num_groups, size}."
        )
    subject, num_subjects = _checked_codes(
        "subject", subject, "num_subjects", num_subjects, num_rows
    )
    if runs is not None and not lags:
        raise ValueError("runs is given without lags; give the longest delay as lags.")
    covariates = _checked_covariates(covariates, num_rows)
    given = {"group": groups, "subject": subject, "covariates": covariates}
    given["run"] = _checked_runs(runs, subject, lags, num_rows) if lags else None
    return Context(
        (num_groups, int(lags), num_subjects, 0 if covariates is None else covariates.shape[1]),
        {name: jnp.asarray(value) for name, value in given.items() if value is not None},
        None if targets is None else jnp.asarray(targets),
    )


def _as_array(value: Any) -> Any:
    return jnp.asarray(value) if is_traced(*jax.tree.leaves(value)) else np.asarray(value)


def _by_row(name: str, codes: Any, num_rows: int) -> Any:
    codes = _as_array(codes)
    if codes.shape != (num_rows,) or codes.dtype.kind not in "biu":
        raise ValueError(
            f"{name} has shape {codes.shape} and type {codes.dtype}; give an integer for each of "
            f"the {num_rows} rows, such as pandas.factorize(labels)[0]."
        )
    return codes.astype(int)


def _checked_codes(
    name: str, codes: Any, count_name: str, count: int | None, num_rows: int
) -> tuple[Any, int]:
    """The codes, and how many there can be."""
    if codes is None:
        if count:
            raise ValueError(f"{count_name} is {count}, but {name} is not given. Give both.")
        return None, 0
    codes = _by_row(name, codes, num_rows)
    if count is None:
        if is_traced(codes):
            raise ValueError(f"{name} is traced, so it cannot be counted. Give {count_name}.")
        count = max(1, int(codes.max()) + 1)
    require_count(count_name, count, 1)
    if not is_traced(codes) and (outside := codes[(codes < 0) | (codes >= count)]).size:
        raise ValueError(f"{name} holds {outside[0]}; give numbers from 0 to {count - 1}.")
    return codes, int(count)


def _checked_runs(runs: Any, subject: Any, lags: int, num_rows: int) -> Any:
    """Number the runs in turn. One ends where `runs` or `subject` changes."""
    parts = [np.zeros(num_rows, int) if runs is None else _by_row("runs", runs, num_rows)]
    parts += [] if subject is None else [subject]
    xp = namespace(*parts)
    codes = xp.stack(parts)
    run = xp.cumsum((xp.diff(codes, prepend=codes[:, :1]) != 0).any(0))
    if not is_traced(run) and first_rows(run, lags).all():
        raise ValueError(
            f"lags is {lags}, but no run has more rows than that. Sort the rows by subject and "
            "then by time, or give fewer lags."
        )
    return run


def _checked_covariates(covariates: Any, num_rows: int) -> Any:
    if covariates is None:
        return None
    covariates = _as_array(covariates).astype(float)
    if covariates.ndim != 2 or len(covariates) != num_rows:
        raise ValueError(
            f"covariates has shape {covariates.shape}; give {num_rows} rows x covariates."
        )
    if not is_traced(covariates) and not np.isfinite(covariates).all():
        raise ValueError("covariates holds a missing or infinite value; fill it in.")
    return covariates
