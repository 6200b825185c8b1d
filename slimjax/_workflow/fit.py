"""`fit`: both models and their comparison."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import pandas as pd

from slimjax._core.prior import Prior
from slimjax._dag.fitting.dag_table import dag_table
from slimjax._dag.fitting.knowledge import Edges, Tiers, reusable
from slimjax._dag.fitting.plan import DagPlan, plan_dag
from slimjax._dag.fitting.route import sample_dag
from slimjax._dag.fitting.transforms import TransformOption
from slimjax._data.checks.finding import Finding
from slimjax._data.declared import KindsOption, LimitsOption
from slimjax._data.groups import TargetsOption
from slimjax._data.masks import mask_names
from slimjax._data.table import Table
from slimjax._factor.fit import FactorPlan, plan_factors, sample_factors, with_factor_findings
from slimjax._fitting.holdout import observational, split_rows, without_cells
from slimjax._fitting.settings import Settings
from slimjax._input.missing import MissingOption
from slimjax._results.comparison import compare
from slimjax._results.fit import HeldOut
from slimjax._results.provenance import Provenance
from slimjax._storage.atomic import FilePath
from slimjax._workflow.analysis import Analysis


def fit(
    data: Any,
    *,
    test_fraction: float = 0.2,
    order_search: str = "joint",
    order: Sequence[Hashable] | None = None,
    num_factors: int | None = None,
    sources: str = "auto",
    time: Any = None,
    mask: Any = None,
    correlated: bool = False,
    num_latent: int = 0,
    nonlinear: bool | None = None,
    transform: TransformOption = None,
    kinds: KindsOption = None,
    limits: LimitsOption = None,
    required: Edges = (),
    forbidden: Edges = (),
    tiers: Tiers = (),
    interventions: Any = None,
    groups: Any = None,
    targets: TargetsOption = None,
    lags: int | None = None,
    subject: Any = None,
    missing: MissingOption = None,
    screen: bool = True,
    bagging: bool | None = None,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    seed: int = 0,
    prior: Prior | None = None,
    progress_bar: bool | None = None,
    checkpoint: FilePath | None = None,
) -> Analysis:
    """Fit a DAG and a factor model, and find which explains the table better.

    Both are fitted with a random `test_fraction` of the rows held out and compared on those.
    Then both are fitted again, to every row. The other options are those of `fit_dag` and
    `fit_factors`. The two that are compared see the same rows, so the DAG is not bagged or graded
    for that. Rows with `interventions`, of which a factor model has no notion, are left out of it.
    With `time`, single cells are held out instead of rows; the DAG takes no notice of the times.
    """
    order, required, forbidden, tiers = map(reusable, (order, required, forbidden, tiers))
    arguments = dict(locals())
    settings = Settings(
        sources, num_chains, num_warmup, num_samples, seed, prior, progress_bar, checkpoint
    )
    table = dag_table(arguments, mask_names(mask), time_needs_lags=False)
    dag_plan = plan_dag(
        table,
        settings,
        order_search,
        order,
        required,
        forbidden,
        tiers,
        bagging,
        num_latent,
        nonlinear,
        transform,
    )
    factor_plan = plan_factors(table, num_factors, settings, mask, correlated)
    for_factors = _noting_interventions(with_factor_findings(table, correlated))
    with settings.resumable():
        comparison, misfit = compare_on_held_out_data(
            table, test_fraction, dag_plan, factor_plan, settings
        )
        dag = sample_dag(table, dag_plan, settings, expects_misfit=misfit)
        model = sample_factors(for_factors, factor_plan, settings)
    dag._provenance = model._provenance = Provenance.of(fit, arguments)
    return Analysis(dag, model, comparison)


def _noting_interventions(table: Table) -> Table:
    """Add the finding that the last factor model takes rows with interventions for any others."""
    if table.intervened is None:
        return table
    message = (
        f"A factor model has no notion of interventions, so it treats the "
        f"{table.set_cells.any(1).sum()} rows that have them like the others. The comparison "
        "leaves those rows out. For factors without them, give fit_factors the other rows."
    )
    return replace(table, findings=(*table.findings, Finding("interventions", message)))


def compare_on_held_out_data(
    table: Table,
    test_fraction: float,
    dag_plan: DagPlan,
    factor_plan: FactorPlan,
    settings: Settings,
) -> tuple[pd.DataFrame, bool]:
    """The comparison, and whether the DAG had to be coarsened on the training rows."""
    if not (isinstance(test_fraction, Real) and 0 < float(test_fraction) < 1):
        raise ValueError(f"test_fraction is {test_fraction!r}; give a share between 0 and 1.")
    held_out: HeldOut = "rows" if table.time is None else "cells"
    if held_out == "rows":
        training, test = split_rows(table, test_fraction, settings.seed)
        training = training.rows(observational(training))
    else:
        test = table.rows(observational(table))
        training = without_cells(test, test_fraction, settings.seed)
    dag = sample_dag(training, dag_plan, settings, f"DAG, {held_out} held out", may_adjust=False)
    factors = sample_factors(training, factor_plan, settings, f"Factor model, {held_out} held out")
    new_data = test.labelled(test.known.to_numpy(), test.frame.index)
    return compare({"dag": dag, "factors": factors}, new_data, held_out=held_out), dag.coarsened
