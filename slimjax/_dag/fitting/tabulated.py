"""Posteriors whose graphs are drawn from a score table, which makes them approximations.

The coarsened one (Miller and Dunson, 2019) is for a table that no model of ours fits. It supposes
that the rows come from near the model, not from it. That raises the likelihood to a power below
one, as if there were fewer rows: the fewer, the more dependence the residuals show. Each edge has a
fixed prior probability, which no number of false edges can raise.
"""

from dataclasses import replace

import numpy as np

from slimjax._core.prior import Prior
from slimjax._dag.fitting.drift import chance_pairs
from slimjax._dag.fitting.widening import Widening
from slimjax._dag.grading import Ends, Grades, grade_numbers, reorient
from slimjax._dag.results.account import Account
from slimjax._dag.results.fit import DagFit
from slimjax._dag.results.orders import most_visited
from slimjax._dag.results.residual_checks import ResidualChecks
from slimjax._dag.results.warnings import disputed_edges
from slimjax._dag.results.wide import result_class
from slimjax._dag.scores.cells import FEW_VALUES
from slimjax._dag.scores.edge_prior import learned_log_odds
from slimjax._dag.scores.orders import OrderChains, is_complete, random_orders
from slimjax._dag.scores.search import Found, Space
from slimjax._dag.scores.table import ScoreTable
from slimjax._data.checks.clamps import clamp_warnings
from slimjax._data.table import Table
from slimjax._fitting.schedule import Schedule
from slimjax._results.dependence import TOLERANCE, coarsened_rows
from slimjax._results.diagnostics import MAX_RHAT, MIN_ESS, diagnose
from slimjax._results.text import some
from slimjax._storage.checkpoint import Checkpoint

# Sweeps times squared variables: some tens of seconds for each chain.
_MOST_WORK, _MOST_SWEEPS = 2e8, 30_000
# Its source, its target and another parent.
_CELLS_AN_EDGE = 3
_MANY_GAPS = 0.05
_FEWER_EDGES = 0.5
_BRIEF = Schedule(num_warmup=150, num_samples=100, thinning=1)
_GRADED = " Each direction is only as sure as its kind of evidence has proved on real tables."
_EXACT = " bagging=False runs the exact sampler on the whole table, which takes far longer."
_BY_CHANCE = (
    "Columns that drift go together by chance. These pairs show no link once their past is allowed "
    "for, so they are given none: {}. Delayed effects need lags=."
)
_BENEATH = (
    "The ratings need fewer links if the scores beneath them act on other columns, and not the "
    "recorded levels. So the graph is that of those scores, and the weights are of the levels."
)


def effective_rows(num_rows: int, checks: ResidualChecks, tolerance: float = TOLERANCE) -> int:
    """The `coarsened_rows`, but no more than autocorrelation leaves."""
    return min(coarsened_rows(num_rows, checks.misfit, tolerance), max(checks.effective_rows, 10))


def coarsened_fit(widening: Widening, checks: ResidualChecks, may_grade: bool) -> DagFit:
    """For a table on which the `checks` found misfit."""
    num_rows = widening.space.cells.x.shape[1]
    rows = effective_rows(num_rows, checks)
    graded = may_grade and not is_complete(widening.space.before)
    warning = (
        f"The data do not fit the model, so the result is coarsened: its "
        f"{widening.table.modelled_cells.any(1).sum()} rows count as {rows}.{_GRADED * graded} "
        "bagging=False gives the plain posterior."
    )
    warnings = [*checks.warnings, warning]
    barred = chance_pairs(widening) if checks.autocorrelated else np.False_
    if barred.any():
        space = replace(widening.space, possible=widening.space.possible & ~barred)
        widening, names = replace(widening, space=space), widening.table.names
        pairs = [f"{names[a]} - {names[b]}" for a, b in np.argwhere(np.triu(barred))]
        warnings.append(_BY_CHANCE.format(some(pairs)))
    checks = replace(checks, warnings=tuple(warnings))
    return _drawn_fit(widening, widening.pilot, rows / num_rows, checks, graded, rows, barred)


def tabulated_fit(widening: Widening, may_grade: bool) -> DagFit:
    """For a table that the model fits. Misfit then cannot buy edges, so their density is learned.

    The scores take a filled cell for seen, and can read a direction from how it was filled. So
    only the rows that have an edge's cells count, and with many gaps the directions are graded.
    """
    table, space, edges = widening.table, widening.space, widening.full.edges
    learns = widening.settings.prior.edge_density == Prior.edge_density
    space = replace(space, log_odds=learned_log_odds(edges, space.log_odds, learns))
    widening = replace(widening, space=space)
    gaps, warnings = float(table.known.isna().to_numpy().mean()), [*widening.checks.warnings]
    graded = may_grade and gaps > _MANY_GAPS and not is_complete(space.before)
    if (num_rows := space.cells.x.shape[1]) < (total := table.modelled_cells.any(1).sum()):
        warnings.append(f"The scores take a random {num_rows} of the {total} rows.{_EXACT}")
    if gaps > _MANY_GAPS:
        filled = f"{gaps:.0%} of the cells are missing, and the scores fill each only once."
        warnings.append(filled + _GRADED * graded + _EXACT)
    checks = replace(widening.checks, warnings=tuple(warnings))
    return _drawn_fit(widening, widening.full, (1 - gaps) ** _CELLS_AN_EDGE, checks, graded)


