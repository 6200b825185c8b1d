"""Posteriors whose graphs are drawn from a score table, which makes them approximations.

The coarsened one (Miller and Dunson, 2019) is for a table that no model of ours fits. It supposes
that the rows come from near the model, not from it. That raises the likelihood to a power below
one, as if there were fewer rows: the fewer, the more dependence the residuals show. Each edge has a
fixed prior probability, which no number of false edges can raise.
"""

import math
from dataclasses import replace

import numpy as np

from slimjax._core.sites import Draws
from slimjax._dag.fitting.widening import Widening
from slimjax._dag.grading import Ends, Grades, grade_numbers, reorient
from slimjax._dag.results.account import Account
from slimjax._dag.results.fit import DagFit
from slimjax._dag.results.orders import most_visited
from slimjax._dag.results.residual_checks import ResidualChecks
from slimjax._dag.results.warnings import disputed_edges
from slimjax._dag.results.wide import result_class
from slimjax._dag.scores.cells import FEW_VALUES
from slimjax._dag.scores.draws import draw_parameters
from slimjax._dag.scores.orders import OrderChains, is_complete, random_orders
from slimjax._dag.scores.search import Space
from slimjax._dag.scores.table import ScoreTable
from slimjax._data.table import Table
from slimjax._fitting.schedule import Schedule
from slimjax._results.diagnostics import MAX_RHAT, MIN_ESS, diagnose

TOLERANCE = 8.0
"""The nats of misfit in each variable that the effective rows may hold between them."""
_LEAST_ROWS = 50
# Sweeps times squared variables: some tens of seconds for each chain.
_MOST_WORK, _MOST_SWEEPS = 2e8, 30_000
_FEWER_EDGES = 0.5
_BRIEF = Schedule(num_warmup=150, num_samples=100, thinning=1)
_BENEATH = (
    "The ratings need fewer links if the scores beneath them act on other columns, and not the "
    "recorded levels. So the graph is that of those scores, and the weights are of the levels."
)


def effective_rows(num_rows: int, checks: ResidualChecks, tolerance: float = TOLERANCE) -> int:
    """The rows whose evidence a coarsened fit claims: 1 / (1 / rows + misfit / `tolerance`)."""
    rows = 1 / (1 / num_rows + max(checks.misfit, 0) / tolerance)
    return round(min(max(rows, _LEAST_ROWS), num_rows, max(checks.effective_rows, 10)))


def tabulated_fit(
    widening: Widening, misfit: ResidualChecks | None = None, graded: bool = False
) -> DagFit:
    """Draw graphs, grade their directions if asked to, and then draw each graph's parameters.

    With the checks of a `misfit`, the posterior is coarsened. A rating may be a coarse measure of
    what truly acts, which leaves false links past it. So if its scores give a sparser graph than
    its levels, the graphs are theirs.
    """
    space, settings, checks = widening.space, widening.settings, misfit or widening.checks
    generator, num_rows = settings.generator(22), space.cells.x.shape[1]
    rows, found = (
        (effective_rows(num_rows, misfit), widening.pilot) if misfit else (0, widening.full)
    )
    if not misfit:
        # Where the model fits, misfit cannot buy edges, so their density may be learned.
        num_edges, num_pairs = found.edges.sum(), math.comb(len(found.edges), 2)
        odds = min(1, (num_edges + 1) / (num_pairs - num_edges + 2))
        space = replace(space, log_odds=math.log(odds))
    table, plan, scorer = widening.model(found, rows / num_rows or 1.0)
    scores, notes = space.table(scorer), []
    if (is_rating := np.array(table.kinds.names) == "ordinal").any():
        beneath = space.beneath(is_rating, generator)
        rival = beneath.table(beneath.scorer(found.bends, scorer.scoring))
        sizes = [_mean_size(own, space, generator) for own in (scores, rival)]
        if sizes[1] < sizes[0] - _FEWER_EDGES:
            scores, notes = rival, [_BENEATH]
    orders, sampled = sample_graphs(scores, space, plan.schedule, settings.num_chains, generator)
    shape = orders.shape[:2]
    orders, edges = np.concatenate(orders), np.concatenate(sampled)
    if graded := graded and not is_complete(space.before):
        orders, edges = grade(edges, scores, space, ends_of(table, checks), Grades(), generator)
    draws: Draws = draw_parameters(scorer, edges, generator)
    draws |= widening.column_sites(found, table, plan, len(edges))
    draws = {name: values.reshape(*shape, *values.shape[1:]) for name, values in draws.items()}
    warnings = [*checks.warnings, *([_warning(rows, len(table.frame), graded)] if misfit else [])]
    warnings += notes + disputed_edges(sampled.mean(1), table.names)
    account = Account(plan.directed, plan.transforms.choices.tolist(), rows or None, sampled)
    return result_class(draws)(
        table, draws, settings.family, most_visited(orders), warnings, account=account
    )


def ends_of(table: Table, checks: ResidualChecks) -> Ends:
    is_discrete = table.known.nunique().to_numpy() < FEW_VALUES
    is_discrete |= table.kinds.is_discrete
    return Ends(table.ever_set, np.array(checks.passed), is_discrete)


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
    directed, chances = ~space.possible.T, np.array(grades)
    turned = np.stack(
        [
            reorient(own, chances[grade_numbers(own, ends)], directed, space.before, generator)
            for own in edges
        ]
    )
    orders = random_orders(turned | space.before, turned.shape[:1], generator)
    moved = (turned != edges).any(1)
    wanted = scores.edges(scores.draw(scores.allowed(orders), generator))
    return orders, turned | (wanted & (moved[:, None] | moved[..., None]))


def sample_graphs(
    scores: ScoreTable,
    space: Space,
    schedule: Schedule,
    num_chains: int,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Chains x draws of orders and of edges. The run doubles until the chains agree."""
    count, size = schedule.num_samples, len(space.before)
    if is_complete(space.before):
        orders = np.tile(np.argsort(space.before.sum(0)), (num_chains, count, 1))
        return orders, scores.edges(scores.draw(scores.allowed(orders), generator))
    chains = OrderChains(scores, space.before, num_chains, generator)
    chains.anneal(schedule.num_warmup)
    length = 2 * count
    longest = min(_MOST_SWEEPS, _MOST_WORK / size**2) if schedule.max_sweeps else 0
    while True:
        orders = chains.sample(length)[0][:, : length : length // count]
        edges = scores.edges(scores.draw(scores.allowed(orders), generator))
        checks = diagnose({"{} {}": (edges, [range(size)] * 2)})
        if (checks.max_rhat <= MAX_RHAT and checks.min_ess >= MIN_ESS) or 2 * length > longest:
            return orders, edges
        length *= 2


def _mean_size(scores: ScoreTable, space: Space, generator: np.random.Generator) -> float:
    """The posterior mean of the number of edges."""
    return float(sample_graphs(scores, space, _BRIEF, 2, generator)[1].sum((2, 3)).mean())


def _warning(rows: int, num_rows: int, graded: bool) -> str:
    return (
        f"The data do not fit the model, so the result is coarsened: its {num_rows} rows count as "
        f"{rows}."
        + " Each direction is only as sure as its kind of evidence has proved on real tables."
        * graded
        + " bagging=False gives the plain posterior."
    )
