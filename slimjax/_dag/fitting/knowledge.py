"""The options `order`, `required`, `forbidden` and `tiers`, from names to column numbers."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.table import Table
from slimjax._input.messages import listed

Edges = Iterable[tuple[Hashable, Hashable]] | None
Tiers = Iterable[Iterable[Hashable]] | Iterable[float] | Mapping[Any, Any] | None


def reusable(option: Any) -> Any:
    """The option with lists in place of its iterators, which can be read only once."""
    if isinstance(option, Iterator | list):
        return [list(part) if isinstance(part, Iterator) else part for part in option]
    return option


def named_columns(*options: Any) -> set[str]:
    """The text of every name that occurs in the options, at any depth."""
    names: set[str] = set()
    for option in options:
        if isinstance(option, Mapping | pd.Series):
            names |= named_columns(*option.items())
        elif _is_list(option):
            names |= {str(option)} if isinstance(option, tuple) else set()
            names |= named_columns(*option)
        elif option is not None:
            names.add(str(option))
    return names


def knowledge_arrays(
    table: Table, required: Edges, forbidden: Edges, tiers: Tiers
) -> dict[str, np.ndarray]:
    """Turn the options into the arrays that `models.dag` takes under the same names."""
    return {
        "required": _edge_matrix(table, required, "required"),
        "forbidden": _edge_matrix(table, forbidden, "forbidden"),
        "tiers": _tier_numbers(table, tiers),
    }


def order_positions(table: Table, order: Sequence[Hashable]) -> np.ndarray:
    positions = table.positions(order, "order")
    _refuse_repeats(table, positions, "order")
    if absent := table.names.delete(positions).tolist():
        raise ValueError(f"order leaves out {listed(absent)}; name every column exactly once.")
    return np.array(positions)


def _edge_matrix(table: Table, edges: Any, option: str) -> np.ndarray:
    matrix = np.zeros((len(table.names),) * 2, bool)
    if edges is None:
        return matrix
    for edge in edges if _is_list(edges) else [edges]:
        if isinstance(edge, str) or not hasattr(edge, "__len__") or len(edge) != 2:
            raise ValueError(f"{option} holds {edge!r}; give a list of (source, target) pairs.")
        source, target = table.positions(edge, option)
        matrix[source, target] = True
    return matrix


def _tier_numbers(table: Table, tiers: Any) -> np.ndarray:
    members = [table.positions(tier, "tiers") for tier in _tier_lists(table, tiers)]
    _refuse_repeats(table, [position for tier in members for position in tier], "tiers")
    numbers = np.full(len(table.names), -1)
    for number, tier in enumerate(members):
        numbers[tier] = number
    return numbers


def _tier_lists(table: Table, tiers: Any) -> list[Any]:
    """Lists of names, earliest first, from any of the forms that the option takes."""
    if tiers is None:
        return []
    if isinstance(tiers, Mapping | pd.Series):
        by_key = dict(tiers.items())
        if all(map(_is_number, by_key.values())):
            return _grouped(by_key)
        labels = sorted(by_key) if all(map(_is_number, by_key)) else by_key
        return [by_key[label] for label in labels]
    if not _is_list(tiers):
        raise ValueError(f"tiers is {tiers!r}; give lists of names, earliest first.")
    tiers = list(tiers)
    if not tiers or not all(map(_is_number, tiers)):
        return tiers
    if len(tiers) != len(table.names):
        raise ValueError(
            f"tiers holds {len(tiers)} numbers; give one for each of {listed(table.names)}, or "
            "lists of names, earliest first."
        )
    # As in `models.dag`, a negative number is no tier.
    pairs = zip(table.names, tiers, strict=True)
    return _grouped({name: tier for name, tier in pairs if not pd.isna(tier) and tier >= 0})


def _grouped(numbers: dict[Any, Any]) -> list[list[Hashable]]:
    known = {name: number for name, number in numbers.items() if not pd.isna(number)}
    return [[name for name in known if known[name] == tier] for tier in sorted({*known.values()})]


def _is_number(value: Any) -> bool:
    return value is None or value is pd.NA or isinstance(value, Real)


def _is_list(value: Any) -> bool:
    return pd.api.types.is_list_like(value)


def _refuse_repeats(table: Table, positions: list[int], option: str) -> None:
    if repeated := [table.names[place] for place, count in Counter(positions).items() if count > 1]:
        raise ValueError(f"{option} repeats {listed(repeated)}; name each column only once.")
