"""The group of each row, and the variables that each group's treatment aims at."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from slimjax._data.checks.finding import Finding
from slimjax._data.row_labels import UNKNOWN as UNKNOWN
from slimjax._data.row_labels import (
    RowLabels,
    carried_on,
    label_places,
    label_text,
    new_labels,
    refuse_lone_rows,
    row_name,
)
from slimjax._input.messages import listed, warn

TargetsOption = Mapping[Any, Any] | None
Targets = list[tuple[Hashable, list[Hashable]]]

NO_LABEL = "(no label)"
"""The group of the rows whose label is missing."""


class Groups(NamedTuple):
    """`codes` numbers each row's place in `labels`. The names are part of the file format.

    The first label is the reference. `aimed` is groups x variables. `column` is where new data keep
    their groups, if anywhere. Only a new row can have the code `UNKNOWN`.
    """

    labels: tuple[Hashable, ...]
    codes: np.ndarray
    aimed: np.ndarray
    column: Hashable | None = None

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes[self.codes != UNKNOWN], minlength=len(self.labels))

    def rows(self, positions: np.ndarray) -> "Groups":
        return self._replace(codes=self.codes[positions])

    def like(self, frame: pd.DataFrame, groups: Any) -> "Groups":
        """The groups of new rows, with a warning if some are not among the fitted ones."""
        given = new_labels(frame, groups, self.column, "groups")
        if given is None:
            column = "" if self.column is None else f", or the column {str(self.column)!r}"
            warn(
                "The new rows' groups are not given, so each is averaged over the fitted groups. "
                f"Give groups={column}."
            )
            return self._replace(codes=np.full(len(frame), UNKNOWN))
        codes = given.among(self.labels)
        codes[given.codes == UNKNOWN] = label_places([NO_LABEL], self.labels)[0]
        if (codes == UNKNOWN).any():
            own = (*given.labels, NO_LABEL)
            unseen = [label_text(own[code]) for code in pd.unique(given.codes[codes == UNKNOWN])]
            warn(
                f"The fit has not seen the group {listed(unseen)}, so each such row is averaged "
                f"over the fitted groups: {listed(map(label_text, self.labels))}."
            )
        return self._replace(codes=codes)


def checked_targets(targets: Any, groups: RowLabels | None) -> Targets:
    """The option as pairs of a group's label and the names that it aims at."""
    if targets is None:
        return []
    if not isinstance(targets, Mapping | pd.Series):
        raise ValueError(
            f"targets is a {type(targets).__name__}; give a dict from a group's label to the "
            "columns that its treatment aims at, as in {'drug A': ['mek']}."
        )
    pairs = [(label, own) for label, names in targets.items() if (own := _names(names))]
    if not pairs:
        return []
    if groups is None:
        raise ValueError(
            "targets says what each group's treatment aims at, so it needs groups: give the "
            "column that holds each row's group, by groups= or --groups."
        )
    labels = [label for label, _ in pairs]
    if len(unknown := np.flatnonzero(label_places(labels, groups.labels) == UNKNOWN)):
        raise ValueError(
            f"targets names the group {listed(labels[place] for place in unknown)}, but the groups "
            f"are {listed(map(label_text, groups.labels))}."
        )
    return pairs


def settled_groups(
    given: RowLabels, is_filled: np.ndarray, index: pd.Index
) -> tuple[RowLabels | None, list[Finding]]:
    """The groups of the rows that hold values, or None if there is only one."""
    messages = []
    if len(unlabelled := np.flatnonzero(is_filled & (given.codes == UNKNOWN))):
        labels = tuple(dict.fromkeys((*given.labels, NO_LABEL)))
        codes = given.codes.copy()
        codes[unlabelled] = labels.index(NO_LABEL)
        given = RowLabels(labels, codes, given.column)
        messages.append(
            f"The group is missing in {len(unlabelled)} of the rows, first in "
            f"{row_name(index, unlabelled[0])}. They make a group of their own, {NO_LABEL!r}. "
            "Fill in their labels if they belong to other groups."
        )
    used = given.in_rows(is_filled)
    kept = set(used.labels)
    if empty := [label_text(label) for label in given.labels if label not in kept]:
        messages.append(f"Groups left out, as their rows hold no values: {listed(empty)}.")
    if is_single := len(used.labels) == 1:
        messages.append(
            f"All rows are in one group, {label_text(used.labels[0])!r}, so the fit has no groups. "
            "To learn what a treatment changes, add rows without it."
        )
    refuse_lone_rows(used, is_filled, "groups")
    findings = [Finding("groups", message) for message in messages]
    return None if is_single else used._replace(codes=carried_on(used.codes)), findings


def aimed_groups(groups: RowLabels, targets: list[tuple[Hashable, list[int]]], size: int) -> Groups:
    """`targets` pairs labels with column numbers. A group that was left out aims at nothing."""
    aimed = np.zeros((len(groups.labels), size), bool)
    places = label_places((label for label, _ in targets), groups.labels)
    for place, (_, columns) in zip(places, targets, strict=True):
        if place != UNKNOWN:
            aimed[place, columns] = True
    return Groups(groups.labels, groups.codes, aimed, groups.column)


def _names(names: Any) -> list[Hashable]:
    """One name or several, without blanks."""
    several = names if pd.api.types.is_list_like(names) else [names]
    return [name for name in several if pd.isna(name) is not True and str(name).strip()]
