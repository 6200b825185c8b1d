"""A request for a DAG, checked and put in terms of column numbers."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from slimjax._dag.fitting.bagging import most_bagged_chains
from slimjax._dag.fitting.dag_table import MAX_DAG_VARIABLES
from slimjax._dag.fitting.knowledge import Edges, Tiers, knowledge_arrays, order_positions
from slimjax._dag.fitting.layout import RowLayout, layout_arguments
from slimjax._dag.fitting.padding import DagPadding
from slimjax._dag.fitting.pilot_runs import num_pilot_runs
from slimjax._dag.fitting.restarts import SCORE_FIELDS
from slimjax._dag.fitting.transforms import ColumnTransforms, checked_transforms
from slimjax._dag.knowledge import checked_knowledge
from slimjax._dag.model import dag
from slimjax._dag.results.effects import paths
from slimjax._dag.terms.hidden import HiddenCauses
from slimjax._dag.terms.layout import Terms
from slimjax._dag.terms.levels import Levels
from slimjax._dag.terms.registry import terms_for
from slimjax._data.declared import TransformOption
from slimjax._data.kinds import ColumnKinds
from slimjax._data.table import Table
from slimjax._fitting.columns import kind_arguments, kind_options
from slimjax._fitting.limits import (
    MAX_CURVED_VARIABLES,
    MAX_EXHAUSTIVE_VARIABLES,
    MAX_SEARCH_VARIABLES,
    Footprint,
)
from slimjax._fitting.schedule import Schedule
from slimjax._fitting.settings import Settings
from slimjax._input.choices import ORDER_SEARCHES
from slimjax._input.messages import DataError, listed
from slimjax._input.options import require_count
from slimjax._running.sampler import Sampler

NUM_CANDIDATES = 10
"""The orders to which the factor search fits a DAG."""
_SCHEDULE = Schedule(num_warmup=200, num_samples=500, thinning=1, max_sweeps=6000)
# With linear effects alone, each sweep gives nearly independent weights.
_LINEAR_SCHEDULE = Schedule(num_warmup=100, num_samples=250, thinning=1, max_sweeps=6000)
_FLOATS_A_CHAIN = 4 * 10**7
_USE_JOINT = "Use the joint search."


class Latitude(NamedTuple):
    """What the data may add to the model: curves, scales, and a bend for each column."""

    curves: bool
    scales: bool
    bends: np.ndarray

    @property
    def any(self) -> bool:
        return self.curves or self.scales or bool(self.bends.any())


@dataclass(frozen=True, eq=False)
class DagPlan:
    """`knowledge` holds the arguments `required`, `forbidden` and `tiers` of `models.dag`."""

    order: np.ndarray | None
    order_search: str
    knowledge: dict[str, np.ndarray]
    before: np.ndarray
    bagging: bool | None
    num_latent: int
    nonlinear: bool
    scales: bool
    transforms: ColumnTransforms
    latitude: Latitude
    schedule: Schedule
    kinds: ColumnKinds
    layout: RowLayout

    def for_table(self, table: Table) -> "DagPlan":
        """For some of the rows that it was made for, with their own trend and seasons."""
        return replace(self, layout=RowLayout.of(table))

    @property
    def terms(self) -> Terms:
        return _terms(self.kinds, self.layout, self.num_latent, self.nonlinear, self.scales)

    @property
    def has_scores(self) -> bool:
        """Whether a score table can stand for the request, to widen its model or to coarsen it."""
        return self.order_search == "joint" and not self.num_latent and not self.bagging

    @property
    def directed(self) -> np.ndarray:
        """Source x target: where the user's knowledge rules out the reverse edge."""
        before = self.before
        if self.order is not None:
            position = np.argsort(self.order)
            before = position[:, None] < position
        return paths(before[None])[0] | self.knowledge["forbidden"].T

    def widened(
        self,
        nonlinear: bool,
        scales: bool,
        transforms: ColumnTransforms,
        table: Table,
        settings: Settings,
    ) -> "DagPlan":
        plan = replace(self, nonlinear=nonlinear, scales=scales, transforms=transforms)
        return replace(
            plan, schedule=_affordable_schedule(table, settings, "joint", plan.terms, False)
        )

    def is_wider_than(self, other: "DagPlan") -> bool:
        has_more = (self.transforms.choices != "none") & (other.transforms.choices == "none")
        return (
            self.nonlinear > other.nonlinear or self.scales > other.scales or bool(has_more.any())
        )

    @property
    def fields(self) -> tuple[str, ...]:
        """What a result keeps of each draw."""
        kept = (name for kind in self.terms.kinds for name in kind.kept)
        transforms = ("bend", "knots") * self.transforms.any
        kinds = ("family", "levels", "family_parameters") * bool(self.kinds.is_discrete.any())
        kinds += ("odds",) * bool(self.kinds.is_categorical.any())
        kinds += ("limits",) * bool(self.kinds.has_limit.any())
        shared = ("weights", "intercept", "noise_variance", "source_shape")
        return (*shared, *kept, *transforms, *kinds)

    def sampler(self, table: Table, settings: Settings) -> Sampler:
        options = (
            ("sources", settings.sources),
            ("has_gaps", table.has_gaps),
            ("num_latent", self.num_latent),
            ("nonlinear", self.nonlinear),
            ("scales", self.scales),
            *kind_options(table),
            *self.layout.options,
        )
        order = ("order",) if self.order is None and self.order_search == "joint" else ()
        is_plain = not (self.num_latent or self.layout.any or "limits" in self.fields)
        padding = DagPadding.of if is_plain and not self.kinds.is_discrete.any() else None
        return Sampler(dag, options, self.fields + SCORE_FIELDS + order, padding=padding)

    def arguments(self, table: Table, settings: Settings) -> dict[str, Any]:
        """The traced arguments of `models.dag`."""
        data = {"x": table.standardised, "interventions": table.intervened} | kind_arguments(table)
        data |= layout_arguments(table)
        if self.transforms.any:
            data["transform"], data["bend"] = self.transforms.on_scale_of(table)
        return {**data, **self.knowledge, "order": self.order, "prior": settings.prior}


