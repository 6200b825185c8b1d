"""What was found, and how far to trust it, in plain words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from slimjax._dag.results.directions import without_pairs
from slimjax._dag.results.fit import DagFit
from slimjax._factor.results.fit import FactorFit
from slimjax._results.diagnostics import Diagnostics
from slimjax._results.text import counted, some, three_digits
from slimjax._workflow.analysis import clear_winner, verdict_sentence

_CONFIDENT = 0.9
_EDGES_TOLD = 5
_NO_LINK = "No variable is likely to drive any one other."


@dataclass(frozen=True)
class Finding:
    """A sentence, and the points listed under it."""

    sentence: str
    points: tuple[str, ...] = ()


@dataclass(frozen=True)
class Trust:
    """How far to trust a result. `level` is "sound", "care" or "provisional"."""

    level: str
    verdict: str
    reasons: list[str]


def dag_findings(dag: DagFit, trust: Trust) -> list[Finding]:
    table, links, hidden = dag._table, dag._open_links, dag.latent_edges()
    edges = without_pairs(dag._signed_edges(0.5), links)
    edges = edges[edges["source"].isin(table.names)]
    if edges.empty:
        kind = "No link has a clear direction." if len(links) else _NO_LINK
        findings = [Finding(kind)]
    else:
        scale = pd.Series(table.scale, table.names)
        size = (
            edges["weight"].abs()
            * scale[edges["source"]].to_numpy()
            / scale[edges["target"]].to_numpy()
        )
        ranked = edges.iloc[np.lexsort((-size, -edges["probability"].round(1)))]
        sure = (edges["probability"] >= _CONFIDENT).sum()
        start = "The data point to" if trust.level == "sound" else "Taken at its word, the fit has"
        sentence = (
            f"{start} {counted(len(edges), 'direct link')} among {len(table.names)} "
            f"variables, {'all' if sure == len(edges) > 1 else sure or 'none'} of them with a "
            f"probability of {_CONFIDENT} or more."
        ) + " The clearest:" * (len(edges) > _EDGES_TOLD)
        findings = [
            Finding(sentence, tuple(map(_edge_in_words, ranked.head(_EDGES_TOLD).itertuples())))
        ]
    if len(links):
        pairs = [
            f"{link.source} and {link.target} (probability {link.probability:.2f})"
            for link in links.itertuples()
        ]
        start = "These are linked" if edges.empty else "These are linked too"
        findings.append(Finding(f"{start}, in a direction that is open: {some(pairs)}."))
    for _, effects in hidden.groupby("source", sort=True):
        targets = some(list(map(str, effects["target"])))
        findings.append(Finding(f"Something that was not measured seems to act on {targets}."))
    return findings


def _edge_in_words(edge: tuple) -> str:
    _, source, target, probability, weight, lower, upper, sign = edge
    if not sign:
        return f"{source} acts on {target} (probability {probability:.2f}), with no single sign."
    low, high = sorted((abs(lower), abs(upper)))
    return (
        f"One unit more of {source} {'raises' if sign > 0 else 'lowers'} {target} by "
        f"{three_digits(abs(weight))} (between {three_digits(low)} and {three_digits(high)}; "
        f"probability of the link {probability:.2f})."
    )


def factor_findings(model: FactorFit) -> list[Finding]:
    points = tuple(line.strip() for line in model._factor_lines())
    if not points:
        return [Finding("The factor model finds no hidden factor that the variables share.")]
    sentence = f"The factor model describes the table with {counted(len(points), 'hidden factor')}:"
    return [Finding(sentence, points)]


def comparison_finding(comparison: pd.DataFrame) -> Finding:
    meaning = {
        "dag": "So links between the variables explain the table better than factors alone do.",
        "factors": "So hidden factors explain the table better than links between its variables.",
        None: "So the data do not say whether links or hidden factors explain the table better.",
    }
    return Finding(f"{verdict_sentence(comparison)} {meaning[clear_winner(comparison)]}")


def trust(
    dag: DagFit | None, checks: dict[str, Diagnostics], comparison: pd.DataFrame | None
) -> Trust:
    """Judge how far to trust the result. `checks` are those of each model, by its name."""
    # Both models repeat what was found in the table.
    shared = [text for text in next(iter(checks.values())).warnings if _all_say(text, checks)]
    reasons = shared + [
        f"{name}: {text}"
        for name, check in checks.items()
        for text in check.warnings
        if text not in shared
    ]
    if comparison is not None and clear_winner(comparison) == "factors":
        reasons.append(
            "The factor model predicts better, so some of the graph's arrows may stand for hidden "
            "common causes. Try the DAG with num_latent."
        )
    if dag is not None:
        reasons += _link_warnings(dag, is_calibrated=not reasons)
    if unsettled := [name for name, check in checks.items() if not check.converged]:
        verdict = f"Provisional: the sampler has not converged ({', '.join(unsettled)})."
        return Trust("provisional", verdict, reasons)
    if reasons:
        return Trust("care", "Read it with care.", reasons)
    return Trust("sound", "The sampler converged, and the checks raised no concern.", [])


def _all_say(text: str, checks: dict[str, Diagnostics]) -> bool:
    return all(text in check.warnings for check in checks.values())


def _link_warnings(dag: DagFit, is_calibrated: bool) -> list[str]:
    """Warn of uncertain links. Errors to expect are counted only if `is_calibrated`."""
    warnings, links = [], dag._open_links
    shown = without_pairs(dag.edges(), links)["probability"]
    if (num_uncertain := (shown < _CONFIDENT).sum()) > len(shown) / 4:
        warnings.append(
            f"The probability is under {_CONFIDENT} for {num_uncertain} of "
            f"{counted(len(shown), 'link')}."
            + f" Expect about {(1 - shown).sum():.1f} to be false or reversed."
            * is_calibrated
        )
    if len(links):
        warnings.append(f"The data leave the direction of {counted(len(links), 'link')} open.")
    return warnings


def assumptions(dag: DagFit | None) -> str:
    if dag is None:
        return "Factors describe what varies together. They need not be real causes."
    links = "effects add up" if "curves" in dag._draws else "effects are linear"
    hidden = "" if dag._has_hidden else ", nothing unmeasured drives two variables"
    return (
        f"The probabilities assume that rows are independent, {links}{hidden}, and there is no "
        "feedback. No check can prove that: test an arrow by experiment before you act on it."
    )
