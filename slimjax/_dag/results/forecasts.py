"""Forecasts of a lagged DAG."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from slimjax._dag.results import futures, set_values
from slimjax._dag.results.lagged import LaggedEdges
from slimjax._dag.results.questions import Questions
from slimjax._dag.results.simulator import Rows, Simulator
from slimjax._data.row_labels import UNKNOWN, label_places
from slimjax._input.messages import listed
from slimjax._input.options import require_count
from slimjax._results.fit import PREDICTIVE_DRAWS, require_interval
from slimjax._results.imputation import quantiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# For each draw. Many subjects share them, down to one each.
_PATHS, _PATHS_IN_ALL = 10, 80
_LEAST_HISTORY = 40


class Forecasts(LaggedEdges, Questions):
    """Forecasts are simulated, with the uncertainty of the graph and the weights."""

    def forecast(
        self, steps: int, do: Mapping[Any, Any] | None = None, interval: float | None = None
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """The expected data in the next `steps`, as times x variables.

        With subjects the index is of subject and time, and each goes on from its own last row. The
        group stays that of the last row. A categorical column has its likeliest level, and the
        expected value of other labels is that of their codes 0, 1, 2, ...

        Parameters
        ----------
        do
            `{"dose": 1.5}` holds a variable at a value, and `{"dose": [1, 2, None]}` along a path,
            in which None leaves it to its equation.
        interval
            With one such as 0.9, returns that frame, and the lower and the upper limits of a new
            measurement.
        """
        self._require_lags("forecast")
        subjects = np.arange(len(futures.last_rows(self._table)))
        mean, *limits = self._forecast(steps, do, interval, subjects)
        return (mean, limits[0], limits[1]) if limits else mean

    def plot_forecast(
        self, steps: int, do: Mapping[Any, Any] | None = None, subject: Any = None
    ) -> "Figure":
        """The last rows and the `forecast` with its 95 % band, for one subject, or the first."""
        from slimjax._figures.series import forecast_figure

        self._require_lags("forecast")
        table, series = self._table, self._table.series
        assert series is not None
        place = np.zeros(1, int) if subject is None else label_places([subject], series.labels)
        if place[0] == UNKNOWN:
            remedy = (
                f"choose from {listed(series.labels)}" if series.has_subjects else "leave it out"
            )
            raise ValueError(f"subject is {subject!r}, which was not fitted; {remedy}.")
        frames = self._forecast(steps, do, 0.95, place)
        rows = np.flatnonzero(series.subject == place)[-max(_LEAST_HISTORY, 3 * steps) :]
        history = table.labelled(table.known.to_numpy()[rows], series.times()[rows])
        times = series.future_times(steps, place[0])
        return forecast_figure(history, *(frame.set_axis(times) for frame in frames))

    def _forecast(
        self, steps: int, do: Any, interval: float | None, subjects: np.ndarray
    ) -> list[pd.DataFrame]:
        require_count("steps", steps, 1)
        require_interval(interval)
        table, generator = self._table, np.random.default_rng(0)
        held, ends = set_values.held_values(table, do, steps), futures.last_rows(table)[subjects]
        shares = [] if interval is None else [0.5 - interval / 2, 0.5 + interval / 2]
        simulator = Simulator(self._some_draws(PREDICTIVE_DRAWS), self._sources)
        count = int(np.clip(_PATHS_IN_ALL // len(ends), 1, _PATHS))
        at_once, batches = futures.subjects_at_once(simulator, table, count), []
        for start in range(0, len(ends), at_once):
            own, fixed = ends[start : start + at_once], (held - table.centre) / table.scale
            rows = futures.future_rows(simulator, table, own, fixed, count, generator)
            batches.append(np.stack([self._summary(simulator, r, count, shares) for r in rows], 2))
        mean, *limits = np.concatenate(batches, 1).reshape(1 + len(shares), -1, len(table.names))
        index, held = self._future_index(steps, subjects), np.tile(held, (len(ends), 1))
        expected = pd.DataFrame(np.where(np.isnan(held), mean, held), index, table.names)
        frames = [set_values.recorded(table, own, held, index) for own in (mean, *limits)]
        for column in np.flatnonzero(table.kinds.is_categorical).tolist():
            for frame in (expected, *frames[1:]):
                frame.isetitem(column, frames[0].iloc[:, column].array)
        return [expected, *frames[1:]]

    def _summary(
        self, simulator: Simulator, rows: Rows, num_paths: int, shares: list[float]
    ) -> np.ndarray:
        """The mean and then each quantile of one step, as subjects x variables in their units."""
        table, (count, size, _) = self._table, rows.cells.shape
        cells = rows.cells.reshape(count, size, -1, num_paths).transpose(0, 3, 2, 1)
        cells = self._in_units(cells.reshape(count * num_paths, -1, size))
        # What is forecast is the record, which stops at a limit.
        mean = np.fmin(np.fmax(cells, table.kinds.limits[0]), table.kinds.limits[1]).mean(0)
        for column in np.flatnonzero(table.kinds.is_discrete).tolist():
            expected = simulator.expected(rows, column).mean(0)
            expected = expected.reshape(len(expected), -1, num_paths).mean(2)
            own = expected.argmax(0) if table.kinds.is_categorical[column] else expected[0]
            mean[:, column] = table.centre[column] + table.scale[column] * own
        return (
            np.concatenate([mean[None], quantiles(table, cells, shares)]) if shares else mean[None]
        )
