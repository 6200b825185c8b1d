"""Results with chosen edges, for tests that need no sampling."""

from dataclasses import replace

import numpy as np
import pandas as pd

import slimjax
from slimjax._core.families.columns import FAMILY_OF_KIND, Columns, padded
from slimjax._core.sources import Laplace, LearnedShapes
from slimjax._dag.results.account import Account
from slimjax._dag.results.orders import most_visited
from slimjax._dag.results.wide import WideDagFit, result_class
from slimjax._dag.terms.basis import NUM_FEATURES
from slimjax._dag.terms.groups import Shifts
from slimjax._dag.terms.lags import Lags
from slimjax._dag.terms.registry import terms_for, zero_draws
from slimjax._data.preparation import prepare_table

ODD_NAMES = ["<b>x", "=1+1", "$a_$ & \\b", "</script><img src=x>", "温度\x01"]


def dag_with(names, edges):
    """`edges` maps pairs of column numbers to their probability, with the sign of the weight.

    The number after the last column's is a hidden cause.
    """
    generator, size = np.random.default_rng(0), len(names)
    has_hidden = any(source == size for source, _ in edges)
    weights = np.zeros((400, size + has_hidden, size))
    for (source, target), signed in edges.items():
        present = generator.permutation(400) < round(400 * abs(signed))
        weights[:, source, target] = present * np.sign(signed) * generator.uniform(0.5, 0.6, 400)
    draws = {
        "weights": weights.reshape(4, 100, -1, size),
        "intercept": np.zeros((4, 100, size)),
        "noise_variance": generator.uniform(1, 2, (4, 100, size)),
        "source_shape": np.zeros((4, 100, size), int),
    }
    if has_hidden:
        draws |= {"hidden_spread": np.ones((4, 100, 1)), "hidden_shape": np.zeros((4, 100, 1), int)}
    table = prepare_table(pd.DataFrame(generator.normal(size=(20, size)), columns=names))
    return slimjax.DagFit(table, draws, Laplace(), most_visited(np.arange(size)[None]))


def with_reverse(dag, source, target):
    """The draws that lack this edge get its reverse, so that the link is sure."""
    weights = dag._draws["weights"]
    weights[..., target, source] = 0.5 * (weights[..., source, target] == 0)
    return dag


def wide_dag():
    """A coarsened fit: a raises b, b bends c, c acts on the spread of d, and d - e is open."""
    dag = with_reverse(dag_with(list("abcde"), {(0, 1): 1, (1, 2): 1, (3, 4): 0.6}), 3, 4)
    curves, scales = np.zeros((4, 100, 5, 5, NUM_FEATURES)), np.zeros((4, 100, 5, 5, 3))
    curves[..., 1, 2, 9], scales[..., 2, 3, 0] = 6, 0.5
    draws = dag._draws | {"curves": curves, "scales": scales}
    draws["curve_kind"] = np.zeros((4, 100, 5, 5), int)
    draws["weights"][..., 1, 2] *= 3
    account = Account(transforms=["none"] * 5, effective_rows=12)
    return WideDagFit(dag._table, draws, Laplace(), dag._candidates, account=account)


class Blank:
    """Draws with no terms and standard normal noise, to be filled in. They are `draws` x ...

    The table's columns keep their units, so a coefficient means what it says.
    """

    def __init__(self, data, options=None, draws=200, wide=False, hidden=0, covariates=0):
        table = prepare_table(data, **options or {})
        size, kinds = len(table.names), table.kinds
        self.table = replace(table, centre=np.zeros(size), scale=np.ones(size))
        columns = Columns(np.array([FAMILY_OF_KIND[k] for k in kinds.names]), padded(kinds.levels))
        width, series = columns.levels.shape[1] * columns.is_categorical.any(), table.series
        counts = len(table.groups.labels) if table.groups else 0, table.lags
        subjects = len(series.labels) if series and series.has_subjects else 0
        self.terms = terms_for(size, hidden, wide, wide, width, *counts, subjects, covariates)
        self.draws = zero_draws(self.terms, draws)
        self.draws["noise_variance"] += 1
        self.weights = self.draws["weights"]
        self.shifts = self.weights[:, self.terms.rows(Shifts)]
        self.lagged = self.weights[:, self.terms.rows(Lags)].reshape(draws, table.lags, size, size)
        if columns.is_discrete.any():
            unused = columns.unused.astype(np.float32)
            self.fix(family=columns.family, levels=columns.levels, family_parameters=unused)
        if width:
            self.fix(
                odds=np.zeros((columns.is_categorical.sum(), width, self.terms.num_odds_columns))
            )

    def fix(self, **sites):
        """Give every draw these sites."""
        for name, value in sites.items():
            self.draws[name] = np.repeat(np.asarray(value)[None], len(self.weights), 0)

    def fit(self):
        draws = {name: own.reshape(2, -1, *own.shape[1:]) for name, own in self.draws.items()}
        orders = most_visited(np.arange(len(self.table.names))[None])
        return result_class(draws)(self.table, draws, LearnedShapes(0.5), orders)


def noise_table(names, num_rows=60):
    return pd.DataFrame(
        np.random.default_rng(0).normal(size=(num_rows, len(names))), columns=[*names]
    )


def lagged_dag(names="abc", **options):
    """a(t) = 0.5 a(t - 1), b(t) = 2 a(t), and in 80 % of the draws c(t) = -b(t - 2)."""
    blank = Blank(noise_table(names), {"lags": 2} | options)
    blank.lagged[:, 0, 0, 0], blank.weights[:, 0, 1] = 0.5, 2
    blank.lagged[np.arange(200) % 5 > 0, 1, 1, 2] = -1
    return blank


def grouped_dag(names="abc", labels=("first", "second", "third")):
    """a -> b. In the second group b is higher by 2, and in the third c has thrice the noise."""
    groups = {"groups": np.repeat(np.array(labels, object), 20), "targets": {labels[1]: [names[1]]}}
    blank = Blank(noise_table(names), groups)
    blank.weights[:, 0, 1] = 0.5
    # The baseline wanders from draw to draw, as it may in a fit.
    blank.shifts[:, :, 1] = np.arange(200)[:, None] + [0, 2, 0]
    blank.draws["intercept"][:, 1] = -np.arange(200)
    blank.draws["group_scales"][np.arange(200) % 5 > 0, 2, 2] = np.log(3)
    return blank
