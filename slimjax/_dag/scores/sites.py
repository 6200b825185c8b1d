"""Put one node's drawn values, which are by parent, in their places among the model's sites."""

import numpy as np

from slimjax._core.sites import Draws
from slimjax._dag.scores.scorer import Scorer
from slimjax._dag.terms.covariates import Covariates
from slimjax._dag.terms.groups import Shifts
from slimjax._dag.terms.kind import Kind
from slimjax._dag.terms.lags import LaggedLevels, Lags
from slimjax._dag.terms.levels import Levels
from slimjax._dag.terms.registry import terms_for, zero_draws

_BY_PARENT = ("curves", "curve_kind", "scales", "level_effects")
_WHOLE_KINDS: dict[str, type[Kind]] = {"shifts": Shifts, "covariates": Covariates}


class Sites:
    """`draws` begin at zero. Each kind of term that the scorer allows has its sites there."""

    def __init__(self, scorer: Scorer, count: int) -> None:
        cells, columns, scoring = scorer.cells, scorer.columns, scorer.scoring
        self._is_categorical, width = columns.is_categorical, columns.levels.shape[1]
        self._terms = terms_for(
            cells.size,
            0,
            bool(scoring.curves),
            bool(scoring.scales),
            width * self._is_categorical.any(),
            num_groups=cells.grouping.partition.count if cells.grouping else 0,
            lags=len(cells.x) // cells.size - 1,
            num_covariates=len(scorer.covariates),
        )
        self.draws = zero_draws(self._terms, count)
        if columns.is_discrete.any():
            self.draws["family_parameters"] = np.tile(columns.unused.astype("f4"), (count, 1, 1))
        if self._is_categorical.any():
            shape = (count, self._is_categorical.sum(), width, self._terms.num_odds_columns)
            self.draws["odds"] = np.zeros(shape, np.float32)
        self._weight_row = np.r_[: cells.size, self._terms.rows(Lags)]

    def put(self, rows: np.ndarray, target: int, parents: np.ndarray, values: Draws) -> None:
        """`parents` is `rows` x sources. The `values` have those axes, or the first alone."""
        draws, size = self.draws, self._terms.size
        each = np.broadcast_to(rows[:, None], parents.shape)
        for name, own in values.items():
            if name == "weights":
                draws[name][each, self._weight_row[parents], target] = own
            elif name in _WHOLE_KINDS:
                draws["weights"][rows, self._terms.rows(_WHOLE_KINDS[name]), target] = own
            elif name in _BY_PARENT:
                for site, chosen, first in (
                    (name, parents < size, 0),
                    (f"lagged_{name}", parents >= size, size),
                ):
                    if chosen.any():
                        draws[site][each[chosen], parents[chosen] - first, target] = own[chosen]
            elif name == "group_scales":
                draws[name][rows, :, target] = own
            else:
                draws[name][rows, target] = own

    def put_odds(
        self, rows: np.ndarray, target: int, parents: np.ndarray, outputs: list[Draws]
    ) -> None:
        """For a categorical node, from the values of each level. Its own only mark its terms."""
        terms, has_levels = self._terms, self._is_categorical[parents % self._terms.size]
        marks = {"weights": ~has_levels, "level_effects": has_levels[..., None]}
        for name in outputs[0].keys() & _WHOLE_KINDS:
            marks[name] = np.any([own[name] != 0 for own in outputs], 0)
        self.put(rows, target, parents, marks)
        odds = self.draws["odds"][:, self._is_categorical[:target].sum()]
        spans = [terms.span_of(kind) for kind in (Levels, LaggedLevels) if terms.has(kind)]
        level_columns = np.concatenate([np.r_[span.columns] for span in spans])
        level_columns = level_columns.reshape(-1, odds.shape[1])
        for level, own in enumerate(outputs):
            odds[rows, level, 0] = own["intercept"]
            odds[rows[:, None], level, 1 + self._weight_row[parents]] = own["weights"]
            for name in own.keys() & _WHOLE_KINDS:
                odds[rows[:, None], level, 1 + np.r_[terms.rows(_WHOLE_KINDS[name])]] = own[name]
            if "level_effects" in own:
                odds[rows[:, None, None], level, level_columns[parents]] = own["level_effects"]
