"""What draws say of groups: their levels, and the factors that are active in each."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from slimjax._data.row_labels import label_text
from slimjax._data.table import Table
from slimjax._factor.groups import GROUP, SUBJECT
from slimjax._factor.within import row_codes

_GROUPS_IN_SUMMARY, _VARIABLES_IN_SUMMARY = 5, 3


def about_all_rows(draws: Mapping[str, np.ndarray], table: Table) -> dict[str, np.ndarray]:
    """Pooled draws whose intercept and factor means are those of all rows together."""
    pooled = dict(draws)
    for name, (codes, count) in row_codes(table).items():
        shares = np.bincount(codes, minlength=count) / len(codes)
        pooled["intercept"] = pooled["intercept"] + shares @ draws[f"{name}_levels"]
        if "active" in draws:
            pooled["factor_mean"] = draws["factor_mean"] * (shares @ draws["active"])
    return pooled


def group_means(draws: Mapping[str, np.ndarray], table: Table) -> np.ndarray:
    """Draws x groups x responses: the mean predictor, with the levels of a group's subjects."""
    codes = row_codes(table)
    factors = draws["factor_mean"][:, None] * draws.get("active", 1)
    means = draws["intercept"][:, None] + draws["group_levels"] + factors @ draws["loadings"].mT
    if SUBJECT not in codes:
        return means
    counts = np.zeros((codes[GROUP][1], codes[SUBJECT][1]))
    np.add.at(counts, (codes[GROUP][0], codes[SUBJECT][0]), 1)
    return means + counts / counts.sum(1, keepdims=True).clip(1) @ draws["subject_levels"]


def level_line(spreads: pd.Series, num_groups: int) -> str:
    """From the standard deviation of each variable's levels, in units of that within a group."""
    largest = spreads.nlargest(_VARIABLES_IN_SUMMARY)
    shown = ", ".join(f"{name} ({value:.2f})" for name, value in largest.items())
    return (
        f"Each of {num_groups} groups has its own levels. In standard deviations within a group, "
        f"they vary most in {shown}."
    )


def activity_lines(activity: pd.DataFrame) -> list[str]:
    """Name the groups in which each factor is active, or else the fewer in which it is not."""
    lines = []
    for factor, probabilities in activity.items():
        is_on = probabilities.to_numpy() >= 0.5
        if is_on.all():
            continue
        names_active = 2 * is_on.sum() <= len(is_on)
        names = list(map(label_text, activity.index[is_on == names_active]))
        more = len(names) - _GROUPS_IN_SUMMARY
        where = ", ".join(names[:_GROUPS_IN_SUMMARY]) + f" and {more} more" * (more > 0)
        verb = "is active only in" if names_active else "is not active in"
        lines.append(f"  {factor} {verb} {where}." if names else f"  {factor} is sure in no group.")
    return lines or ["  Every factor is active in every group."] * (not activity.empty)
