"""Choose the model that a table calls for: its curves, scales and transforms; and check its fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slimjax._core.prior import Prior
from slimjax._core.sites import Draws
from slimjax._dag.fitting.plan import DagPlan
from slimjax._dag.knowledge import checked_knowledge
from slimjax._dag.results.residual_checks import ResidualChecks, Residuals, check_residuals
from slimjax._dag.scores.bends import least_gain
from slimjax._dag.scores.cells import MAX_ROWS, Cells
from slimjax._dag.scores.draws import draw_parameters
from slimjax._dag.scores.edge_prior import edge_log_odds
from slimjax._dag.scores.equations import Scoring
from slimjax._dag.scores.levels import with_levels
from slimjax._dag.scores.scorer import Scorer
from slimjax._dag.scores.search import Found, Space, best_graph, climb, search
from slimjax._data.table import Table
from slimjax._fitting.columns import model_columns, model_limits
from slimjax._fitting.runner import progress
from slimjax._fitting.settings import Settings

# The first search is coarsened to this many rows, so that misfit does not crowd its graph.
_PILOT_ROWS = 250
_PARENTS_EXPECTED = 2
_LONG = 10_000
# A fit's draws hold these, but the model takes them as arguments.
_GIVEN = ("knots", "family", "levels", "limits")


class WideModel(NamedTuple):
    table: Table
    plan: DagPlan
    scorer: Scorer


@dataclass(frozen=True, eq=False)
class Widening:
    """The best graph at the pilot's power and at full power, and the checks of the latter."""

    table: Table
    plan: DagPlan
    settings: Settings
    space: Space
    scoring: Scoring
    pilot: Found
    full: Found
    checks: ResidualChecks

    @classmethod
    def of(cls, table: Table, plan: DagPlan, settings: Settings, label: str) -> "Widening":
        generator, prior, latitude = settings.generator(20), settings.prior, plan.latitude
        space = _space(table, plan, prior, generator)
        scoring = Scoring(
            settings.family,
            1.0,
            prior.curve_density * (plan.nonlinear or latitude.curves),
            prior.scale_density * latitude.scales,
            prior,
        )
        power = min(1.0, _PILOT_ROWS / space.cells.x.shape[1])
        with progress(2, "search", f"{label}: wider models", settings.progress_bar) as bar:
            pilot = search(space, replace(scoring, power=power), generator)
            if (freed := _with_levels_of_groups(space, pilot, generator)) is not space:
                space, pilot = freed, search(freed, replace(scoring, power=power), generator)
            bar.update()
            full, checks = _at_full_power(space, pilot, scoring, table, generator)
            space = space.favouring(full.edges)
            bar.update()
        widening = cls(table, plan, settings, space, scoring, pilot, full, checks)
        return widening._simplified() if full.bends.any() and not checks.found else widening

    def _simplified(self) -> "Widening":
        """The same with a graph that has transforms alone, if one scores about as well.

        Bends, curves and scales together can patch a reversed edge, which the pilot has too few
        rows to see. So the order is searched again, at full power.
        """
        plain = _without(self.scoring, self._optional)
        if self.full_model.scorer.scoring == plain:
            return self
        generator = self.settings.generator(24)
        start = climb(self.space, self.full.bends, plain, generator)
        if start.score < self.full.score - least_gain(self.space.cells.x.shape[1]):
            return self
        full, checks = _at_full_power(self.space, start, plain, self.table, generator)
        if checks.found:
            return self
        return replace(self, space=self.space.favouring(full.edges), full=full, checks=checks)

    @property
    def _optional(self) -> tuple[str, ...]:
        """The kinds of term that the user left to the data."""
        return ("scales",) if self.plan.nonlinear else ("scales", "curves")

    def lengthened(self) -> "Widening":
        """The same with more of a long table's rows, if the model fits those too."""
        table, generator = self.table, self.settings.generator(23)
        if len(table.frame) <= MAX_ROWS:
            return self
        cells = Cells.of(table, self.space.fixed, generator, _LONG)
        space = _with_levels_of_groups(replace(self.space, cells=cells), self.full, generator)
        full, checks = _at_full_power(space, self.full, self.scoring, table, generator)
        return self if checks.found else replace(self, space=space, full=full, checks=checks)

    @cached_property
    def full_model(self) -> WideModel:
        return self.model(self.full, 1.0)

    def model(self, found: Found, power: float) -> WideModel:
        """The model with the transforms of `found`, and the kinds of term that its graph needs."""
        scorer = self.space.scorer(found.bends, replace(self.scoring, power=power))
        least = least_gain(power * self.space.cells.x.shape[1])
        # All go first, since the error of a curve's score can make scales look needed.
        for dropped in (self._optional, *zip(self._optional)):
            if (scoring := _without(scorer.scoring, dropped)) == scorer.scoring:
                continue
            without = replace(scorer, scoring=scoring)
            if scorer.total(found.edges) - without.total(found.edges) < least:
                scorer = without
        transforms = self.plan.transforms.only(found.bends != 0)
        kinds = bool(scorer.scoring.curves), bool(scorer.scoring.scales)
        plan = self.plan.widened(*kinds, transforms, self.table, self.settings)
        return WideModel(transforms.centring(self.table, found.bends), plan, scorer)

    def draws(
        self, found: Found, model: WideModel, edges: np.ndarray, generator: np.random.Generator
    ) -> Draws:
        """The sites of the `model`, for each of draws x source x target `edges`."""
        draws = draw_parameters(model.scorer, edges, generator)
        draws |= self._column_sites(found, model.table, model.plan, len(edges))
        if self.space.cells.panel is not None:
            return with_levels(draws, model.table, model.scorer, generator)
        return draws

    def _column_sites(self, found: Found, table: Table, plan: DagPlan, count: int) -> Draws:
        """`count` equal draws of each column's kind, limits, and transform as in `found`."""
        sites = {"limits": model_limits(table)}
        if (columns := model_columns(table)) is not None:
            sites |= columns._asdict()
        if plan.transforms.any:
            knots, fixed = plan.transforms.on_scale_of(table)
            sites |= {"knots": knots, "bend": np.where(np.isnan(fixed), found.bends, fixed)}
        return {
            name: np.repeat(own[None], count, 0).astype("i4" if name == "family" else "f4")
            for name, own in sites.items()
            if own is not None
        }

    def starts(self) -> list[Draws]:
        """A first draw for each chain of the exact model, from an order search of its own."""
        generator, scores = self.settings.generator(21), self.space.table(self.full_model.scorer)
        count = self.settings.num_chains
        graphs = (best_graph(scores, self.space.before, generator) for _ in range(count))
        orders, edges = map(np.stack, zip(*graphs, strict=True))
        draws = self.draws(self.full, self.full_model, edges, generator) | {"order": orders}
        draws = {name: own for name, own in draws.items() if name not in _GIVEN}
        return [{name: values[chain] for name, values in draws.items()} for chain in range(count)]


