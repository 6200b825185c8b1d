"""Settle the kind, levels and limits of every column, and say what was detected."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np

from slimjax._data.censoring import Limits, column_limits
from slimjax._data.checks.finding import Finding, number, several
from slimjax._data.columns import Column
from slimjax._data.declared import Declared
from slimjax._data.detection import are_apart, can_be_counted, detected_kind
from slimjax._data.kinds import ColumnKinds
from slimjax._data.levels import MOST_LEVELS, has_too_many_levels
from slimjax._input.messages import DataError, listed

# Past this, single precision cannot tell one standardised count from the next.
_MOST_COUNTED = 1_000_000


def column_kinds(
    columns: Mapping[Hashable, Column],
    known: np.ndarray,
    is_set: np.ndarray,
    declared: Declared,
    transformed: Collection[str] = (),
) -> tuple[ColumnKinds, list[Finding]]:
    """The kinds, from the `known` cells as rows x columns, and findings on those that are guesses.

    A column that the user has `transformed` is not taken for a discrete one.
    """
    kinds: list[str] = []
    levels: list[tuple[float, ...]] = []
    limits: dict[Hashable, Limits] = {}
    guessed: dict[str, list[str]] = {"binary": [], "ordinal": [], "count": [], "continuous": []}
    has_ties, named = (np.diff(np.sort(known, 0), axis=0) == 0).any(0), declared.names
    for position, (key, column) in enumerate(columns.items()):
        name, is_plain = str(key), column.kind is None and column.bounds is None
        # Most columns of a wide table end here, at next to no cost.
        if is_plain and not has_ties[position] and name not in named:
            kinds.append("continuous")
            levels.append(())
            continue
        cells, marks = known[:, position], is_set[:, position]
        is_known = ~np.isnan(cells)
        values, set_values = cells[is_known & ~marks], cells[is_known & marks]
        kind = column.kind or declared.kinds.get(name, "continuous")
        if is_plain and name in declared.kinds:
            _require_kind(name, kind, cells[is_known])
        elif is_plain and declared.detects(name) and name not in transformed:
            kind = _kind_beside(values, set_values)
            guessed[kind].append(name)
        if kind == "continuous":
            seeks_piles = declared.detects(name) and name not in declared.limits
            given = declared.limits.get(name)
            limits[key] = column_limits(name, values, set_values, column.bounds, given, seeks_piles)
        kinds.append(kind)
        levels.append(_levels(kind, cells[is_known]))
    ends = [limits[key].ends if key in limits else (np.nan, np.nan) for key in columns]
    labels = tuple(column.labels for column in columns.values())
    findings = _kind_findings(guessed["ordinal"], guessed["count"]) + _limit_findings(limits)
    return ColumnKinds(tuple(kinds), tuple(levels), labels, np.array(ends).T.copy()), findings


def _kind_beside(values: np.ndarray, set_values: np.ndarray) -> str:
    """The detected kind, unless a value that was set from outside does not fit it."""
    kind = detected_kind(values)
    if kind == "continuous":
        return kind
    fits = can_be_counted(set_values) if kind == "count" else np.isin(set_values, values)
    return kind if fits.all() else "continuous"


def _levels(kind: str, values: np.ndarray) -> tuple[float, ...]:
    if kind in ("continuous", "count"):
        return (0.0, 1.0) * (kind == "count")
    return tuple(np.unique(values).tolist())


def _require_kind(name: str, kind: str, values: np.ndarray) -> None:
    """Raise unless these numbers can be of the kind that the user gave them."""
    levels, fault = np.unique(values), None
    if kind == "count" and not (is_whole := can_be_counted(levels)).all():
        fault = f"it holds {number(levels[~is_whole][0])}, and a count is 0, 1, 2 and so on"
    elif kind == "count" and levels.max(initial=0) > _MOST_COUNTED:
        fault = f"it goes past {_MOST_COUNTED:,}, where a count is better taken as continuous"
    elif kind == "binary" and len(levels) != 2:
        fault = f"it has {len(levels)} values: {listed(map(number, levels))}"
    elif kind == "ordinal" and has_too_many_levels(len(levels), len(values)):
        fault = (
            f"it has {len(levels)} levels in {len(values)} cells, and there may be {MOST_LEVELS} "
            "at most, with two cells for each"
        )
    elif kind == "ordinal" and not (len(levels) > 1 and are_apart(levels)):
        fault = "some of its values differ by next to nothing"
    if fault:
        raise DataError(
            f"kinds makes {name!r} {'a count' if kind == 'count' else kind}, but {fault}. Correct "
            "the column, mark its missing cells by missing=, or choose another kind."
        )


def _kind_findings(ordinal: list[str], counts: list[str]) -> list[Finding]:
    """Two values can only be binary, so that is no guess, and the summary alone reports it."""
    if not ordinal and not counts:
        return []
    parts = [f"as ordinal, for their few values: {listed(ordinal)}"] * bool(ordinal)
    parts += [f"as counts: {listed(counts)}"] * bool(counts)
    name, other = (ordinal[0], "categorical") if ordinal else (counts[0], "continuous")
    case = "If the numbers stand for classes with no order" if ordinal else "If that is wrong"
    message = (
        f"Columns modelled {'; and '.join(parts)}. {case}, say so, as in "
        f"kinds={{{name!r}: {other!r}}}. Naming a column's kind, or --kind, ends this warning."
    )
    return [Finding("kinds", message)]


def _limit_findings(limits: Mapping[Hashable, Limits]) -> list[Finding]:
    findings = []
    if written := [phrase for own in limits.values() for phrase in own.written]:
        message = (
            f"Censored cells, known only to lie past a limit: {several(written)}. The fit models "
            "them so. Give limits= or --limit to confirm or widen what is censored."
        )
        findings.append(Finding("censored", message))
    if piled := {str(name): own for name, own in limits.items() if own.piles}:
        name, first = next(iter(piled.items()))
        pair = ", ".join("None" if np.isnan(end) else number(end) for end in first.ends)
        value = number(first.ends[0 if first.piles[0].endswith("floor") else 1])
        message = (
            f"A pile at a column's end is modelled as censored there: "
            f"{several([phrase for own in piled.values() for phrase in own.piles])}. Give "
            f"limits={{{name!r}: ({pair})}} to confirm it, or (None, None) to take the values as "
            f"they are. If the value stands for a missing cell, give missing={{{name!r}: {value}}}."
        )
        findings.append(Finding("limit", message))
    return findings
