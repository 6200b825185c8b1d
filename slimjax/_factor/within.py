"""A table as the factor model sees it: by its groups and subjects, and within them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from slimjax._data.table import Table
from slimjax._factor.groups import GROUP, SUBJECT

# A column that is constant within groups would else get levels too large for single precision.
_LEAST_SCALE, _LEAST_FREEDOM = 0.01, 10


def row_codes(table: Table) -> dict[str, tuple[np.ndarray, int]]:
    """Each row's group and subject, if the table has any, and how many there are."""
    codes = {}
    if table.groups is not None:
        codes[GROUP] = table.groups.codes.astype(np.int32), len(table.groups.labels)
    if table.series is not None and table.series.has_subjects and table.time is not None:
        codes[SUBJECT] = table.series.subject.astype(np.int32), len(table.series.labels)
    return codes


def deviations(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The standardised cells less the means of their group and subject; each column's freedom."""
    frame = pd.DataFrame(table.standardised)
    grouped = frame.groupby([codes for codes, _ in row_codes(table).values()])
    freedom = (grouped.count() - 1).clip(lower=0).sum()
    return (frame - grouped.transform("mean")).to_numpy(), freedom.to_numpy()


def scaled_within(table: Table) -> Table:
    """Give continuous columns their scale within groups, which the loadings' prior is meant for."""
    if not row_codes(table):
        return table
    values, freedom = deviations(table)
    scale = np.sqrt(np.nansum(values**2, 0) / np.maximum(freedom, 1)).clip(_LEAST_SCALE)
    is_known = (freedom >= _LEAST_FREEDOM) & ~table.kinds.is_discrete
    return replace(table, scale=table.scale * np.where(is_known, scale, 1))