def _without(scoring: Scoring, kinds: tuple[str, ...]) -> Scoring:
    return replace(scoring, **dict.fromkeys(kinds, 0.0))  # type: ignore[arg-type]


def _with_levels_of_groups(space: Space, found: Found, generator: np.random.Generator) -> Space:
    z = space.transforms(found.bends).columns(space.cells.variable).forward(space.cells.untied)
    cells = space.cells.with_levels_of_groups(z, found.edges, generator)
    return space if cells is None else replace(space, cells=cells)


def _at_full_power(
    space: Space, start: Found, scoring: Scoring, table: Table, generator: np.random.Generator
) -> tuple[Found, ResidualChecks]:
    """The best graph and bends in the order of `start`, and the checks of their residuals."""
    full = climb(space.favouring(start.edges).given(start.order), start.bends, scoring, generator)
    values = space.scorer(full.bends, scoring).residuals(full.edges, generator)
    cells = space.cells
    x = np.where(cells.counted, cells.x[: cells.size], np.nan).T
    fits = [Residuals(values, full.edges[: cells.size])]
    return full, check_residuals(x, table, fits, is_wide=bool(scoring.curves), rows=cells.rows)


def _space(table: Table, plan: DagPlan, prior: Prior, generator: np.random.Generator) -> Space:
    size, transforms = len(table.names), plan.transforms
    density = prior.edge_density
    if density == Prior.edge_density:
        density = min(0.5, _PARENTS_EXPECTED / size)
    may_bend = plan.latitude.bends | (transforms.choices == "learned")
    fixed = transforms.only(np.zeros(size, bool)).on_scale_of(table)
    cells, is_own = Cells.of(table, fixed, generator), np.eye(size, dtype=bool)
    lags, knowledge = table.lags, checked_knowledge(range(size), **plan.knowledge, order=None)
    lagged = is_own | ~np.asarray(knowledge.barred)
    space = Space(
        cells,
        np.vstack([~(plan.knowledge["forbidden"] | plan.before.T | is_own), *[lagged] * lags]),
        np.pad(plan.knowledge["required"], ((0, lags * size), (0, 0))),
        plan.before,
        edge_log_odds(size, lags, density),
        fixed,
        np.where(may_bend, transforms.scaled(table), np.nan),
        model_columns(table),
        np.eye(len(cells.x), size, -size, dtype=bool) if lags else None,
    )
    return space if plan.order is None else space.given(plan.order)
