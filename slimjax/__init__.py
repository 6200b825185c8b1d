"""Bayesian sparse DAGs and factor models for NumPyro, after Henao and Winther's SLIM."""

from slimjax import datasets, models
from slimjax._core.prior import Prior
from slimjax._dag.fitting.fit import fit_dag
from slimjax._dag.results.fit import DagFit
from slimjax._factor.fit import fit_factors
from slimjax._factor.results.fit import FactorFit
from slimjax._gibbs.kernel import SlimGibbs
from slimjax._input.messages import DataError, DataWarning
from slimjax._reading.files import read_table
from slimjax._report.page import write_report
from slimjax._results.comparison import compare
from slimjax._results.diagnostics import Diagnostics
from slimjax._workflow.analysis import Analysis
from slimjax._workflow.fit import fit
from slimjax._workflow.loading import load

__version__ = "0.1.0"

__all__ = [
    "Analysis",
    "DagFit",
    "DataError",
    "DataWarning",
    "Diagnostics",
    "FactorFit",
    "Prior",
    "SlimGibbs",
    "compare",
    "datasets",
    "fit",
    "fit_dag",
    "fit_factors",
    "load",
    "models",
    "read_table",
    "write_report",
]
