"""Rank fitted models by how well they predict data that they have not seen."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from slimjax._input.messages import listed
from slimjax._results.fit import Fit, HeldOut


def compare(
    models: Mapping[str, Fit], new_data: Any, *, held_out: HeldOut = "rows"
) -> pd.DataFrame:
    """Compare fits of the same variables by their log predictive density.

    Parameters
    ----------
    models
        Fits by name.
    new_data, held_out
        As in a fit's `log_density`.

    Returns
    -------
    A frame indexed by model name, best first. `log_density` is the mean over rows, `difference`
    is that minus the best model's, and `standard_error` is the difference's, from row to row.
    `monte_carlo_error` is the sampler's own error in `log_density`.
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError('Give the fits by name, as in compare({"dag": dag, ...}, new_data).')
    for name, model in models.items():
        if not isinstance(model, Fit):
            raise ValueError(
                f"{name!r} is a {type(model).__name__}; give results of fit_dag or fit_factors."
            )
    _require_same_question(models, held_out)
    scores = {name: model._predictive(new_data, held_out) for name, model in models.items()}
    ranked = sorted(scores, key=lambda name: -scores[name].log_density.mean())
    rows = pd.DataFrame({name: scores[name].log_density.to_numpy() for name in ranked})
    differences = rows.sub(rows[ranked[0]], axis=0)
    table = pd.DataFrame(
        {
            "log_density": rows.mean(),
            "difference": differences.mean(),
            "standard_error": differences.sem(),
            "monte_carlo_error": [scores[name].error_of_mean for name in ranked],
        }
    ).rename_axis("model")
    table.attrs["held_out"] = held_out
    return table


def _require_same_question(models: Mapping[str, Fit], held_out: HeldOut) -> None:
    (first_name, first), *others = ((name, model._table) for name, model in models.items())
    for name, table in others:
        unshared = set(map(str, table.names)) ^ set(map(str, first.names))
        if unshared:
            raise ValueError(
                f"Only one of {first_name!r} and {name!r} has {listed(sorted(unshared))}, so their "
                "densities cannot be compared. Fit both to the same columns."
            )
        if held_out == "cells":
            gaps = first.like(table.frame).frame.isna()
            if not np.array_equal(gaps, first.frame.isna()):
                raise ValueError(
                    f"{first_name!r} and {name!r} did not miss the same cells. "
                    "Fit both to the same table."
                )