def _drawn_fit(
    widening: Widening,
    found: Found,
    power: float,
    checks: ResidualChecks,
    graded: bool,
    rows: int | None = None,
    barred: np.ndarray | np.bool = np.False_,
) -> DagFit:
    """Draw graphs, grade their directions if asked to, and then draw each graph's parameters.

    A rating may be a coarse measure of what truly acts, which leaves false links past it. So if its
    scores give a sparser graph than its levels, the graphs are theirs.
    """
    space, settings, warnings = widening.space, widening.settings, [*checks.warnings]
    generator, model = settings.generator(22), widening.model(found, power)
    table, plan, scorer = model
    scores = space.table(scorer)
    if (is_rating := np.array(table.kinds.names) == "ordinal").any():
        beneath = space.beneath(is_rating, generator)
        rival = beneath.table(beneath.scorer(found.bends, scorer.scoring))
        sizes = [_mean_size(own, space, generator) for own in (scores, rival)]
        if sizes[1] < sizes[0] - _FEWER_EDGES:
            scores, warnings = rival, [*warnings, _BENEATH]
    orders, sampled = sample_graphs(
        scores, space, plan.schedule, settings.num_chains, generator, settings.open_checkpoint
    )
    shape = orders.shape[:2]
    orders, edges = np.concatenate(orders), np.concatenate(sampled)
    if graded:
        ends = ends_of(table, checks)._replace(barred=barred)
        orders, edges = grade(edges, scores, space, ends, Grades(), generator)
    draws = widening.draws(found, model, edges, generator)
    draws = {name: values.reshape(*shape, *values.shape[1:]) for name, values in draws.items()}
    instant = sampled[:, :, : len(table.names)]
    warnings += disputed_edges(instant.mean(1), table.names)
    warnings += clamp_warnings(table, instant.mean((0, 1)))
    account = Account(plan.directed, plan.transforms.choices.tolist(), rows, instant)
    return result_class(draws)(
        table, draws, settings.family, most_visited(orders), warnings, account=account
    )


def ends_of(table: Table, checks: ResidualChecks) -> Ends:
    is_discrete = table.known.nunique().to_numpy() < FEW_VALUES
    is_discrete |= table.kinds.is_discrete
    was_aimed = table.groups.aimed.any(0) if table.groups else False
    return Ends(table.ever_set, np.array(checks.passed), is_discrete, was_aimed)


def grade(
    edges: np.ndarray,
    scores: ScoreTable,
    space: Space,
    ends: Ends,
    grades: Grades,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """An order and a graph with graded directions, for each of draws x source x target `edges`.

    A reversal can leave a dependence unexplained. So the ends of reversed edges also get the links
    that the table draws for them in the new order.
    """
    size = len(space.before)
    directed, chances, instant = ~space.possible[:size].T, np.array(grades), edges[:, :size]
    turned = np.stack(
        [
            reorient(own, chances[grade_numbers(own, ends)], directed, space.before, generator)
            for own in instant
        ]
    )
    orders = random_orders(turned | space.before, turned.shape[:1], generator)
    moved = (turned != instant).any(1)
    wanted = scores.edges(scores.draw(scores.allowed(orders), generator))
    turned |= wanted[:, :size] & (moved[:, None] | moved[..., None])
    return orders, np.hstack([turned, np.where(moved[:, None], wanted, edges)[:, size:]])


def sample_graphs(
    scores: ScoreTable,
    space: Space,
    schedule: Schedule,
    num_chains: int,
    generator: np.random.Generator,
    checkpoint: Checkpoint | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Chains x draws of orders and of edges. The run doubles until the chains agree."""
    count, size = schedule.num_samples, len(space.before)
    if is_complete(space.before):
        orders = np.tile(np.argsort(space.before.sum(0)), (num_chains, count, 1))
        return orders, scores.edges(scores.draw(scores.allowed(orders), generator))
    chains = OrderChains(
        scores, space.before, num_chains, schedule.num_warmup, generator, checkpoint
    )
    length = 2 * count
    longest = min(_MOST_SWEEPS, _MOST_WORK / size**2) if schedule.max_sweeps else 0
    while True:
        orders = chains.sample(count, length // count)[0]
        edges = scores.edges(scores.draw(scores.allowed(orders), generator))
        checks = diagnose({"{} {}": (edges, [*map(range, edges.shape[2:])])})
        if (checks.max_rhat <= MAX_RHAT and checks.min_ess >= MIN_ESS) or 2 * length > longest:
            return orders, edges
        length *= 2


def _mean_size(scores: ScoreTable, space: Space, generator: np.random.Generator) -> float:
    """The posterior mean of the number of edges."""
    return float(sample_graphs(scores, space, _BRIEF, 2, generator)[1].sum((2, 3)).mean())
