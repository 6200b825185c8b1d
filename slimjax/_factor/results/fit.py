"""The result of `fit_factors`."""

from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import softmax

from slimjax._core.sites import Draws
from slimjax._core.sources import Sources
from slimjax._data.checks.batches import batch_warnings
from slimjax._data.row_labels import label_text
from slimjax._data.table import Table
from slimjax._factor.predictive import factor_row
from slimjax._factor.responses import Responses
from slimjax._factor.results.families import cut_points, dispersions, response_names
from slimjax._factor.results.groups import about_all_rows, activity_lines, group_means, level_line
from slimjax._factor.results.standardised import Standardised, variance_shares
from slimjax._factor.within import deviations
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

_NAMES_IN_SUMMARY, _PAIRS_IN_SUMMARY = 6, 3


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
        A discrete column's is that of its latent response, given the column's standard deviation.
        A categorical column has the loadings of the level that the factors explain best.
        """
        return self._matrix(self._median_loadings) * self._table.scale[:, None]

    @property
    def loading_probabilities(self) -> pd.DataFrame:
        """The posterior probability that each loading is not zero."""
        return self._matrix((self._aligned != 0).mean(0))

    @property
    def factor_correlations(self) -> pd.DataFrame:
        """Factors x factors: the posterior mean if they were learned, and else the identity."""
        learned = self._kept.correlations
        values = np.eye(len(self._labels)) if learned is None else learned.mean(0, float)
        values = (values + values.T) / 2
        np.fill_diagonal(values, 1)
        return pd.DataFrame(values, self._labels, self._labels)

    @property
    def variance_explained(self) -> pd.DataFrame:
        """Variables x factors: the share of each variable's variance that each factor explains.

        A row sums to the communality. An entry is the standardised loading times the correlation
        of the variable with the factor: its square, if the factors are independent. So correlated
        factors split what they explain together equally, and a share can be a little below zero.
        For a discrete or censored column, the variance is that of its latent response. With
        groups, it is the variance within them.
        """
        return self._matrix(self._shares)

    @property
    def factor_activity(self) -> pd.DataFrame:
        """Groups x factors: the posterior probability that a factor is active in a group."""
        index = self._group_index
        if "active" not in self._draws:
            raise ValueError(
                "A factor over time is active in every group, so there is no factor_activity. "
                "Fit without time to learn it."
            )
        return pd.DataFrame(self._active.mean(0), index, self._labels)

    @property
    def group_levels(self) -> pd.DataFrame:
        """Groups x variables: the mean of each variable in each group, in the user's units.

        A discrete column's is that of its latent response, given the column's mean and standard
        deviation, as in `loadings`. A censored column's is its mean before it was censored.
        """
        index, names = self._group_index, self._table.names.rename("variable")
        return pd.DataFrame(self._group_levels.mean((0, 1)), index, names)

    @property
    def factors(self) -> pd.DataFrame:
        """Rows x factors: the posterior mean for each fitted row."""
        return self._fitted_factors.copy()

    def transform(
        self, new_data: Any, *, groups: Any = None, time: Any = None, subject: Any = None
    ) -> pd.DataFrame:
        """Rows x factors: the posterior mean for each new row, which may have missing cells.

        The options are those of `log_density`. A factor is zero in a group where it is not active.
        """
        return self._scores(self._new_rows(new_data, "rows", None, groups, time, subject))

    @property
    def length_scales(self) -> pd.Series:
        """For time series: how long each factor takes to change, in the units of the times."""
        raise ValueError("This model has no times. Fit it with time= to get length scales.")

    def predict(
        self,
        times: Any,
        *,
        interval: float | None = None,
        noise: bool = False,
        group: Any = None,
        subject: Any = None,
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """For time series: the expected data at any times, as times x variables.

        With an `interval` such as 0.95, returns that frame, the lower and the upper limits. They
        bound the expected value, or with `noise` a new measurement. A categorical column has its
        likeliest level, and the expected value of other labels is that of their codes 0, 1, 2, ...
        A fit with subjects needs one's label. Without the label of a `group`, all are averaged.
        """
        raise ValueError("This model has no times. Fit it with time= to predict at other times.")

    def plot(self) -> "Figure":
        """The standardised loadings in blocks, the communalities, and any learned correlations."""
        from slimjax._figures.matrices import loading_figure

        names = pd.Index(self._response_names, tupleize_cols=False)
        loadings = pd.DataFrame(self._standardised_loadings, names, self._labels)
        is_learned = self._kept.correlations is not None and len(self._labels) > 1
        return loading_figure(
            loadings, self._shares, self.factor_correlations if is_learned else None
        )

    def plot_groups(self) -> "Figure":
        """Each group's standardised levels, and the probability that each factor is active."""
        from slimjax._figures.factor_groups import group_figure

        index = self._group_index.map(label_text)
        shifts = self._group_shifts.mean(0)[:, self._main_responses]
        activity = self.factor_activity if "active" in self._draws else None
        return group_figure(pd.DataFrame(shifts, index, self._table.names), activity)

    def plot_factors(self, subject: Any = None) -> "Figure":
        """For time series: each factor, with its 95 % band. By default, of the first `subject`."""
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
        names, labels, kept = self._response_names, self._labels, self._kept
        pooled = {
            "the loading of {} on {}": (kept.loadings, [names, labels]),
            "the noise of {}": (np.log(kept.noise_variance), [names]),
        }
        if kept.correlations is not None:
            pairs = np.triu(kept.correlations, 1)
            pooled["the correlation of {} with {}"] = (pairs, [labels, labels])
        if self._responses is not None and (own := self._family_parameters) is not None:
            cuts = cut_points(self._table, self._responses, own, kept)
            pooled["the cut point of {}"] = (cuts.values, [cuts.labels])
        if self._table.groups is not None:
            groups = list(map(label_text, self._group_index))
            pooled["the level in {} of {}"] = (self._group_shifts, [groups, names])
            if "active" in self._draws:
                pooled["the activity in {} of {}"] = (self._active, [groups, labels])
        quantities = {name: (self._by_chain(own), axes) for name, (own, axes) in pooled.items()}
        return diagnose(quantities, self._warnings() + self._batch_warnings, self._table.findings)

    def summary(self) -> str:
        bound = self._draws["loadings"].shape[-1]
        count = self._median_loadings.any(0).sum()
        title = f"Factor model of {self._describe_data()}: {count} of {bound} factors in use."
        lines = [*self._factor_lines(), *self._correlation_lines(), *self._group_lines()]
        lines += self._kind_lines()
        return "\n".join([title, *lines, str(self.diagnostics())])

    def _factor_lines(self) -> list[str]:
        lines = []
        shares = self.variance_explained.mean()
        for label, loadings, share, note in zip(
            self._labels, self._median_loadings.T, shares, self._factor_notes(), strict=True
        ):
            if not loadings.any():
                continue
            ranked = np.argsort(-np.abs(loadings), kind="stable")[: np.count_nonzero(loadings)]
            shown = [
                f"{self._response_names[place]} ({'+' if loadings[place] > 0 else '-'})"
                for place in ranked[:_NAMES_IN_SUMMARY]
            ]
            more = f" and {len(ranked) - len(shown)} more" if len(ranked) > len(shown) else ""
            lines.append(f"  {label}, {share:.0%} of the variance{note}: {', '.join(shown)}{more}")
        return lines

    def _correlation_lines(self) -> list[str]:
        if self._kept.correlations is None or len(labels := self._labels) < 2:
            return []
        values = self.factor_correlations.to_numpy()
        pairs = sorted(combinations(range(len(labels)), 2), key=lambda pair: -abs(values[pair]))
        shown = [f"{labels[a]} with {labels[b]} {values[a, b]:.2f}" for a, b in pairs]
        title = "Correlations" if len(shown) <= _PAIRS_IN_SUMMARY else "Largest correlations"
        return [f"{title}: {', '.join(shown[:_PAIRS_IN_SUMMARY])}."]

    def _group_lines(self) -> list[str]:
        if self._table.groups is None:
            return []
        shifts = self._group_shifts.mean(0)[:, self._main_responses]
        lines = [level_line(pd.Series(shifts.std(0), self._table.names), len(shifts))]
        return lines + (activity_lines(self.factor_activity) if "active" in self._draws else [])

    @property
    def _group_index(self) -> pd.Index:
        if self._table.groups is None:
            raise ValueError(
                "This model has no groups. Fit it with groups= to get results by group."
            )
        return pd.Index(self._table.groups.labels, name="group", tupleize_cols=False)

    @property
    def _active(self) -> np.ndarray:
        """Draws x groups x factors in use. A factor without loadings acts nowhere."""
        has_loadings = (self._aligned != 0).any(1, keepdims=True)
        return (self._alignment.reorder(self._pooled(self._draws["active"])) > 0) & has_loadings

    @cached_property
    def _group_shifts(self) -> np.ndarray:
        """Draws x groups x responses: the standardised levels, less their mean over all rows."""
        means = group_means(self._some_draws(None), self._table)
        return (means - self._kept.mean[:, None]) / self._kept.spread[:, None]

    @property
    def _group_levels(self) -> np.ndarray:
        shifts = self._by_chain(self._group_shifts[..., self._main_responses])
        return self._intercept()[:, :, None] + shifts * self._table.scale

    def _warnings(self) -> list[str]:
        bound = self._draws["loadings"].shape[-1]
        if self._mask is not None or len(self._labels) < bound or bound >= len(self._table.names):
            return []
        return [
            f"All {bound} factors are in use, so the data may hold more. Raise num_factors to see."
        ]

    @cached_property
    def _batch_warnings(self) -> list[str]:
        """Batches pass into the factors and leave no residuals, so the cells stand in for those."""
        table = self._table
        if table.time is not None or not table.candidates:
            return []
        return batch_warnings(table, deviations(table)[0] if table.groups else table.standardised)

    def _factor_notes(self) -> list[str]:
        return [""] * len(self._labels)

    @cached_property
    def _responses(self) -> Responses | None:
        return Responses.of_draw({name: values[0, 0] for name, values in self._draws.items()})

    @cached_property
    def _response_names(self) -> list[Any]:
        return response_names(self._table, self._responses)

    @property
    def _family_parameters(self) -> np.ndarray | None:
        return self._some_draws(None).get("family_parameters")

    @property
    def _standardised(self) -> Standardised:
        return Standardised.of(about_all_rows(self._some_draws(None), self._table), self._responses)

    @cached_property
    def _alignment(self) -> Alignment:
        loadings = self._standardised.loadings
        if self._mask is not None:
            return align(loadings, self._mask.to_numpy())
        return in_use(align(loadings), loadings, self._least_loadings)

    @cached_property
    def _kept(self) -> Standardised:
        return self._standardised.aligned(self._alignment)

    @cached_property
    def _unique_variance(self) -> np.ndarray:
        """The variance of the noise plus the unused factors, which the data cannot tell apart."""
        return self._by_chain(self._kept.noise_variance[:, self._main_responses])

    @cached_property
    def _aligned(self) -> np.ndarray:
        """Draws x responses x factors, and zero where a draw lacks the loading."""
        if self._kept.correlations is None:
            return self._kept.loadings
        return self._kept.loadings * self._alignment.reorder(
            self._pooled(self._draws["loadings"]) != 0
        )

    @cached_property
    def _median_loadings(self) -> np.ndarray:
        selected = (self._aligned != 0).mean(0) >= 0.5
        medians = np.zeros(selected.shape)
        medians[selected] = quantiles_given_link(
            where_linked(self._aligned[:, selected])[0], [0.5]
        )[0]
        return medians

    @cached_property
    def _standardised_loadings(self) -> np.ndarray:
        if self._responses is None or self._responses.limits is None:
            return self._median_loadings
        is_censored = ~np.isnan(self._responses.limits).all(0)
        variance = np.where(is_censored, np.median(self._kept.variance, 0), 1)
        return self._median_loadings / np.sqrt(variance)[:, None]

    @cached_property
    def _shares(self) -> np.ndarray:
        # Adding zero turns a negative zero into a plain one.
        return variance_shares(self._standardised_loadings, self.factor_correlations.to_numpy()) + 0

    @cached_property
    def _main_responses(self) -> np.ndarray:
        """For each column, the response that stands for it: the one that is explained best."""
        if self._responses is None:
            return np.arange(len(self._table.names))
        column = self._responses.column
        return np.lexsort((-self._shares.sum(1), column))[np.unique(column, return_index=True)[1]]

    @cached_property
    def _fitted_factors(self) -> pd.DataFrame:
        return self._scores(self._table)

    @property
    def _labels(self) -> list[Any]:
        if self._mask is not None:
            return list(self._mask.columns)
        return [f"factor_{number + 1}" for number in range(self._aligned.shape[-1])]

    def _matrix(self, values: np.ndarray) -> pd.DataFrame:
        """From responses x factors."""
        names = self._table.names.rename("variable")
        return pd.DataFrame(values[self._main_responses], names, self._labels)

    def _scores(self, table: Table) -> pd.DataFrame:
        batches = self._estimates(table, "factors", PREDICTIVE_DRAWS)
        weights, means, start = None, [], 0
        if table.groups is not None and (is_unknown := table.groups.codes < 0).any():
            # Each draw tries one group, and counts as far as the row fits there.
            weights = softmax(self._log_densities(table, PREDICTIVE_DRAWS) * is_unknown, 0)
        for batch in map(self._as_reported, batches):
            rows = slice(start, start := start + batch.shape[1])
            means.append(
                batch.mean(0) if weights is None else (weights[:, rows, None] * batch).sum(0)
            )
        return pd.DataFrame(np.concatenate(means), table.frame.index, self._labels)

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
        # A factor that is active nowhere has no spread.
        spread = np.where(spread > 0, spread, np.inf)
        return Alignment(factor, sign).apply((factors - mean[:, None]) / spread[:, None])

    def _intercept(self) -> np.ndarray:
        """The intercept that goes with factors of mean zero. A discrete column's is its mean."""
        mean = self._kept.mean
        if self._responses is not None:
            mean = np.where(self._responses.columns.is_discrete, 0, mean)[:, self._main_responses]
        return self._table.centre + self._by_chain(mean) * self._table.scale

    def _source_shapes(self) -> Any:
        if "source_shape" not in self._draws:
            # Correlated factors are normal, which is the first shape.
            return self._by_chain(np.zeros_like(self._alignment.factor))
        return self._by_chain(self._alignment.reorder(self._pooled(self._draws["source_shape"])))

    def _model_record(self) -> Record:
        return {"mask": self._mask}

    def _sample_stats(self) -> dict[str, np.ndarray]:
        counts = (self._draws["loadings"] != 0).sum(2) * (self._draws["factor_spread"] > 0)
        return {
            "num_loadings": counts.sum(2),
            "num_factors": (counts >= self._least_loadings).sum(2),
        }

    def _posterior(self) -> tuple[Group, dict[str, list[Any]]]:
        loadings = self._by_chain(self._aligned[:, self._main_responses])
        posterior = {
            "loadings": (loadings * self._table.scale[:, None], ["column", "factor"]),
            "included": ((loadings != 0).astype(np.int8), ["column", "factor"]),
        }
        coords, responses = {"factor": list(map(str, self._labels))}, self._responses
        if (correlations := self._kept.correlations) is not None:
            coords["other_factor"] = coords["factor"]
            posterior["factor_correlations"] = (self._by_chain(correlations), list(coords))
        if self._table.groups is not None:
            coords["group"] = list(map(label_text, self._group_index))
            posterior["group_levels"] = (self._group_levels, ["group", "column"])
            if "active" in self._draws:
                active = self._by_chain(self._active).astype(np.int8)
                posterior["active"] = (active, ["group", "factor"])
        if responses is None or (own := self._family_parameters) is None:
            return posterior, coords
        contrasts = np.flatnonzero(responses.level >= 0)
        names = [self._response_names[place] for place in contrasts]
        for name, axes, (values, labels) in (
            ("cut_points", ["cut"], cut_points(self._table, responses, own, self._kept)),
            ("dispersion", ["count_column"], dispersions(self._table, responses, own)),
            ("level_loadings", ["level", "factor"], (self._aligned[:, contrasts], names)),
        ):
            if labels:
                posterior[name], coords[axes[0]] = (self._by_chain(values), axes), labels
        return posterior, coords
