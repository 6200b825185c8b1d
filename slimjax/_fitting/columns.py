"""A table's kinds and limits, in the terms of the models."""

from typing import Any

import numpy as np

from slimjax._core.families.columns import FAMILY_OF_KIND, Columns, padded
from slimjax._data.table import Table


def model_columns(table: Table) -> Columns | None:
    """For `table.standardised`. None if every column is continuous."""
    kinds = table.kinds
    if not kinds.is_discrete.any():
        return None
    levels = (padded(kinds.levels) - table.centre[:, None]) / table.scale[:, None]
    return Columns(np.array([FAMILY_OF_KIND[name] for name in kinds.names]), levels)


def model_limits(table: Table) -> np.ndarray | None:
    """2 x columns, for `table.standardised`. None if no column has a limit."""
    kinds = table.kinds
    return (kinds.limits - table.centre) / table.scale if kinds.has_limit.any() else None


def kind_options(table: Table) -> tuple[tuple[str, Any], ...]:
    """The option of a model that is fixed at compilation."""
    return (("kinds", table.kinds.names),) * bool(table.kinds.is_discrete.any())


def kind_arguments(table: Table) -> dict[str, np.ndarray]:
    """Its traced arguments."""
    columns, limits = model_columns(table), model_limits(table)
    arguments = {"levels": None if columns is None else columns.levels, "limits": limits}
    return {name: value for name, value in arguments.items() if value is not None}
