"""The result of `fit_factors` on a time series."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from slimjax._core.sites import Draws
from slimjax._data.table import Table
from slimjax._factor.results.fit import FactorFit
from slimjax._factor.results.forecasts import (
    FactorNormals,
    drawn_rows,
    expected_rows,
    factors_at,
    rows_given_normals,
)
from slimjax._factor.time import length_scale
from slimjax._input.messages import DataError, warn
from slimjax._results.arviz import Group
from slimjax._results.bands import band
from slimjax._results.fit import PREDICTIVE_DRAWS, require_interval
from slimjax._results.imputation import discrete_estimates
from slimjax._results.text import three_digits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_POINTS, _MOST_POINTS = 300, 2000


class SeriesFit(FactorFit):
    """A `FactorFit` whose factors are processes over time. Every draw holds their paths."""

    _kind = "series"
    # One variable's smooth course is not noise.
    _least_loadings = 1

    @property
    def length_scales(self) -> pd.Series:
        assert self._table.clock is not None
        steps = np.median(self._length_steps, axis=0)
        return pd.Series(self._table.clock.durations(steps), self._labels, name="length_scale")

    def predict(
        self, times: Any, *, interval: float | None = None, noise: bool = False
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        require_interval(interval)
        table = self._table
        assert table.clock is not None
        steps = table.clock.steps(times)
        if not len(steps) or np.isnan(steps).any():
            raise DataError("Give one or more times to predict at, with none missing.")
        draws = self._some_draws(PREDICTIVE_DRAWS)
        levels = [] if interval is None else [0.5 - interval / 2, 0.5 + interval / 2]
        estimate = expected_rows if self._responses is None else self._rows_of_any_kind
        rows = estimate(draws, self._normals(draws, steps), levels, noise)
        index = pd.Index(times if np.ndim(times) else [times], name=table.clock.column)
        mean, *limits = (
            self._frame(table.centre + table.scale * own, index, noise and place > 0)
            for place, own in enumerate(rows)
        )
        return (mean, limits[0], limits[1]) if limits else mean

    def _rows_of_any_kind(
        self, draws: Draws, normals: FactorNormals, levels: list[float], noise: bool
    ) -> np.ndarray:
        """As `expected_rows`. A categorical column has its likeliest level throughout."""
        table, pieces = self._table, []
        for expected, new in drawn_rows(draws, normals):
            limits = np.quantile(new if noise else expected, levels, 0, method="inverted_cdf")
            values = np.concatenate([expected.mean(0, keepdims=True), limits])
            pieces.append(
                np.where(table.kinds.is_categorical, discrete_estimates(table, new), values)
            )
        return np.concatenate(pieces, axis=1)

    def _frame(self, values: np.ndarray, index: pd.Index, are_recorded: bool) -> pd.DataFrame:
        """Values that `are_recorded` are levels or labels. Expected ones lie between levels."""
        table = self._table
        frame, labelled = pd.DataFrame(values, index, table.names), table.labelled(values, index)
        for position in np.flatnonzero(table.kinds.is_categorical | are_recorded).tolist():
            frame.isetitem(position, labelled.iloc[:, position].array)
        return frame

    def plot_factors(self) -> "Figure":
        from slimjax._figures.bands import factor_figure

        clock, fitted = self._table.clock, self._table.time
        assert clock is not None and fitted is not None
        count = np.clip(2 * len(fitted), _LEAST_POINTS, _MOST_POINTS)
        steps = np.linspace(fitted.min(), fitted.max(), count)
        mean, variance = self._normals(self._some_draws(PREDICTIVE_DRAWS), steps)
        assert variance is not None
        # One normal number for a whole path keeps the band's edge smooth.
        noise = np.random.default_rng(0).normal(size=mean[:, :1].shape)
        paths = self._as_reported(mean + np.sqrt(variance) * noise)
        times = clock.times(steps)
        courses = {name: band(times, paths[..., at]) for at, name in enumerate(self._labels)}
        return factor_figure(courses, clock.times(fitted))

    def _estimates(
        self, table: Table, field: str, limit: int | None, count: int = 0
    ) -> Iterator[np.ndarray]:
        """Estimate rows, given a draw. A fitted row takes that draw's factors."""
        draws = self._some_draws(limit)
        if table.fitted_rows is not None:
            factors = draws["factors"][:, table.fitted_rows]
            return rows_given_normals(
                draws, FactorNormals(factors, None), table.standardised, field
            )
        assert table.time is not None
        if np.isnan(table.time).any():
            warn(
                "Some new rows have no time, so they are taken to be from anywhere in the fitted "
                "period. To use their times, fit with time set to a column's name and give that "
                "column here."
            )
        return rows_given_normals(
            draws, self._normals(draws, table.time), table.standardised, field
        )

    def _normals(self, draws: Draws, steps: np.ndarray) -> FactorNormals:
        assert self._table.time is not None
        return factors_at(draws, self._table.time, steps)

    @property
    def _length_steps(self) -> np.ndarray:
        return length_scale(
            self._alignment.reorder(self._pooled(self._draws["roughness"])).astype(float)
        )

    def _factor_notes(self) -> list[str]:
        lengths = self.length_scales
        if lengths.dtype.kind == "m":
            return [
                f", length scale {length.round('s' if length.total_seconds() > 100 else 'us')}"
                for length in lengths
            ]
        return [f", length scale {three_digits(length)}" for length in lengths]

    def _posterior(self) -> tuple[Group, dict[str, list[Any]]]:
        posterior, coords = super()._posterior()
        assert self._table.clock is not None
        lengths = self._by_chain(self._length_steps) * self._table.clock.step
        return posterior | {"length_scale": (lengths, ["factor"])}, coords
