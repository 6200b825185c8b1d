"""A table's size and structure, in words."""

import numpy as np

from slimjax._data.table import Table
from slimjax._results.text import counted


def describe_table(table: Table) -> str:
    """As in "5 variables and 200 rows (3 cells missing) in 4 groups". No inserted row counts."""
    series, groups = table.series, table.groups
    known = table.known.to_numpy()[slice(None) if series is None else series.user_rows]
    words = f"{len(table.names)} variables and {len(known)} rows"
    if num_missing := int(np.isnan(known).sum()):
        words += f" ({counted(num_missing, 'cell')} missing)"
    if series is not None and series.has_subjects:
        words += f" of {len(series.labels)} subjects"
    if groups is not None:
        words += f" in {len(groups.labels)} groups"
    return words + f", with {counted(table.lags, 'lag')}" * bool(table.lags)
