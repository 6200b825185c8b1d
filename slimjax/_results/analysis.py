"""The result of `fit`."""

from dataclasses import dataclass

import pandas as pd

from slimjax._results.dag import DagFit
from slimjax._results.factors import FactorFit
from slimjax._results.fit import Summarised
from slimjax._results.text import render
from slimjax._storage import netcdf
from slimjax._storage.atomic import FilePath

_DESCRIPTIONS = {"dag": "DAG", "factors": "factor model"}


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Summarised):
    """Both models, fitted to every row, and their comparison on data held out from earlier fits."""

    dag: DagFit
    factor_model: FactorFit
    comparison: pd.DataFrame

    def summary(self) -> str:
        """What was found, in a few lines."""
        parts = [self.dag.summary(), self.factor_model.summary(), verdict(self.comparison)]
        return "\n\n".join(parts)

    def save(self, path: FilePath) -> None:
        """As a fit's `save`. To ArviZ, `posterior` is the DAG's, beside `factors_posterior`."""
        record = {
            "kind": "analysis",
            "dag": self.dag._record(),
            "factor_model": self.factor_model._record(),
            "comparison": self.comparison,
        }
        groups = self.dag._datasets(log_likelihood=False)
        for name, group in self.factor_model._datasets(log_likelihood=False).items():
            groups[f"factors_{name}"] = group
        netcdf.write(path, record, groups)


def verdict(comparison: pd.DataFrame) -> str:
    """The comparison of the two kinds of model: a sentence, then the table."""
    best, other = (_DESCRIPTIONS[name] for name in comparison.index)
    gap, between_rows = -comparison["difference"].iloc[1], comparison["standard_error"].iloc[1]
    error = (between_rows**2 + (comparison["monte_carlo_error"] ** 2).sum()) ** 0.5
    held_out = comparison.attrs.get("held_out", "rows")
    if gap > 2 * error:
        sentence = f"The {best} predicts held-out {held_out} better than the {other}."
    else:
        sentence = (
            f"The {best} predicts held-out {held_out} best, but the {other} is within two errors."
        )
    return f"{sentence}\n{render(comparison.rename_axis(None))}"
