"""Links: whether two variables are joined, apart from which way, and what tells the way."""

import numpy as np
import pandas as pd

from slimjax._dag.grading import colliders

LEANING = 0.75
"""Nothing speaks for a direction that the sampler gives less than this, given the link."""
_DRAWS = 200


def links_of(probabilities: np.ndarray, evidence: np.ndarray, names: pd.Index) -> pd.DataFrame:
    """A row for each pair that any draw links, most probable first."""
    source, target = np.nonzero(_likelier(probabilities))
    forward = probabilities[source, target]
    linked = forward + probabilities[target, source]
    links = {
        "source": names[source],
        "target": names[target],
        "probability": linked.round(12),
        "direction": forward / linked,
        "evidence": pd.Series(evidence[source, target], dtype=str),
    }
    by = ["probability", "direction"]
    return pd.DataFrame(links).sort_values(by, ascending=False, kind="stable", ignore_index=True)


def evidence_for(
    edges: np.ndarray, directed: np.ndarray, changed: np.ndarray, by_past: np.ndarray, spreads: bool
) -> np.ndarray:
    """Source x target: the word for what directs each of the draws x source x target `edges`.

    `changed` is experiments x variables. One that changes just one end of an edge speaks for it.
    `by_past` marks the edges whose target has a lagged parent that their source lacks.

    Evidence `spreads` to the edges that it compels, by the first two rules of Meek (1995). On a
    table that the model does not fit, those are no better than the shapes of the noise make them.
    """
    probabilities, few = edges.mean(0), edges[:: -(-len(edges) // _DRAWS)]
    linked = probabilities + probabilities.T
    leans = probabilities >= LEANING * linked
    in_collider = 2 * colliders(few).sum(0) > few.sum(0)
    evidence = np.select(
        [directed, ~leans, (changed[..., None] ^ changed[:, None]).any(0), in_collider, by_past],
        ["knowledge", "none", "experiment", "collider", "time"],
        "noise",
    )
    if spreads:
        _spread(evidence, leans & (linked >= 0.5), linked >= 0.5)
    return evidence


def _spread(evidence: np.ndarray, arrows: np.ndarray, linked: np.ndarray) -> None:
    has_changed = True
    while has_changed:
        has_changed, known = False, arrows & (evidence != "noise")
        for source, target in np.argwhere(arrows & ~known):
            # The other way would make a new collider, or a cycle.
            into, out = known[:, source] & ~linked[target], known[source] & known[:, target]
            if reasons := [*evidence[into, source], *evidence[source, out]]:
                evidence[source, target], has_changed = reasons[0], True


def _likelier(probabilities: np.ndarray) -> np.ndarray:
    reverse = probabilities.T
    return (probabilities > reverse) | np.triu((probabilities == reverse) & (reverse > 0), 1)
