"""A result with chosen edges, for tests of figures and pages, which need no sampling."""

import numpy as np
import pandas as pd

import slimjax
from slimjax._core.sources import Laplace
from slimjax._dag.results.account import Account
from slimjax._dag.results.orders import most_visited
from slimjax._dag.results.wide import WideDagFit
from slimjax._dag.terms.basis import NUM_FEATURES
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
    draws |= {"hidden_spread": np.ones((4, 100, 1))} if has_hidden else {}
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
