"""What was found, in plain words. Only a sure direction gets causal ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from slimjax._dag.results.fit import DagFit
from slimjax._dag.results.wide import WideDagFit
from slimjax._data.table import Table
from slimjax._factor.results.fit import FactorFit
from slimjax._report.effects import association_in_words, effect_in_words
from slimjax._report.trust import CONFIDENT, Trust
from slimjax._results.text import counted, some
from slimjax._workflow.analysis import clear_winner, verdict_sentence

_LINKS_TOLD = 5
_EVIDENCE = {
    "knowledge": "follows from the knowledge that you gave",
    "experiment": "rests on the rows in which a variable was set",
    "time": "rests on which of the two depends on which earlier values",
    "collider": "rests on which variables are independent of which (a collider)",
    "noise": "rests only on the shapes of noise and curves",
}


@dataclass(frozen=True)
class Finding:
    """A sentence, and the points listed under it."""

    sentence: str
    points: tuple[str, ...] = ()


def dag_findings(dag: DagFit, trust: Trust) -> list[Finding]:
    links = _clearest_first(dag)
    arrows, lines = links[links["is_arrow"]], links[~links["is_arrow"]]
    findings = [Finding(_count_in_words(links, dag._table, trust))]
    if len(arrows):
        is_mean = isinstance(dag, WideDagFit)
        told = arrows.head(_LINKS_TOLD).itertuples()
        points = (_arrow_in_words(dag._table, link, is_mean) for link in told)
        findings.append(Finding(_heading(len(arrows), "a sure"), tuple(points)))
    if len(lines):
        points = (_line_in_words(dag._table, link) for link in lines.head(_LINKS_TOLD).itertuples())
        findings.append(Finding(_heading(len(lines), "an open"), tuple(points)))
    for _, effects in dag.latent_edges().groupby("source", sort=True):
        targets = some(list(map(str, effects["target"])))
        findings.append(Finding(f"Something that was not measured seems to act on {targets}."))
    return findings


def _clearest_first(dag: DagFit) -> pd.DataFrame:
    """The likely links by their probability, and then by their weight in standard deviations."""
    links = dag._observed_links()
    size = links["weight"].abs() / dag._units[dag._ends(links)]
    return links.iloc[np.lexsort((-size, -links["probability"].round(1)))]


def _count_in_words(links: pd.DataFrame, table: Table, trust: Trust) -> str:
    when = " within one step" * bool(table.lags)
    if links.empty:
        return f"No two variables are likely to be directly linked{when}."
    sure = (links["probability"] >= CONFIDENT).sum()
    start = "The data point to" if trust.level == "sound" else "Taken at its word, the fit has"
    return (
        f"{start} {counted(len(links), 'direct link')}{when} among {len(table.names)} variables, "
        f"{'all' if sure == len(links) > 1 else sure or 'none'} of them with a probability of "
        f"{CONFIDENT} or more."
    )


def _heading(count: int, kind: str) -> str:
    start = f"{counted(count, 'link')} {'has' if count == 1 else 'have'} {kind} direction"
    return f"{start}. The clearest:" if count > _LINKS_TOLD else f"{start}:"


def _arrow_in_words(table: Table, link: Any, is_mean: bool) -> str:
    claim = effect_in_words(table, link, is_mean)
    start = f"{claim}. The link has a probability of {link.probability:.2f}"
    if link.evidence not in _EVIDENCE:
        return f"{start}, and its direction {link.direction:.2f}."
    reason = _EVIDENCE[link.evidence]
    if link.evidence == "experiment" and table.groups is not None:
        is_set = table.intervened is not None
        reason = (f"{reason}, or on" if is_set else "rests on") + " what differs between groups"
    return f"{start}; its direction ({link.direction:.2f}) {reason}."


def _line_in_words(table: Table, link: Any) -> str:
    return (
        f"{link.source} and {link.target} are linked (probability {link.probability:.2f}); the "
        f"direction is open. {association_in_words(table, link)}."
    )


def factor_findings(model: FactorFit) -> list[Finding]:
    points = tuple(line.strip() for line in model._factor_lines())
    if not points:
        return [Finding("The factor model finds no hidden factor that the variables share.")]
    sentence = f"The factor model describes the table with {counted(len(points), 'hidden factor')}:"
    correlations = (Finding(line.strip()) for line in model._correlation_lines())
    return [Finding(sentence, points), *correlations]


def comparison_finding(comparison: pd.DataFrame) -> Finding:
    meaning = {
        "dag": "So links between the variables explain the table better than factors alone do.",
        "factors": "So hidden factors explain the table better than links between its variables.",
        None: "So the data do not say whether links or hidden factors explain the table better.",
    }
    return Finding(f"{verdict_sentence(comparison)} {meaning[clear_winner(comparison)]}")
