"""The result of `fit_dag` with `nonlinear=True`."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from slimjax._dag.results import effects
from slimjax._dag.results.fit import DagFit
from slimjax._dag.terms.basis import LENGTH_SCALES, feature_slopes, features
from slimjax._results.arviz import Group
from slimjax._results.fit import PREDICTIVE_DRAWS
from slimjax._results.text import some

# Total effects multiply slopes row by row, for up to this many entries in each draw.
_SLOPES_A_DRAW, _LEAST_ROWS = 10**5, 50
# A curve that gives back this share of its rise has no single sign.
_TURNING_BACK = 0.2


class CurvedDagFit(DagFit):
    """A `DagFit` whose links may be curved. Its weights are mean slopes over the fitted rows."""

    _kind = "curved_dag"

    @cached_property
    def _edge_draws(self) -> np.ndarray:
        slopes = np.nanmean(feature_slopes(self._table.standardised.T), axis=2)
        return super()._edge_draws + self._through_curves(slopes)

    @cached_property
    def _feature_means(self) -> np.ndarray:
        return np.nanmean(features(self._table.standardised.T), axis=2)

    @cached_property
    def _is_curved(self) -> np.ndarray:
        return (self._draws["curves"] != 0).any(-1)

    def _through_curves(self, values: np.ndarray) -> np.ndarray:
        """Weight each source's features by its curves, giving chains x draws x source x target."""
        curves = self._draws["curves"]
        return np.einsum("cdstf,sf->cdst", curves, values.astype(curves.dtype))

    def _total_effects(self) -> np.ndarray:
        """Each draw's total effects, averaged over rows. A missing cell takes its column's mean."""
        x, draws = np.nan_to_num(self._table.standardised), self._some_draws(PREDICTIVE_DRAWS)
        size = x.shape[1]
        rows = np.random.default_rng(0).permutation(x)[
            : max(_LEAST_ROWS, _SLOPES_A_DRAW // size**2)
        ]
        slopes = feature_slopes(rows.T)
        by_row = (
            weights[:size] + (curves @ slopes).transpose(2, 0, 1)
            for weights, curves in zip(draws["weights"], draws["curves"], strict=True)
        )
        return np.stack([effects.total_effects(jacobian[None])[0].mean(0) for jacobian in by_row])

    def _function_draws(self, source: int, target: int, x: np.ndarray) -> np.ndarray:
        weights, curves = (self._pooled(self._draws[name]) for name in ("weights", "curves"))
        basis = features(x) - self._feature_means[source][:, None]
        return weights[:, source, target, None] * x + curves[:, source, target] @ basis

    def _signed_edges(self, threshold: float) -> pd.DataFrame:
        edges, data = super()._signed_edges(threshold), self._table.known
        for edge in edges[edges["source"].isin(data.columns)].itertuples():
            function = self.edge_function(edge.source, edge.target)
            bulk = function["x"].between(*data[edge.source].quantile([0.02, 0.98]))
            steps = edge.sign * np.diff(function["median"][bulk])
            if -steps.clip(max=0).sum() > _TURNING_BACK * steps.clip(0).sum():
                edges.loc[edge.Index, "sign"] = 0
        return edges

    def _further_lines(self) -> list[str]:
        names, probability = self._table.names, self._is_curved.mean((0, 1))
        curved = np.argwhere(self._selected(0.5) & (probability > self._probabilities / 2))
        shown = some([f"{names[source]} -> {names[target]}" for source, target in curved])
        line = f"Curved, so that the weight is only a mean slope (see edge_function): {shown}."
        return [line if shown else "No link is likely to be curved.", *super()._further_lines()]

    def _intercept(self) -> np.ndarray:
        """The intercept that goes with edge functions that average zero."""
        level = self._draws["intercept"] + self._through_curves(self._feature_means).sum(2)
        return self._table.centre + self._table.scale * level

    def _posterior(self) -> tuple[Group, dict[str, list[Any]]]:
        posterior, coords = super()._posterior()
        lengths = LENGTH_SCALES[self._draws["curve_kind"]] * self._table.scale[:, None]
        posterior["curved"] = (self._is_curved.astype(np.int8), ["source", "target"])
        posterior["length_scale"] = (lengths * self._is_curved, ["source", "target"])
        return posterior, coords
