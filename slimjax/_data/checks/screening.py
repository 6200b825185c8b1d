"""Run the checks of a table's values, in an order in which one fault does not hide the next."""

from dataclasses import replace

import numpy as np
import pandas as pd

from slimjax._data.censoring import is_at_limit
from slimjax._data.checks.clamps import clamp_findings
from slimjax._data.checks.codes import code_findings, coded_cells
from slimjax._data.checks.derived import derived_findings
from slimjax._data.checks.finding import Finding
from slimjax._data.checks.overlap import overlap_findings
from slimjax._data.checks.piles import has_few_values, pile_findings, rating_findings
from slimjax._data.checks.repeats import repeat_findings
from slimjax._data.checks.scores import present
from slimjax._data.checks.strata import held_cells, usual_in_stratum
from slimjax._data.checks.trends import trend_findings
from slimjax._data.checks.wild import wild_cells, wild_findings
from slimjax._data.detection import can_be_counted, detected_kind
from slimjax._data.table import Table

# Times the next value: the most that a count's tail is trusted to jump.
_MOST_JUMP = 3


def doubted_cells(
    frame: pd.DataFrame,
    is_set: np.ndarray,
    has_labels: np.ndarray,
    limits: np.ndarray,
    may_set_aside: bool,
    strata: np.ndarray,
) -> tuple[np.ndarray, list[Finding]]:
    """The likely missing codes and wild cells, and the findings that name them.

    Labels are never doubted, however rare. Nor is a cell at one of the user's `limits`, or one
    that was set from outside, which may lie far out by design. Nor is a cell wild if it is usual
    among the rows of its own group and subject, which share a code in `strata`.
    """
    given, names = np.array(frame.to_numpy(), order="F"), frame.columns
    given[:, has_labels] = np.nan
    coded = coded_cells(np.where(is_set | (given == limits[:, None]).any(0), np.nan, given))
    wild = wild_cells(np.where(coded, np.nan, given), is_set | is_at_limit(given, limits))
    if strata.any():
        wild &= ~usual_in_stratum(np.where(coded, np.nan, given), strata, wild)
    for place in np.flatnonzero((coded | wild).any(0)):
        is_tail = _in_tail_of_count(given[:, place], coded[:, place] | wild[:, place])
        coded[is_tail, place] = wild[is_tail, place] = False
    findings = code_findings(given, coded, names, may_set_aside)
    return coded | wild, findings + wild_findings(frame, wild, may_set_aside)


def value_findings(table: Table, doubted: np.ndarray) -> list[Finding]:
    """What the model does not describe, apart from the doubted cells.

    Cells that were set from outside may pile up and come in blocks, by design.
    """
    frame, is_set, kinds = table.frame.mask(doubted), table.set_cells, table.kinds
    x, names, strata = np.asfortranarray(frame.to_numpy()), frame.columns, table.strata
    is_count, is_amount = np.array(kinds.names) == "count", ~kinds.is_categorical
    has_few = np.array([has_few_values(present(column)) for column in x.T])
    is_coarse = has_few | (kinds.is_discrete & ~is_count)
    is_smooth = ~has_few & ~kinds.is_discrete
    measured = np.where(is_set | is_at_limit(x, kinds.limits), np.nan, x)
    measured, findings = measured[:, is_smooth], list[Finding]()
    if table.groups is not None:
        is_held, findings = held_cells(measured, names[is_smooth], table.groups)
        measured[is_held] = np.nan
    findings += [
        *rating_findings(names[has_few & ~kinds.is_discrete]),
        *pile_findings(measured, names[is_smooth], strata),
        *(derived_findings(x[:, is_amount], names[is_amount]) if is_amount.any() else ()),
        *overlap_findings(x, names),
        *repeat_findings(x, frame.index),
        *clamp_findings(replace(table, frame=frame)),
    ]
    if table.time is None and not table.lags and (natural := ~is_set.any(1)).any():
        findings += trend_findings(x[natural], names, ~is_coarse, strata[natural])
    return findings


def _in_tail_of_count(column: np.ndarray, doubted: np.ndarray) -> np.ndarray:
    """The doubted cells that only go on from a count's tail: near it, and as rare as its end."""
    rest = present(column[~doubted])
    if not len(rest):
        return np.zeros(len(column), bool)
    is_near = doubted & can_be_counted(column) & (column <= _MOST_JUMP * (rest.max() + 1))
    is_rare = is_near.sum() <= max(2, (rest == rest.max()).sum())
    is_tail = is_rare and detected_kind(np.r_[rest, column[is_near]]) == "count"
    # A 99 needs no pile to be a code.
    return is_near & is_tail & (column % 100 != 99)
