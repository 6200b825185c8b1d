"""Pairs that are likely to be linked, although neither direction is."""

import numpy as np
import pandas as pd

_SURE_LINK, _LEAST_REVERSE = 0.9, 0.2
LEAST_FORWARD = 0.25
"""The likelier direction of an open link has at least this probability."""


def open_links(probabilities: np.ndarray, names: pd.Index) -> pd.DataFrame:
    """The links whose two edges would each understate them, most probable first.

    `probability` is that of a link either way, and `reverse` that of the edge from `target` to
    `source`, which is the less likely one.
    """
    linked, reverse = (probabilities + probabilities.T).round(9), probabilities.T
    is_forward = (probabilities > reverse) | np.triu(probabilities == reverse, 1)
    is_split = (linked > _SURE_LINK) & (reverse >= _LEAST_REVERSE)
    is_hidden = (linked >= 0.5) & (probabilities < 0.5)
    source, target = np.nonzero(is_forward & (is_split | is_hidden))
    links = {
        "source": names[source],
        "target": names[target],
        "probability": linked[source, target],
        "reverse": reverse[source, target],
    }
    return _by_probability(pd.DataFrame(links))


def without_pairs(edges: pd.DataFrame, links: pd.DataFrame) -> pd.DataFrame:
    """The `edges` that join no pair of `links`, in either direction."""
    pairs = set(map(frozenset, _ends(links)))
    return edges[np.array([frozenset(ends) not in pairs for ends in _ends(edges)], bool)]


def with_open_links(edges: pd.DataFrame, links: pd.DataFrame, signed: pd.DataFrame) -> pd.DataFrame:
    """`edges` with one row for each of `links`, whose sign is that of its row in `signed`."""
    signs = dict(zip(_ends(signed), signed["sign"], strict=True))
    links = links.assign(sign=[signs[ends] for ends in _ends(links)])
    both = without_pairs(edges, links).assign(reverse=0.0)[links.columns], links
    return _by_probability(pd.concat([part for part in both if len(part)]))


def _ends(edges: pd.DataFrame) -> list[tuple]:
    return list(zip(edges["source"], edges["target"], strict=True))


def _by_probability(edges: pd.DataFrame) -> pd.DataFrame:
    return edges.sort_values("probability", ascending=False, kind="stable", ignore_index=True)
