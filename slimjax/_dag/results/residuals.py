"""The residuals of one draw of a DAG, which are independent if the model holds."""

from typing import Any

import numpy as np
from scipy.special import softmax

from slimjax._core.families.limits import is_censored
from slimjax._core.sites import Draws
from slimjax._core.sources import Sources
from slimjax._dag.discrete import Discrete
from slimjax._dag.results.effects import edges_of
from slimjax._dag.runs import earlier, first_rows
from slimjax._dag.terms.layout import Terms
from slimjax._dag.terms.registry import terms_of
from slimjax._dag.transform import Transforms
from slimjax._data.table import Table
from slimjax._numerics.binning import grid


def residuals(
    table: Table, draw: Draws, sources: Sources, given: Draws | None = None
) -> np.ndarray:
    """Rows x variables; NaN if a cell is set or missing, or if a parent's value is not known.

    Hidden causes' effects stay in them. A discrete or censored cell gets a random residual, from
    those that it allows (Dunn and Smyth, 1996). `given` is what `Terms.read` takes of the rows,
    with `"run"` or `"past"` for a series. The groups are the table's.
    """
    x, generator = table.standardised, np.random.default_rng(0)
    given = ({} if table.groups is None else {"group": table.groups.codes}) | (given or {})
    terms = terms_of(draw).read({n: v for n, v in draw.items() if n != "hidden"} | given)
    transforms, discrete = Transforms.of(draw), Discrete.of(draw)
    nodes, z, unknown = terms.nodes(draw), np.nan_to_num(x).T, np.isnan(x)
    z = z if transforms is None else transforms.forward(z)
    design = terms.design(z)
    values = (z - nodes.linear_predictor(design)) / nodes.noise_scale(terms.scale_design(z))
    if discrete is not None:
        predictors = discrete.predictors(nodes.coefficients, design)
        step = np.exp(discrete.log_cells(z, predictors)) * generator.random(z.shape)
        own = discrete.below(z, predictors) + step
        values = np.where(discrete.columns.is_discrete[:, None], own, values)
    if "limits" in draw:
        x, limits = x.astype(draw["limits"].dtype), draw["limits"]
        censored = is_censored(x, limits) & ~table.set_cells
        for column in np.flatnonzero(censored.any(0)):
            rows, shape = censored[:, column], np.asarray(nodes.shape[column])
            is_low = x[rows, column] <= limits[0, column]
            values[column, rows] = _beyond(values[column, rows], is_low, sources, shape, generator)
        unknown |= censored
    has_none = np.isnan(x) | table.set_cells | (unknown.astype(float) @ edges_of(draw) > 0)
    if terms.lags:
        has_none |= _lacks_past(terms, nodes.included, unknown, given)
    return np.where(has_none, np.nan, values.T)


def _lacks_past(terms: Terms, included: Any, unknown: np.ndarray, given: Draws) -> np.ndarray:
    """Rows x variables: in the first rows of a run, or with a lagged parent that is not known."""
    if "past" in given:
        lacking = np.isnan(given["past"]).reshape(len(unknown), -1)
        is_first = np.zeros(len(unknown), bool)
    else:
        lacking = earlier(unknown.T, given["run"], terms.lags).T
        is_first = first_rows(given["run"], terms.lags)
    parents = terms.by_lag(included).reshape(terms.size, -1)
    return is_first[:, None] | (lacking.astype(float) @ parents.T > 0)


def _beyond(
    limit: np.ndarray,
    is_low: np.ndarray,
    sources: Sources,
    shape: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Draws from a noise shape, each below or above its `limit`."""
    points = grid(4001)
    mass = softmax(sources.log_density(points, shape[None]) + np.log(np.gradient(points)))  # type: ignore[arg-type]
    shares = mass.cumsum() - mass / 2
    below, uniform = np.interp(limit, points, shares), generator.random(len(limit))
    return np.interp(
        np.where(is_low, below * uniform, below + (1 - below) * uniform), shares, points
    )
