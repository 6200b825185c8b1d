"""The table on which `fit` runs its factor model, which has no lags."""

from dataclasses import replace

import numpy as np

from slimjax._data.checks.finding import Finding
from slimjax._data.groups import Groups
from slimjax._data.table import Table
from slimjax._data.times import STEP_CLOCK


def factor_table(table: Table) -> Table:
    """The user's rows, in the user's order. With lags they have times, if only their steps.

    Without times, subjects stand as groups, for their levels, unless there are groups already.
    """
    series = table.series
    if series is None:
        return table
    if series.lags and table.clock is None:
        table = replace(table, clock=STEP_CLOCK, time=series.step.astype(float))
    if table.clock is not None:
        unlagged = series._replace(lags=0, is_initial=np.zeros_like(series.is_initial))
        return replace(table, series=unlagged).rows(series.user_rows)
    aimed = np.zeros((len(series.labels), len(table.names)), bool)
    groups = table.groups or Groups(series.labels, series.subject, aimed, series.column)
    return replace(table, groups=groups, series=None)


def noting_interventions(table: Table) -> Table:
    """Add the finding that the last factor model takes rows with interventions for any others."""
    if table.intervened is None:
        return table
    message = (
        f"A factor model has no notion of interventions, so it treats the "
        f"{table.set_cells.any(1).sum()} rows that have them like the others. The comparison "
        "leaves those rows out. For factors without them, give fit_factors the other rows."
    )
    return replace(table, findings=(*table.findings, Finding("interventions", message)))
