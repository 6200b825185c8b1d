"""Fill the gaps of a table with lags: from earlier rows to predict, from both sides to impute."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from slimjax._data.autoregression import Autoregression, Scaling
from slimjax._data.conversion import possible_values
from slimjax._data.series import Series
from slimjax._data.table import Table

_NUM_DRAWS = 400


class GapFiller:
    """Fills tables of the same columns, by an autoregression of the `fitted` one.

    A categorical cell, of which that can say nothing, takes the nearest known level in its run.
    """

    def __init__(self, fitted: Table) -> None:
        self._fitted = fitted

    def past(self, table: Table) -> np.ndarray:
        """Rows x lags x columns, standardised, latest first. No later row plays a part in it."""
        series = _series(table)
        if table.has_gaps:
            scaling, model = self._model
            z = model.filtered(self._scaled(table, scaling), series)
            values = table.known.to_numpy(copy=True)
            rows, columns = np.nonzero(np.isnan(values))
            values[rows, columns] = scaling.inverse(z[rows, columns], series.subject[rows], columns)
            values = _possible(table, values, looks_ahead=False)
            table = replace(table, frame=pd.DataFrame(values, columns=table.names), set_aside=None)
        return np.vstack([table.standardised, np.zeros(len(table.names))])[series.previous()]

    def imputed(self, shares: list[float]) -> np.ndarray:
        """The fitted table's values with each gap's mean, and then with its quantiles."""
        table, (scaling, model) = self._fitted, self._model
        series, z = _series(table), self._scaled(table, scaling)
        rows, columns = np.nonzero(np.isnan(z))
        mean, draws = model.smoothed(z, series, _NUM_DRAWS, np.random.default_rng(0))
        # The mean of a logarithm's inverse is above the inverse of its mean.
        is_lifted = (scaling.is_log & ~table.kinds.is_discrete)[columns]
        mean += is_lifted * scaling.scale[columns] * draws.var(0) / 2
        filled = np.tile(table.known.to_numpy(), (1 + len(shares), 1, 1))
        for values, own in zip(filled, (mean, *np.quantile(draws, shares, axis=0)), strict=True):
            values[rows, columns] = scaling.inverse(own, series.subject[rows], columns)
        return np.stack([_possible(table, values, looks_ahead=True) for values in filled])

    @cached_property
    def _model(self) -> tuple[Scaling, Autoregression]:
        table, series = self._fitted, _series(self._fitted)
        scaling = Scaling.of(table.known.to_numpy(), series.subject, len(series.labels))
        return scaling, Autoregression.of(self._scaled(table, scaling), series)

    def _scaled(self, table: Table, scaling: Scaling) -> np.ndarray:
        z = scaling.forward(table.known.to_numpy(), _series(table).subject)
        return np.where(table.kinds.is_categorical, z * 0, z)


def _series(table: Table) -> Series:
    assert table.series is not None
    return table.series


def _possible(table: Table, values: np.ndarray, looks_ahead: bool) -> np.ndarray:
    """The known cells, and in the gaps the nearest to `values` that their columns can hold."""
    known, kinds, run = table.known.to_numpy(), table.kinds, _series(table).run
    for position, column in enumerate(known.T):
        if kinds.is_categorical[position] and not np.isnan(column).all():
            rows = pd.Series(np.where(np.isnan(column), np.nan, np.arange(len(run)))).groupby(run)
            before, after, own = rows.ffill(), rows.bfill(), np.arange(len(run))
            nearest = before.mask(
                looks_ahead & (before.isna() | (after - own < own - before)), after
            )
            levels = column[nearest.fillna(0).to_numpy(int)]
            values[:, position] = np.where(nearest.isna(), values[:, position], levels)
        values[:, position] = possible_values(kinds, position, values[:, position])
    return np.where(np.isnan(known), values, known)
