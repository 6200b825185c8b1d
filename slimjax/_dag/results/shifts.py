"""Whose equation differs in which group.

Every group may differ from a common baseline, which need not be identified. So all that is
reported is a difference from the first group.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from slimjax._dag.results.graphs import Graphs, Quantities, at_least
from slimjax._dag.results.simulator import noise_mass
from slimjax._dag.terms.groups import Shifts
from slimjax._data.row_labels import label_text
from slimjax._results.arviz import Group
from slimjax._results.links import quantiles_given_link
from slimjax._results.text import some

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GroupDifferences(Graphs):
    """Its arrays are chains x draws x groups after the first x variables."""

    def shifts(self, threshold: float = 0.5) -> pd.DataFrame:
        """The variables whose own equation differs from the first group's, most probable first.

        `probability` is that the `variable` has another shift or scale in the `group`. `shift` is
        the change in its mean, with its parents held, and `scale_ratio` the ratio of the scales of
        its noise. Each is a median, given that the equation differs. A categorical variable's shift
        is a size with no sign: the share of rows that change level. Without groups there are no
        rows.
        """
        table, probability = self._table, self._differs.mean((0, 1))
        selected = at_least(probability, threshold)
        group, variable = np.nonzero(selected)
        differs = self._pooled(self._differs)[:, selected]
        shift, log_ratio = (
            quantiles_given_link(np.where(differs, draws, np.nan), [0.5])[0]
            for draws in (self._mean_shifts(selected), self._pooled(self._log_ratios)[:, selected])
        )
        labels = pd.Index(table.groups.labels if table.groups else [], tupleize_cols=False)
        frame = {
            "group": labels[1 + group],
            "variable": table.names[variable],
            "probability": probability[selected],
            "shift": shift * table.scale[variable],
            "scale_ratio": np.exp(log_ratio),
        }
        by = "probability"
        return pd.DataFrame(frame).sort_values(
            by, ascending=False, kind="stable", ignore_index=True
        )

    def plot_shifts(self, threshold: float = 0.5) -> "Figure":
        """`shifts(threshold)` as two matrices of groups by variables: the shifts, and the scales.

        A colour shows a shift in standard deviations of its variable. A frame marks a target.
        """
        from slimjax._figures.matrices import shift_figure

        table = self._table
        if (groups := table.groups) is None:
            raise ValueError("This fit has no groups. Fit it with groups= to see what differs.")
        shifts, labels = self.shifts(threshold), pd.Index(groups.labels, tupleize_cols=False)
        row, column = (
            labels.get_indexer(shifts["group"]),
            table.names.get_indexer(shifts["variable"]),
        )
        cells = shifts.assign(
            row=row - 1, column=column, size=shifts["shift"] / table.scale[column]
        )
        return shift_figure(cells, self._group_texts, table.names, groups.aimed[1:])

    @property
    def _changed(self) -> np.ndarray:
        if (groups := self._table.groups) is None:
            return super()._changed
        return np.vstack([super()._changed, groups.aimed, self._differs.mean((0, 1)) > 0.5])

    def _group_lines(self) -> list[str]:
        if self._table.groups is None:
            return []
        (first, *others), names = self._group_texts, self._table.names
        probability = self._differs.mean((0, 1))
        changed = [
            f"{names[column]} in {others[group]}"
            for group, column in sorted(
                np.argwhere(probability >= 0.5), key=lambda at: -probability[*at]
            )
        ]
        start = f"{1 + len(others)} groups. Beside {first},"
        if not changed:
            return [f"{start} no equation is likely to differ."]
        return [f"{start} these equations differ (see shifts): {some(changed)}."]

    def _group_quantities(self) -> Quantities:
        if self._table.groups is None:
            return {}
        axes = [self._group_texts[1:], self._table.names]
        return {
            "the shift in {} of {}": (self._shifts, axes),
            "the scale in {} of {}": (self._log_ratios, axes),
        }

    def _group_posterior(self) -> tuple[Group, dict[str, list[Any]]]:
        """A transformed or discrete column's `shift` is on the scale of its equation."""
        if self._table.groups is None:
            return {}, {}
        axes = ["group", "column"]
        posterior = {
            "differs": (self._differs.astype(np.int8), axes),
            "shift": (self._shifts * self._equation_units, axes),
            "scale_ratio": (np.exp(self._log_ratios), axes),
        }
        return posterior, {"group": self._group_texts[1:]}

    def _mean_shifts(self, selected: np.ndarray) -> np.ndarray:
        """Draws x the `selected` entries: standardised changes of the mean, or NaN if left out."""
        return self._pooled(self._shifts)[:, selected]

    @property
    def _group_texts(self) -> list[str]:
        return list(map(label_text, self._table.groups.labels if self._table.groups else ()))

    @cached_property
    def _shifts(self) -> np.ndarray:
        """The differences in the mean on the scale of the equations.

        A skewed shape's mean is not zero, so a change of scale adds to them. For a categorical
        variable they are the range of the differences in its logits.
        """
        draws, rows, kinds = self._draws, self._terms.rows(Shifts), self._table.kinds
        means = draws["weights"][:, :, rows].astype(float)
        if self._table.groups is None:
            return means
        points, mass = noise_mass(self._sources)
        noise = (mass @ points).round(6)[draws["source_shape"]] * np.sqrt(draws["noise_variance"])
        means += (noise * ~kinds.is_discrete)[:, :, None] * np.exp(draws["group_scales"][..., 0])
        shifts = means[:, :, 1:] - means[:, :, :1]
        if "odds" in draws:
            logits = draws["odds"][..., 1:][..., rows]
            ranges = np.ptp(logits[..., 1:] - logits[..., :1], axis=-2)
            shifts[..., kinds.is_categorical] = ranges.swapaxes(-1, -2)
        return shifts

    @property
    def _log_ratios(self) -> np.ndarray:
        if self._table.groups is None:
            return self._shifts
        scales = self._draws["group_scales"][..., 0]
        return scales[:, :, 1:] - scales[:, :, :1]

    @property
    def _differs(self) -> np.ndarray:
        return (self._shifts != 0) | (self._log_ratios != 0)
