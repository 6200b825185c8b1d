"""Run the checks of a table's values, in an order in which one fault does not hide the next."""

import numpy as np
import pandas as pd

from slimjax._data.checks.codes import code_findings, coded_cells
from slimjax._data.checks.derived import derived_findings
from slimjax._data.checks.finding import Finding
from slimjax._data.checks.overlap import overlap_findings
from slimjax._data.checks.piles import has_few_values, pile_findings, rating_findings
from slimjax._data.checks.repeats import repeat_findings
from slimjax._data.checks.scores import present
from slimjax._data.checks.trends import trend_findings
from slimjax._data.checks.wild import wild_cells, wild_findings


def screen_values(
    frame: pd.DataFrame, intervened: np.ndarray | None, has_time: bool, may_set_aside: bool
) -> tuple[list[Finding], np.ndarray | None]:
    """The findings, and the cells that the model is to take for missing, if there are any.

    Cells that were set from outside may pile up, lie far out and come in blocks, by design.
    """
    given, names = np.asfortranarray(frame.to_numpy()), frame.columns
    is_set = np.zeros(given.shape, bool) if intervened is None else intervened
    coded = coded_cells(np.where(is_set, np.nan, given))
    wild = wild_cells(np.where(coded, np.nan, given), is_set)
    doubted = coded | wild
    x = np.where(doubted, np.nan, given)
    is_coarse = np.array([has_few_values(present(column)) for column in x.T])
    findings = [
        *code_findings(given, coded, names, may_set_aside),
        *wild_findings(frame, wild, may_set_aside),
        *rating_findings(names[is_coarse]),
        *pile_findings(np.where(is_set, np.nan, x)[:, ~is_coarse], names[~is_coarse]),
        *derived_findings(x, names),
        *overlap_findings(x, names),
        *repeat_findings(x, frame.index),
    ]
    if not has_time and (natural := ~is_set.any(1)).any():
        findings += trend_findings(x[natural], names, ~is_coarse)
    return findings, doubted if may_set_aside and doubted.any() else None
