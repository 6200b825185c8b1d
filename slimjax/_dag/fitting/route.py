"""Which model a fit uses, and what it does if none fits.

1. Warm up the model that the options name, by default the linear one. If it fits, finish it.
2. Otherwise search for the curves, scales and transforms that the table calls for. If that model
   fits, run the exact kernel on it.
3. Otherwise coarsen its posterior, and grade the directions.

A table with discrete columns begins at the second step. If its model fits, its graphs still come
from the score table, whose chains cross between them far more quickly.
"""

from functools import cache

from slimjax._dag.fitting.exact import exact_fit
from slimjax._dag.fitting.plan import DagPlan
from slimjax._dag.fitting.tabulated import coarsened_fit, tabulated_fit
from slimjax._dag.fitting.widening import Widening
from slimjax._dag.results.fit import DagFit
from slimjax._dag.results.residual_checks import ResidualChecks
from slimjax._dag.scores.cells import is_tied
from slimjax._data.table import Table
from slimjax._fitting.settings import Settings
from slimjax._running.blas import serial_blas

# In standard errors. A wide model can absorb much misfit, so less of it must be left.
_LIMIT_AS_NAMED, _LIMIT_IF_WIDER = 4.0, 2.5


def sample_dag(
    table: Table,
    plan: DagPlan,
    settings: Settings,
    label: str = "DAG",
    expects_misfit: bool = False,
    may_adjust: bool = True,
) -> DagFit:
    """Fit the DAG. If it `expects_misfit`, it begins with the search, which needs no compilation.

    Unless it `may_adjust`, it neither bags nor grades.
    """
    if not plan.has_scores or (plan.bagging is False and not plan.latitude.any):
        centred = plan.transforms.centring(table)
        fit = exact_fit(centred, plan, settings, label, may_bag=may_adjust).fit
        assert fit is not None
        return fit
    # The search makes many small products, on which BLAS's threads only wait for each other.
    with serial_blas:
        return _widest_needed(table, plan, settings, label, expects_misfit, may_adjust)


def _widest_needed(
    table: Table,
    plan: DagPlan,
    settings: Settings,
    label: str,
    expects_misfit: bool,
    may_adjust: bool,
) -> DagFit:
    is_plain = plan.bagging is False
    named = plan.transforms.centring(table), plan, settings, label
    widening = cache(lambda: Widening.of(table, plan, settings, label))
    model = cache(lambda: widening().model(widening().full, 1.0))

    def holds() -> bool:
        limit = _LIMIT_IF_WIDER if model()[1].is_wider_than(plan) else _LIMIT_AS_NAMED
        return is_plain or widening().checks.holds(limit)

    def needs_no_more() -> bool:
        return holds() and not model()[1].is_wider_than(plan)

    def suffices(checks: ResidualChecks) -> bool:
        if checks.found:
            return is_plain and needs_no_more()
        if not checks.is_suspect or needs_no_more():
            return True
        # The scores miss edges of a dense graph, and what that leaves is no misfit of the model.
        return checks.holds(_LIMIT_AS_NAMED) and checks.misfit < widening().checks.misfit

    if table.kinds.is_discrete.any():
        if not is_plain and holds():
            return tabulated_fit(widening().lengthened(), may_adjust)
    else:
        is_rounded = is_tied(table.standardised.T) & ~table.kinds.has_limit
        searches_first = expects_misfit or is_rounded.any()
        if (not searches_first or needs_no_more()) and (fit := exact_fit(*named, suffices).fit):
            return fit
    checks = widening().checks
    if holds():
        wide_table, wide_plan, scorer = model()
        starts = widening().starts(wide_table, wide_plan, scorer)
        fit, checks = exact_fit(
            wide_table, wide_plan, settings, label, lambda own: is_plain or not own.found, starts
        )
        if fit is not None:
            return fit
    return coarsened_fit(widening(), checks, may_adjust)
