"""A result with chosen edges, for tests of figures and pages, which need no sampling."""

import numpy as np
import pandas as pd

import slimjax
from slimjax._core.sources import Laplace
from slimjax._dag.results.orders import most_visited
from slimjax._data.table import prepare_table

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
