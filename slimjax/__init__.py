"""Bayesian sparse DAGs and factor models for NumPyro, after Henao and Winther's SLIM."""

from slimjax import datasets, models
from slimjax._fitting.dag import fit_dag
from slimjax._fitting.factors import fit_factors
from slimjax._fitting.workflow import fit
from slimjax._input.messages import DataError, DataWarning
from slimjax._kernel.gibbs import SlimGibbs
from slimjax._reading.files import read_table
from slimjax._report.page import write_report
from slimjax._results.analysis import Analysis
from slimjax._results.comparison import compare
from slimjax._results.dag import DagFit
from slimjax._results.diagnostics import Diagnostics
from slimjax._results.factors import FactorFit
from slimjax._results.loading import load
from slimjax.models._prior import Prior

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
