"""Summaries of draws x source x target arrays in which NaN means no link."""

import numpy as np
import pandas as pd


def link_table(
    draws: np.ndarray,
    probabilities: np.ndarray,
    selected: np.ndarray,
    sources: pd.Index,
    targets: pd.Index,
    units: np.ndarray,
) -> pd.DataFrame:
    """The `selected` links, most probable first, with their weights multiplied by `units`."""
    source, target = np.nonzero(selected)
    values = draws[:, source, target]
    quantiles = quantiles_given_link(values, [0.5, 0.025, 0.975]) * units[source, target]
    table = pd.DataFrame(
        {
            "source": sources[source],
            "target": targets[target],
            "probability": probabilities[source, target],
            **dict(zip(("weight", "lower", "upper"), quantiles, strict=True)),
        }
    )
    return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)


def quantiles_given_link(values: np.ndarray, levels: list[float]) -> np.ndarray:
    """Levels x links: quantiles over the draws that have the link, and zero if none has."""
    if not values.size:
        return np.zeros((len(levels), 0))
    values = np.where(np.isnan(values).all(0), 0, values).astype(float)
    return np.nanquantile(values, levels, axis=0)


def where_linked(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For draws in which zero means no link: the same with NaN there, and the probabilities."""
    return np.where(draws != 0, draws, np.nan), (draws != 0).mean(0)


def without_cycles(probability: np.ndarray, selected: np.ndarray) -> np.ndarray:
    """Take the selected edges from the most probable down, skipping any that closes a cycle."""
    kept = np.zeros_like(selected)
    reaches = np.eye(len(selected), dtype=bool)
    for source, target in sorted(np.argwhere(selected), key=lambda edge: -probability[tuple(edge)]):
        if not reaches[target, source]:
            kept[source, target] = True
            reaches[reaches[:, source]] |= reaches[target]
    return kept
