"""The result of `fit_factors`."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from slimjax._core.sites import Draws
from slimjax._core.sources import Sources
from slimjax._data.table import Table
from slimjax._factor.predictive import factor_row
from slimjax._results.alignment import LEAST_LOADINGS, Alignment, align, in_use
from slimjax._results.arviz import Group
from slimjax._results.bands import shape_bands
from slimjax._results.diagnostics import Diagnostics, diagnose
from slimjax._results.fit import PREDICTIVE_DRAWS, Fit
from slimjax._results.links import quantiles_given_link, where_linked
from slimjax._running.forks import require_own_threads
from slimjax._storage.records import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMES_IN_SUMMARY = 6


class FactorFit(Fit):
    """A posterior over sparse factor models, aligned for the order and sign of the factors."""

    _kind = "factors"
    _row_model = factor_row
    _least_loadings = LEAST_LOADINGS
    _source_axis = "factor"
    _takes_interventions = False

    def __init__(
        self, table: Table, draws: Draws, sources: Sources, mask: pd.DataFrame | None = None
    ) -> None:
        super().__init__(table, draws, sources)
        self._mask = mask

    @property
    def loadings(self) -> pd.DataFrame:
        """Variables x factors in use: the change in a variable for one standard deviation.

        A loading of probability 0.5 or more has its median given that it exists; others are zero.
        """
        return self._matrix(self._median_loadings * self._table.scale[:, None])

    @property
    def loading_probabilities(self) -> pd.DataFrame:
        """The posterior probability that each loading is not zero."""
        return self._matrix((self._aligned != 0).mean(0))

    @property
    def factors(self) -> pd.DataFrame:
        """Rows x factors: the posterior mean for each fitted row."""
        return self._fitted_factors.copy()

    def transform(self, new_data: Any) -> pd.DataFrame:
        """Rows x factors: the posterior mean for each new row, which may have missing cells."""
        return self._scores(self._table.like(new_data))

    @property
    def length_scales(self) -> pd.Series:
        """For time series: how long each factor takes to change, in the units of the times."""
        raise ValueError("This model has no times. Fit it with time= to get length scales.")

    def predict(
        self, times: Any, *, interval: float | None = None, noise: bool = False
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """For time series: the expected data at any times, as times x variables.

        With an `interval` such as 0.95, returns that frame, the lower and the upper limits. They
        bound the expected value, or with `noise` a new measurement.
        """
        raise ValueError("This model has no times. Fit it with time= to predict at other times.")

    def plot(self) -> "Figure":
        """The loadings, for standardised variables, which are grouped by their main factor."""
        from slimjax._figures.matrices import loading_figure

        sizes = np.abs(self._median_loadings)
        main = np.column_stack([sizes, np.full(len(sizes), 1e-9)]).argmax(1)
        rows = np.lexsort((-sizes.max(1, initial=0), main))
        return loading_figure(self._matrix(self._median_loadings).iloc[rows])

    def plot_factors(self) -> "Figure":
        """For time series: each factor over the fitted period, with its 95 % band."""
        raise ValueError("This model has no times. Fit it with time=, or see factors.")

    def plot_shapes(self) -> "Figure":
        """The density of each factor, with its 95 % band."""
        from slimjax._figures.bands import shape_figure

        if self._table.time is not None:
            raise ValueError("Factors over time have no learned shape. See plot_factors().")
        require_own_threads()
        shapes = self._pooled(self._source_shapes())
        shapes = np.where(
            self._alignment.sign < 0, self._sources.mirrored(jnp.asarray(shapes)), shapes
        )
        return shape_figure(shape_bands(self._sources, shapes, self._labels), "factor")

    def diagnostics(self) -> Diagnostics:
        names = list(self._table.names)
        quantities = {
            "the loading of {} on {}": (self._by_chain(self._aligned), [names, self._labels]),
            "the noise of {}": (np.log(self._unique_variance), [names]),
        }
        return diagnose(quantities, self._warnings(), self._table.findings)

    def summary(self) -> str:
        bound = self._draws["loadings"].shape[-1]
        count = self._median_loadings.any(0).sum()
        title = f"Factor model of {self._describe_data()}: {count} of {bound} factors in use."
        return "\n".join([title, *self._factor_lines(), str(self.diagnostics())])

    def _factor_lines(self) -> list[str]:
        lines = []
        for label, loadings, note in zip(
            self._labels, self._median_loadings.T, self._factor_notes(), strict=True
        ):
            if not loadings.any():
                continue
            ranked = np.argsort(-np.abs(loadings), kind="stable")[: np.count_nonzero(loadings)]
            shown = [
                f"{self._table.names[place]} ({'+' if loadings[place] > 0 else '-'})"
                for place in ranked[:_NAMES_IN_SUMMARY]
            ]
            more = f" and {len(ranked) - len(shown)} more" if len(ranked) > len(shown) else ""
            share = (loadings**2).mean()
            lines.append(f"  {label}, {share:.0%} of the variance{note}: {', '.join(shown)}{more}")
        return lines

    def _warnings(self) -> list[str]:
        bound = self._draws["loadings"].shape[-1]
        if self._mask is not None or len(self._labels) < bound or bound >= len(self._table.names):
            return []
        return [
            f"All {bound} factors are in use, so the data may hold more. Raise num_factors to see."
        ]

    def _factor_notes(self) -> list[str]:
        return [""] * len(self._labels)

    @property
    def _unit_loadings(self) -> np.ndarray:
        return self._pooled(self._draws["loadings"] * self._draws["factor_spread"][..., None, :])

    @cached_property
    def _alignment(self) -> Alignment:
        loadings = self._unit_loadings
        if self._mask is not None:
            return align(loadings, self._mask.to_numpy())
        return in_use(align(loadings), loadings, self._least_loadings)

    @cached_property
    def _unique_variance(self) -> np.ndarray:
        """The variance of the noise plus the unused factors, which the data cannot tell apart."""
        unused = (self._unit_loadings**2).sum(-1) - (self._aligned**2).sum(-1)
        return self._draws["noise_variance"] + self._by_chain(unused.clip(0))

    @cached_property
    def _aligned(self) -> np.ndarray:
        return self._alignment.apply(self._unit_loadings)

    @cached_property
    def _median_loadings(self) -> np.ndarray:
        selected = (self._aligned != 0).mean(0) >= 0.5
        medians = np.zeros(selected.shape)
        medians[selected] = quantiles_given_link(
            where_linked(self._aligned[:, selected])[0], [0.5]
        )[0]
        return medians

    @cached_property
    def _fitted_factors(self) -> pd.DataFrame:
        return self._scores(self._table)

    @property
    def _labels(self) -> list[Any]:
        if self._mask is not None:
            return list(self._mask.columns)
        return [f"factor_{number + 1}" for number in range(self._aligned.shape[-1])]

    def _matrix(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self._table.names.rename("variable"), self._labels)

    def _scores(self, table: Table) -> pd.DataFrame:
        batches = self._estimates(table, "factors", PREDICTIVE_DRAWS)
        means = np.concatenate([self._as_reported(batch).mean(0) for batch in batches])
        return pd.DataFrame(means, table.frame.index, self._labels)

    def _as_reported(self, factors: np.ndarray) -> np.ndarray:
        """Predictive draws x rows x factors: standardised, aligned, and only those in use."""
        factor, sign, mean, spread = (
            self._pooled(values, PREDICTIVE_DRAWS)
            for values in (
                self._by_chain(self._alignment.factor),
                self._by_chain(self._alignment.sign),
                self._draws["factor_mean"],
                self._draws["factor_spread"],
            )
        )
        return Alignment(factor, sign).apply((factors - mean[:, None]) / spread[:, None])

    def _intercept(self) -> np.ndarray:
        """The intercept that goes with factors of mean zero."""
        carried = (self._draws["loadings"] @ self._draws["factor_mean"][..., None])[..., 0]
        return super()._intercept() + carried * self._table.scale

    def _source_shapes(self) -> Any:
        return self._by_chain(self._alignment.reorder(self._pooled(self._draws["source_shape"])))

    def _model_record(self) -> Record:
        return {"mask": self._mask}

    def _sample_stats(self) -> dict[str, np.ndarray]:
        counts = (self._draws["loadings"] != 0).sum(2)
        return {
            "num_loadings": counts.sum(2),
            "num_factors": (counts >= self._least_loadings).sum(2),
        }

    def _posterior(self) -> tuple[Group, dict[str, list[Any]]]:
        loadings = self._by_chain(self._aligned)
        posterior = {
            "loadings": (loadings * self._table.scale[:, None], ["column", "factor"]),
            "included": ((loadings != 0).astype(np.int8), ["column", "factor"]),
        }
        return posterior, {"factor": list(map(str, self._labels))}
