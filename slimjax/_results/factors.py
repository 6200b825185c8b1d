"""The result of `fit_factors`."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from slimjax._data.table import Table
from slimjax._results.alignment import Alignment, align
from slimjax._results.arviz import Group
from slimjax._results.diagnostics import Diagnostics, diagnose
from slimjax._results.fit import PREDICTIVE_DRAWS, Fit
from slimjax._results.links import quantiles_given_link
from slimjax._results.rows import factor_row

_NAMES_IN_SUMMARY = 6


class FactorFit(Fit):
    """A posterior over sparse factor models, aligned for the order and sign of the factors."""

    _row_model = factor_row
    _source_axis = "factor"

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

    def diagnostics(self) -> Diagnostics:
        names = list(self._table.names)
        quantities = {
            "the loading of {} on {}": (self._by_chain(self._aligned), [names, self._labels]),
            "the noise of {}": (np.log(self._draws["noise_variance"]), [names]),
        }
        return diagnose(quantities)

    def summary(self) -> str:
        bound = self._draws["loadings"].shape[-1]
        lines = [
            f"Factor model of {self._describe_data()}: "
            f"{len(self._labels)} of {bound} factors in use."
        ]
        for label, loadings in zip(self._labels, self._median_loadings.T, strict=True):
            ranked = np.argsort(-np.abs(loadings), kind="stable")[: np.count_nonzero(loadings)]
            shown = [
                f"{self._table.names[place]} ({'+' if loadings[place] > 0 else '-'})"
                for place in ranked[:_NAMES_IN_SUMMARY]
            ]
            more = f" and {len(ranked) - len(shown)} more" if len(ranked) > len(shown) else ""
            share = (loadings**2).mean()
            lines.append(f"  {label}, {share:.0%} of the variance: {', '.join(shown)}{more}")
        return "\n".join([*lines, str(self.diagnostics())])

    @property
    def _unit_loadings(self) -> np.ndarray:
        return self._pooled(self._draws["loadings"] * self._draws["factor_spread"][..., None, :])

    @cached_property
    def _alignment(self) -> Alignment:
        return align(self._unit_loadings)

    @cached_property
    def _aligned(self) -> np.ndarray:
        return self._alignment.apply(self._unit_loadings)

    @cached_property
    def _median_loadings(self) -> np.ndarray:
        selected = (self._aligned != 0).mean(0) >= 0.5
        medians = np.zeros(selected.shape)
        medians[selected] = quantiles_given_link(self._aligned[:, selected], [0.5])[0]
        return medians

    @cached_property
    def _fitted_factors(self) -> pd.DataFrame:
        return self._scores(self._table)

    @property
    def _labels(self) -> list[str]:
        return [f"factor_{number + 1}" for number in range(self._aligned.shape[-1])]

    def _by_chain(self, pooled: np.ndarray) -> np.ndarray:
        return pooled.reshape(*self._draws["intercept"].shape[:2], *pooled.shape[1:])

    def _matrix(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self._table.names.rename("variable"), self._labels)

    def _scores(self, table: Table) -> pd.DataFrame:
        factor, sign, spread = (
            self._pooled(values, PREDICTIVE_DRAWS)
            for values in (
                self._by_chain(self._alignment.factor),
                self._by_chain(self._alignment.sign),
                self._draws["factor_spread"],
            )
        )
        batches = [
            Alignment(factor, sign).apply(batch / spread[:, None]).mean(0)
            for batch in self._estimates(table, "factors", PREDICTIVE_DRAWS)
        ]
        return pd.DataFrame(np.concatenate(batches), table.frame.index, self._labels)

    def _source_shapes(self) -> Any:
        return self._by_chain(self._alignment.reorder(self._pooled(self._draws["source_shape"])))

    def _posterior(self) -> tuple[Group, dict[str, list[Any]]]:
        loadings = self._by_chain(self._aligned)
        posterior = {
            "loadings": (loadings * self._table.scale[:, None], ["column", "factor"]),
            "included": ((loadings != 0).astype(np.int8), ["column", "factor"]),
        }
        return posterior, {"factor": self._labels}
