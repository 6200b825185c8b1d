"""`fit_dag`."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from slimjax._core.prior import Prior
from slimjax._core.sites import Draws
from slimjax._dag.fitting import exhaustive_search, factor_search
from slimjax._dag.fitting.bagging import bag
from slimjax._dag.fitting.knowledge import Edges, Tiers, named_columns, reusable
from slimjax._dag.fitting.pilot_runs import best_of_pilot_runs
from slimjax._dag.fitting.plan import DagPlan, plan_dag
from slimjax._dag.fitting.restarts import ChainRestarts
from slimjax._dag.results.curved import CurvedDagFit
from slimjax._dag.results.effects import edges_of
from slimjax._dag.results.fit import DagFit
from slimjax._dag.results.orders import most_visited
from slimjax._dag.results.residual_checks import ResidualChecks, check_residuals
from slimjax._dag.results.warnings import disputed_edges, undirected_edges
from slimjax._data.table import Table, prepare_table
from slimjax._fitting.limits import MAX_DAG_VARIABLES
from slimjax._fitting.runner import Run
from slimjax._fitting.settings import Settings
from slimjax._input.missing import MissingOption
from slimjax._results.provenance import Provenance
from slimjax._storage.atomic import FilePath

_SEARCHES = {"factor": factor_search.rank_orders, "exhaustive": exhaustive_search.rank_orders}
_ONE_ORDER = (
    "Probabilities are conditional on one selected order, so they leave out doubt about "
    "directions. See orders() for its rivals, or use the joint search."
)


def fit_dag(
    data: Any,
    *,
    order_search: str = "joint",
    order: Sequence[Hashable] | None = None,
    sources: str = "auto",
    num_latent: int = 0,
    nonlinear: bool = False,
    required: Edges = (),
    forbidden: Edges = (),
    tiers: Tiers = (),
    interventions: Any = None,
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
) -> DagFit:
    """Fit a sparse DAG: which variables drive which, and how surely.

    Parameters
    ----------
    data
        A pandas or Polars frame, a 2-D array or a path. NaN is a missing cell.
    order_search
        `"joint"` samples orders with everything else. `"factor"` is the paper's method: it finds
        candidate orders beside a factor model, fits a DAG to the top ten and keeps the best.
        `"exhaustive"` is its method for non-linear DAGs of up to five variables: it fits every
        order, and keeps the one that best predicts a held-out fifth of the rows.
    order
        Every column's name, causes first. It replaces the search.
    sources
        The distribution of each variable's noise: `"auto"` learns its shape; or `"laplace"`,
        `"student_t"` or `"cauchy"`.
    num_latent
        An upper bound on the number of hidden causes; see `latent_edges()`. Their shapes are
        learned too, but beside `sources="laplace"` they are Cauchy, as in the paper.
    nonlinear
        Let each link be a smooth function of its source; see `edge_function()`. The effects of
        several parents still add up.
    required, forbidden
        (source, target) pairs of names: edges that every draw has, and that none has.
    tiers
        Lists of names, earliest first. No edge runs to an earlier tier. It may also be a dict from
        names to tier numbers or from labels to lists of names, or a number for each column.
    interventions
        A frame like `data`, true where a value was set from outside. Such a cell says nothing of
        its own causes, but still acts on its effects.
    missing
        More markers of a missing cell, as in `[-999, "*"]`, or by column, as in `{"glucose": 0}`.
        They hold for new rows too.
    screen
        Leave out identifiers and dates that are held as numbers, and take wild cells and likely
        missing codes for missing. With False they are used as given. Either way they are named.
    bagging
        Average over resamples of the rows, which guards against false confidence when the data
        break the model. By default it is done if the residuals show that they do, unless one
        of the paper's searches was asked for.
    num_chains, num_warmup, num_samples
        The chains, the sweeps that each discards, and the draws that each keeps. By default the
        run goes on until it has converged, up to a cap. Giving `num_samples` fixes its length.
    seed
        The same seed gives the same result.
    prior
        The hyperparameters; by default `Prior()`.
    progress_bar
        By default, shown in a terminal or notebook.
    checkpoint
        A folder in which to keep the progress. After Ctrl-C or a crash, the same call goes on from
        there and gives the same draws. The files are removed when the fit ends.

    Raises
    ------
    DataError
        If the data cannot be fitted. It is raised before any sampling.
    """
    order, required, forbidden, tiers = map(reusable, (order, required, forbidden, tiers))
    arguments = dict(locals())
    settings = Settings(
        sources, num_chains, num_warmup, num_samples, seed, prior, progress_bar, checkpoint
    )
    named = named_columns(order, required, forbidden, tiers)
    table = prepare_table(data, interventions, None, missing, named, screen, MAX_DAG_VARIABLES)
    plan = plan_dag(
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
    )
    with settings.resumable():
        dag, _ = sample_dag(table, plan, settings)
    dag._provenance = Provenance.of(fit_dag, arguments)
    return dag


@dataclass(frozen=True)
class Checks:
    """What a short plain run showed of the residuals, and how likely each noise is to be normal."""

    residuals: ResidualChecks
    gaussian: np.ndarray


def sample_dag(
    table: Table,
    plan: DagPlan,
    settings: Settings,
    label: str = "DAG",
    earlier: Checks | None = None,
    may_bag: bool = True,
) -> tuple[DagFit, Checks]:
    """The plain posterior, or the bagged one if the plan or the residuals call for it.

    If `earlier` checks, of most of the same rows, already failed, the plain run is skipped. Unless
    it `may_bag`, a run that would have been bagged stays plain, and is not lengthened.
    """
    candidates, warnings = None, []
    if plan.order_search in _SEARCHES:
        candidates = _SEARCHES[plan.order_search](table, plan, settings, label)
        plan = replace(plan, order=np.array(candidates["order"][0]), bagging=bool(plan.bagging))
        warnings.append(_ONE_ORDER)
    elif plan.order is not None:
        candidates = most_visited(plan.order[None])
    sampler, arguments = plan.sampler(table, settings), plan.arguments(table, settings)
    restarts = ChainRestarts(len(table.frame), settings.num_chains)

    def result(draws: Draws, run_length: int | None = None, independent: bool = True) -> DagFit:
        kind = CurvedDagFit if plan.nonlinear else DagFit
        orders = most_visited(np.concatenate(draws["order"])) if candidates is None else candidates
        kept = {name: draws[name] for name in plan.fields}
        return kind(table, kept, settings.family, orders, warnings, run_length, independent)

    def calls_for_bagging(checks: Checks) -> bool:
        return checks.residuals.found if plan.bagging is None else plan.bagging

    draws: Draws | None = None
    one_lineage: list[str] = []
    if may_bag and earlier and earlier.residuals.found and calls_for_bagging(earlier):
        checks = earlier
    else:
        if plan.num_latent:
            chains, one_lineage = best_of_pilot_runs(sampler, arguments, table, settings, label)
        else:
            chains = settings.chains(3, sampler, arguments)
        with Run(chains, plan.schedule, label, settings.progress_bar) as run:
            run.warm_up(restarts if plan.order is None and not plan.num_latent else None)
            checks = _check(table, run.recent)
            if not calls_for_bagging(checks):
                draws = run.finish(lambda draws: result(draws).diagnostics())
            elif not may_bag:
                draws = run.finish()
    warnings += checks.residuals.warnings
    if draws is None:
        bagged = bag(sampler, plan.schedule, arguments, checks.residuals, settings, label)
        draws, run_length = bagged.draws, bagged.run_length
        gaussian, one_lineage = checks.gaussian, []
        warnings.append(bagged.warning)
    else:
        run_length, gaussian = None, _gaussian(draws)
        one_lineage += restarts.warnings()
        warnings += one_lineage + disputed_edges(edges_of(draws).mean(1), table.names)
    if settings.sources == "auto":
        warnings += undirected_edges(edges_of(draws).mean((0, 1)), gaussian, table.names)
    return result(draws, run_length, independent=not one_lineage), checks


def _check(table: Table, recent: Draws) -> Checks:
    # The chunk may begin within warm-up, so only its later half is checked.
    later = {name: np.concatenate(np.split(values, 2, 1)[1]) for name, values in recent.items()}
    return Checks(check_residuals(table, later), _gaussian(recent))


def _gaussian(draws: Draws) -> np.ndarray:
    return (draws["source_shape"] == 0).mean((0, 1))
