"""The result of `fit_factors` on a time series."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from slimjax._core.sites import Draws
from slimjax._data.row_labels import label_places, label_text
from slimjax._data.table import Table
from slimjax._factor.groups import GROUP, SUBJECT
from slimjax._factor.results.filtering import densities_ahead
from slimjax._factor.results.fit import FactorFit
from slimjax._factor.results.forecasts import (
    Codes,
    FactorNormals,
    drawn_rows,
    expected_rows,
    factors_at,
    rows_given_normals,
)
from slimjax._factor.time import length_scale, time_axis
from slimjax._factor.within import row_codes
from slimjax._input.messages import DataError, listed, warn
from slimjax._results.arviz import Group
from slimjax._results.bands import band
from slimjax._results.fit import PREDICTIVE_DRAWS, HeldOut, require_interval
from slimjax._results.imputation import discrete_estimates
from slimjax._results.predictive import Predictive
from slimjax._results.text import three_digits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_POINTS, _MOST_POINTS = 300, 2000
# Rows times draws: a long series is filtered under fewer draws.
_STEPS_AHEAD = 400_000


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
        self,
        times: Any,
        *,
        interval: float | None = None,
        noise: bool = False,
        group: Any = None,
        subject: Any = None,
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
        given = self._named_codes(len(steps), group, subject)
        if subject is None and SUBJECT in given:
            raise ValueError("Each subject has its own course. Name one, with subject=.")
        rows = estimate(draws, self._normals(draws, steps, given), levels, noise)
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

    def plot_factors(self, subject: Any = None) -> "Figure":
        from slimjax._figures.bands import factor_figure

        clock, fitted = self._table.clock, self._table.time
        assert clock is not None and fitted is not None
        if SUBJECT in (codes := row_codes(self._table)):
            fitted = fitted[codes[SUBJECT][0] == self._named_codes(1, None, subject)[SUBJECT]]
        count = np.clip(2 * len(fitted), _LEAST_POINTS, _MOST_POINTS)
        steps = np.linspace(fitted.min(), fitted.max(), count)
        given = self._named_codes(len(steps), None, subject)
        mean, variance, _ = self._normals(self._some_draws(PREDICTIVE_DRAWS), steps, given)
        assert variance is not None
        # One normal number for a whole path keeps the band's edge smooth.
        noise = np.random.default_rng(0).normal(size=mean[:, :1].shape)
        paths = self._as_reported(mean + np.sqrt(variance) * noise)
        if SUBJECT in codes:
            # The subject's levels could stand for a path's mean, so that would only widen the band.
            paths -= paths.mean(1, keepdims=True)
        times = clock.times(steps)
        courses = {name: band(times, paths[..., at]) for at, name in enumerate(self._labels)}
        return factor_figure(courses, clock.times(fitted))

    def _estimates(
        self, table: Table, field: str, limit: int | None, count: int = 0
    ) -> Iterator[np.ndarray]:
        """Estimate rows, given a draw. A fitted row takes that draw's factors."""
        draws, given = self._some_draws(limit), self._codes(table)
        if table.fitted_rows is not None:
            factors = draws["factors"][:, table.fitted_rows]
            normals = FactorNormals(factors, None, self._drawn_codes(draws, given))
            return rows_given_normals(draws, normals, table.standardised, field)
        assert table.time is not None
        if np.isnan(table.time).any():
            warn(
                "Some new rows have no time, so they are taken to be from anywhere in the fitted "
                "period. To use their times, fit with time set to a column's name and give that "
                "column here."
            )
        return rows_given_normals(
            draws, self._normals(draws, table.time, given), table.standardised, field
        )

    def _predictive(self, new: Table, held_out: HeldOut, is_ahead: bool = False) -> Predictive:
        """A fit with subjects, or beside a lagged DAG, scores later rows one step ahead."""
        fitted = self._table
        if held_out == "rows" and fitted.series is not None and new.series is not None:
            last = pd.Series(fitted.time).groupby(fitted.series.subject).max()
            is_ahead |= bool((last.reindex(new.series.subject).fillna(-np.inf) < new.time).all())
        return super()._predictive(new, held_out, is_ahead)

    def _densities_ahead(self, new: Table) -> np.ndarray:
        """Draws x rows: each given the earlier rows of its subject, both fitted and new."""
        fitted = self._table
        assert fitted.time is not None and new.time is not None
        if np.isnan(new.time).any():
            raise DataError(
                "Some new rows have no time, so they cannot be predicted from earlier ones. "
                "Give each its time."
            )
        old, given = self._codes(fitted), self._codes(new)
        given = {name: np.append(old[name], own) for name, own in given.items()}
        time = np.append(fitted.time, new.time)
        subject = given.get(SUBJECT, np.zeros(len(time), int))
        axis = time_axis(time, len(time), subject - subject.min())
        order = np.asarray(axis.order)
        draws = self._some_draws(int(np.clip(_STEPS_AHEAD // len(time), 100, PREDICTIVE_DRAWS)))
        is_new = subject < 0
        densities = densities_ahead(
            draws,
            np.vstack([fitted.standardised, new.standardised])[order],
            np.append(np.inf, np.asarray(axis.gaps)[1:]),
            self._drawn_codes(draws, {name: own[order] for name, own in given.items()}),
            is_new[order],
        )
        has_density = new.modelled_cells & ~new.kinds.is_discrete & ~new.censored_cells
        own = densities[:, np.asarray(axis.rank)[len(fitted.time) :]]
        return own - has_density @ np.log(new.scale)

    def _normals(self, draws: Draws, steps: np.ndarray, given: Codes) -> FactorNormals:
        assert self._table.time is not None
        subject = None
        if SUBJECT in given:
            fitted, count = row_codes(self._table)[SUBJECT]
            subject = np.append(fitted, np.where(given[SUBJECT] < 0, count, given[SUBJECT]))
        normals = factors_at(draws, self._table.time, steps, subject)
        return normals._replace(codes=self._drawn_codes(draws, given))

    def _codes(self, table: Table) -> Codes:
        """The rows' groups and subjects, as far as the fit has any."""
        codes = {} if table.groups is None else {GROUP: table.groups.codes}
        if SUBJECT in row_codes(self._table):
            assert table.series is not None
            codes[SUBJECT] = table.series.subject
        return codes

    def _named_codes(self, num_rows: int, group: Any, subject: Any) -> Codes:
        """For rows of one group, by default unknown, and of one subject, by default the first."""
        table, codes = self._table, {}
        for name, label, own in ((GROUP, group, table.groups), (SUBJECT, subject, table.series)):
            if own is None or name not in row_codes(table):
                if label is not None:
                    raise ValueError(f"This model has no {name}s. Leave {name} out.")
                continue
            code = -(name == GROUP) if label is None else label_places([label], own.labels)[0]
            if label is not None and code < 0:
                known = listed(map(label_text, own.labels))
                raise ValueError(f"{name} is {label!r}, but the fitted ones are {known}.")
            codes[name] = np.full(num_rows, code)
        return codes

    def _drawn_codes(self, draws: Draws, given: Codes) -> Codes:
        """Draws x rows. For a row whose own is not among them, the draws take each in turn."""
        turns, codes = np.arange(len(draws["intercept"]))[:, None], {}
        for name, own in given.items():
            count = draws[f"{name}_levels"].shape[1]
            spread = turns * max(1, count // len(turns)) % count
            codes[name] = np.where(own >= 0, own, spread).astype(np.int32)
        return codes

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
