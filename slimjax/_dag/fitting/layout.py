"""A table's groups, subjects and lags, in the terms of `models.dag`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from slimjax._core.sites import Draws
from slimjax._dag.results.context import context_of
from slimjax._data.seasons import find_basis
from slimjax._data.table import Table


class RowLayout(NamedTuple):
    """The counts of the terms that the rows bring with them, as `terms_for` takes them."""

    num_groups: int = 0
    lags: int = 0
    num_subjects: int = 0
    num_covariates: int = 0

    @classmethod
    def of(cls, table: Table) -> "RowLayout":
        given, series = given_of_rows(table), table.series
        return cls(
            len(table.groups.labels) if table.groups else 0,
            table.lags,
            len(series.labels) if series and series.has_subjects else 0,
            given["covariates"].shape[1] if "covariates" in given else 0,
        )

    @property
    def any(self) -> bool:
        return any(self)

    @property
    def options(self) -> tuple[tuple[str, int], ...]:
        """Those of the model that are fixed at compilation."""
        counts = self._replace(num_covariates=0)._asdict()
        return tuple((name, count) for name, count in counts.items() if count)


def given_of_rows(table: Table) -> Draws:
    """What `Terms.read` takes of the fitted rows."""
    given, series = context_of(table, np.arange(len(table.frame))), table.series
    if series is not None and series.lags:
        given["run"] = series.run
    if series is not None and not series.has_subjects:
        del given["subject"]
    return given


def layout_arguments(table: Table) -> dict[str, Any]:
    """The same as traced arguments of the model."""
    names = {"group": "groups", "run": "runs"}
    arguments = {names.get(name, name): own for name, own in given_of_rows(table).items()}
    if table.groups is not None and table.groups.aimed.any():
        arguments["targets"] = table.groups.aimed
    return arguments


def with_trend_and_seasons(table: Table) -> Table:
    if table.series is None:
        return table
    x = np.where(table.set_cells, np.nan, table.standardised)[:, ~table.kinds.is_categorical]
    basis = find_basis(x, table.series, table.strata)
    return replace(table, series=table.series._replace(basis=basis))