def plan_dag(
    table: Table,
    settings: Settings,
    order_search: str = "joint",
    order: Sequence[Hashable] | None = None,
    required: Edges = (),
    forbidden: Edges = (),
    tiers: Tiers = (),
    bagging: bool | None = None,
    num_latent: int = 0,
    nonlinear: bool | None = None,
    transform: TransformOption = None,
) -> DagPlan:
    if order_search not in ORDER_SEARCHES:
        raise ValueError(
            f"Unknown order_search {order_search!r}; choose from {listed(ORDER_SEARCHES)}."
        )
    if bagging not in (None, True, False):
        raise ValueError(
            f"bagging is {bagging!r}; give True, False, or None to let the checks decide."
        )
    if nonlinear not in (None, True, False):
        raise ValueError(
            f"nonlinear is {nonlinear!r}; give True, False, or None to let the data decide."
        )
    size, search = len(table.names), order_search if order is None else "joint"
    require_count("num_latent", num_latent, 0)
    if num_latent > size:
        raise ValueError(
            f"num_latent is {num_latent}; give at most one for each of the {size} variables."
        )
    if search == "factor" and table.intervened is not None:
        raise ValueError(f"The factor search cannot use interventions. {_USE_JOINT}")
    options, layout = (int(num_latent), bool(nonlinear)), RowLayout.of(table)
    if search != "joint" and layout.any:
        raise ValueError(f"The {search} search cannot use groups, lags or subjects. {_USE_JOINT}")
    if bagging and layout.lags:
        raise ValueError(
            "Bagging resamples rows, which would break up the series. With lags, leave bagging "
            "out: a fit that fails its checks is then coarsened."
        )
    terms = _terms(table.kinds, layout, *options, False)
    schedule = _affordable_schedule(table, settings, search, terms, bool(bagging))

    positions = None if order is None else order_positions(table, order)
    knowledge = knowledge_arrays(table, required, forbidden, tiers)
    before = np.asarray(checked_knowledge(list(table.names), **knowledge, order=positions).before)
    transforms, is_open = checked_transforms(table, transform)
    may_widen = (nonlinear is None or bool(nonlinear)) and _has_room_to_widen(table, settings)
    latitude = Latitude(may_widen and not nonlinear, may_widen, is_open & may_widen)
    bagging = None if bagging is None else bool(bagging)
    return DagPlan(
        positions,
        search,
        knowledge,
        before,
        bagging,
        *options,
        False,
        transforms,
        latitude,
        schedule,
        table.kinds,
        layout,
    )


def _terms(
    kinds: ColumnKinds, layout: RowLayout, num_latent: int, nonlinear: bool, scales: bool
) -> Terms:
    num_levels = max(map(len, kinds.levels)) if kinds.is_categorical.any() else 0
    return terms_for(len(kinds.names), num_latent, nonlinear, scales, num_levels, *layout)


def _has_room_to_widen(table: Table, settings: Settings) -> bool:
    """Whether the widest model is within the limits. If not, the table is fitted without it."""
    widest = _terms(table.kinds, RowLayout.of(table), 0, True, True)
    try:
        _affordable_schedule(table, replace(settings, _footprints=[]), "joint", widest, False)
    except DataError:
        return False
    return True


def _affordable_schedule(
    table: Table, settings: Settings, search: str, terms: Terms, bagging: bool
) -> Schedule:
    """Or a refusal, if the table is past the limits."""
    shape, size = table.frame.shape, len(table.names)
    width = sum(kind.count * kind.width for kind in terms.kinds)
    floats = size * width
    if terms.has(Levels):
        levels = terms.span_of(Levels).kind.width
        floats += int(table.kinds.is_categorical.sum()) * levels * terms.num_odds_columns
    is_linear = terms.has_only_weights
    default = _LINEAR_SCHEDULE if is_linear and search == "joint" and not bagging else _SCHEDULE
    default = default.sized_for(shape, width, _FLOATS_A_CHAIN // floats)
    schedule = settings.schedule(default, least_thinning=1 if is_linear else 2)
    # With interventions, the starting search has cross products for each target's own rows.
    products = width**2 * (1 if table.intervened is None else size)
    footprint = Footprint.of(shape, width, settings.num_chains, schedule, 0, products)
    for applies, limit, task, remedy in (
        (True, MAX_DAG_VARIABLES, "a DAG", "Use fewer columns, or fit_factors."),
        (not terms.is_linear, MAX_CURVED_VARIABLES, "a non-linear DAG", "Use fewer columns."),
        (search == "factor", MAX_SEARCH_VARIABLES, "the factor search", _USE_JOINT),
        (search == "exhaustive", MAX_EXHAUSTIVE_VARIABLES, "the exhaustive search", _USE_JOINT),
    ):
        if applies:
            footprint.require_variables(size, limit, task, remedy)
    stages = (
        most_bagged_chains(settings.num_chains) if bagging else 0,
        num_pilot_runs(settings.num_chains) if terms.has(HiddenCauses) else 0,
        NUM_CANDIDATES if search == "factor" else 0,
        math.factorial(size) if search == "exhaustive" else 0,
    )
    settings.reserve(footprint, max(stages))
    return schedule
