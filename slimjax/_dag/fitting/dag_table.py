"""The checked table for a DAG, from the options that `fit_dag` and `fit` share."""

from collections.abc import Collection, Mapping
from typing import Any

from slimjax._dag.fitting.knowledge import named_columns
from slimjax._dag.fitting.transforms import rescaled_columns, transformed_columns
from slimjax._data.preparation import prepare_table
from slimjax._data.table import Table
from slimjax._fitting.limits import MAX_DAG_VARIABLES

_KNOWLEDGE = ("order", "required", "forbidden", "tiers")
_OF_THE_TABLE = (
    *("data", "interventions", "missing", "screen", "kinds", "limits"),
    *("groups", "targets", "lags", "time", "subject"),
)


def dag_table(
    arguments: Mapping[str, Any], named: Collection[str] = (), time_needs_lags: bool = True
) -> Table:
    """`arguments` are those of the call. Columns that they name, or that are `named`, are kept."""
    knowledge, transform = (arguments[name] for name in _KNOWLEDGE), arguments["transform"]
    return prepare_table(
        **{name: arguments[name] for name in _OF_THE_TABLE},
        named={*named, *named_columns(*knowledge), *transformed_columns(transform)},
        most_columns=MAX_DAG_VARIABLES,
        transformed=rescaled_columns(transform),
        time_needs_lags=time_needs_lags,
    )
