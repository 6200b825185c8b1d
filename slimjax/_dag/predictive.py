"""The density of one row under one draw of a DAG, with what the row lacks integrated out."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from slimjax._core.families.limits import cell_bounds, is_censored
from slimjax._core.families.ordinal import log_normal_mass
from slimjax._core.problem import Sites
from slimjax._core.rows import RowEstimates, RowModel, averaged, row_group, source_terms
from slimjax._core.sources import Sources, hidden_sources
from slimjax._dag.discrete import Discrete, Predictors
from slimjax._dag.node import Likelihood, Nodes
from slimjax._dag.terms.groups import Shifts
from slimjax._dag.terms.hidden import HiddenCauses
from slimjax._dag.terms.layout import Terms
from slimjax._dag.terms.registry import terms_of
from slimjax._dag.terms.subjects import SubjectLevels
from slimjax._dag.transform import Transforms
from slimjax._numerics import importance
from slimjax._numerics.permutations import positions, respecting
from slimjax._numerics.variates import truncated_normal

# Draws that take no notice of a value's children are cheap, and most of them count for little.
_OVERSAMPLING = 8
# With discrete nodes they are dearer, and a discrete child holds a value less tightly.
_DISCRETE_OVERSAMPLING = 2


class _Row(NamedTuple):
    """One row under one draw. In `likelihood` it is transformed, with zero for a missing value.

    A censored value is missing too, and has `bounds`, which are 2 x variables and transformed.
    """

    is_missing: Array
    terms: Terms
    nodes: Nodes
    transforms: Transforms | None
    likelihood: Likelihood
    loadings: Array
    hidden_shape: Array
    is_set: Array
    discrete: Discrete | None
    bounds: Array | None


class _Samples(NamedTuple):
    """Importance samples. `latents` is samples x (the variables `missing`, then hidden causes).

    Its values are transformed. A spare slot of `missing` names an observed variable.
    """

    missing: Array
    latents: Array
    log_weights: Array


def _estimate(
    key: Array, draw: Sites, x: Array, is_set: Array, sources: Sources, max_missing: int, count: int
) -> RowEstimates:
    """Estimate one row, exactly if nothing is hidden or missing. Set cells have no density."""
    terms, transforms, is_missing = _row_terms(key, draw), Transforms.of(draw), jnp.isnan(x)
    discrete, bounds = Discrete.of(draw), None
    if "limits" in draw:
        is_missing |= is_censored(x, draw["limits"]) & ~is_set
        bounds = cell_bounds(x, draw["limits"])[..., None]
        bounds = (bounds if transforms is None else transforms.forward(bounds))[..., 0]
    nodes, filled, log_jacobian = terms.nodes(draw), jnp.where(is_missing, 0, x)[:, None], 0.0
    if transforms is not None:
        log_jacobian = transforms.log_slope(filled)[:, 0] @ ~(is_missing | is_set)
        filled = jnp.where(is_missing[:, None], 0, transforms.forward(filled))
    counted = ~is_set if discrete is None else ~(is_set | discrete.columns.is_discrete)
    likelihood = terms.likelihood(filled, counted[:, None], sources)
    loadings, hidden_shape = jnp.zeros((len(x), 0)), draw.get("hidden_shape", jnp.zeros(0, int))
    if terms.has(HiddenCauses):
        loadings = nodes.coefficients[:, terms.span_of(HiddenCauses).columns]
    elif not max_missing:
        cells = likelihood.log_cells(nodes)
        if discrete is not None:
            predictors = discrete.predictors(nodes.coefficients, likelihood.design)
            cells += jnp.where(is_set[:, None], 0, discrete.log_cells(filled, predictors))
        return RowEstimates(cells.sum() + log_jacobian, x, x, x[:0])

    sample_key, choice_key = random.split(key)
    causes = loadings, hidden_shape
    row = _Row(is_missing, terms, nodes, transforms, likelihood, *causes, is_set, discrete, bounds)
    method = _by_fitted_proposal if _is_linear(draw, max_missing) else _by_likelihood_weighting
    missing, latents, log_weights = method(sample_key, row, max_missing, count)
    if transforms is not None:
        values = transforms.columns(missing).inverse(latents[:, :max_missing].T)
        latents = latents.at[:, :max_missing].set(values.T)
    log_density, *estimates = averaged(choice_key, latents, log_weights)
    mean, sample = (
        jnp.where(is_missing, x.at[missing].set(part[:max_missing]), x) for part in estimates
    )
    return RowEstimates(log_density + log_jacobian, mean, sample, estimates[0][max_missing:])


def _row_terms(key: Array, draw: Sites) -> Terms:
    """The terms, with what is given of the row. An unknown group or subject is drawn at random."""
    terms = terms_of(draw)
    if "group" in draw and terms.has(Shifts):
        draw = draw | {"group": row_group(key, draw, terms.span_of(Shifts).kind.count)}
    if "subject" in draw and terms.has(SubjectLevels):
        anyone = random.randint(random.fold_in(key, 2), (), 0, len(draw["subject_levels"]))
        draw = draw | {"subject": jnp.where(draw["subject"] < 0, anyone, draw["subject"])}
    # The hidden causes are integrated out, even if the draw has them.
    return terms.read({name: value for name, value in draw.items() if name != "hidden"})


def _is_linear(draws: Mapping[str, Any], max_missing: int) -> bool:
    """Whether every residual is linear in the unknowns, which have no bounds."""
    is_plain = terms_of(draws).is_linear and "limits" not in draws
    return "family" not in draws and (is_plain or not max_missing)


def _by_fitted_proposal(key: Array, row: _Row, max_missing: int, count: int) -> _Samples:
    """Sample from a fitted proposal, where the residuals are linear in the unknowns."""
    nodes, likelihood, loadings = row.nodes, row.likelihood, row.loadings
    sources, counted, num_hidden = likelihood.family, likelihood.counted[:, 0], loadings.shape[1]
    is_missing, missing = lax.top_k(row.is_missing.astype(float), max_missing)
    through_variables = jnp.eye(len(counted)) - nodes.coefficients[:, row.terms.edge_columns[:, 0]]
    slopes = jnp.hstack([through_variables[:, missing], -loadings]) / likelihood.noise_scale(nodes)
    in_use, identity = (loadings != 0).any(0), jnp.eye(max_missing + num_hidden)
    is_set = (is_missing > 0) & ~counted[missing]
    set_values = importance.Terms(jnp.zeros(max_missing), identity[:, :max_missing], is_set)
    residual = likelihood.residual(nodes)[:, 0]
    others = [source_terms(residual, slopes.T, counted, sources, nodes.shape)]
    if num_hidden:
        causes = (jnp.zeros(num_hidden), identity[:, max_missing:], in_use)
        others.append(source_terms(*causes, hidden_sources(sources), row.hidden_shape))
    latents, log_weights = importance.weighted_latents(
        key, jnp.append(is_missing > 0, in_use), set_values, others, count
    )
    if row.transforms is not None:
        # A set value is standard normal before its transform, and was weighted as if after it.
        transforms, after = row.transforms.columns(missing), latents[:, :max_missing].T
        before = transforms.inverse(after)
        log_weights += is_set @ ((after**2 - before**2) / 2 - transforms.log_slope(before))
    log_scales = likelihood.log_noise_scale(nodes)[:, 0]
    return _Samples(missing, latents, log_weights - log_scales @ counted)


def _by_likelihood_weighting(key: Array, row: _Row, max_missing: int, count: int) -> _Samples:
    """Draw hidden causes and missing values in turn, causes first (Fung and Chang, 1990).

    Through a curve or a scale, a value can have several modes, and a fitted normal would miss some.
    """
    hidden_key, noise_key, set_key = random.split(key, 3)
    terms, nodes, likelihood, size = row.terms, row.nodes, row.likelihood, row.terms.size
    sources, zero = likelihood.family, jnp.zeros(1)
    count *= _OVERSAMPLING if row.discrete is None else _DISCRETE_OVERSAMPLING
    hidden = hidden_sources(sources).sample(hidden_key, jnp.tile(row.hidden_shape[:, None], count))
    position = positions(respecting(jnp.arange(size), terms.by_variable(nodes.included).T))
    missing = jnp.argsort(jnp.where(row.is_missing, position, size))[:max_missing]
    set_values, discrete = random.normal(set_key, (max_missing, count)), row.discrete
    if row.transforms is not None:
        set_values = row.transforms.columns(missing).forward(set_values)

    # The carry holds the predictors and log spreads, with the values so far in place of zeros.
    def fill(carry: tuple, inputs: tuple[Array, Array, Array]) -> tuple[tuple, tuple[Array, Array]]:
        (predictors, log_spread), (node, key, set_value) = carry, inputs
        own = likelihood._replace(scale_design=None, held_spread=log_spread).of(node)
        scale = own.noise_scale(nodes.of(node))
        value, log_weight = _drawn_value(key, row, node, predictors.of(node[None]), scale)
        value = jnp.where(row.is_set[node], set_value, value)

        def effect(coefficients: Array, columns: np.ndarray, features: Callable) -> Array:
            slopes = row.is_missing[node] * coefficients[..., columns][..., node, :]
            return slopes @ (features(value) - features(zero))[: columns.shape[1]]

        mean, logits = predictors
        mean += effect(nodes.coefficients, terms.edge_columns, terms.edge_features)
        if discrete is not None and logits is not None:
            columns = terms.edge_columns[:, terms.edge_columns[0] < terms.num_odds_columns]
            logits += effect(discrete.odds, columns, terms.edge_features)
        if log_spread is not None:
            columns, features = terms.scale_edge_columns, terms.scale_edge_features
            log_spread += effect(nodes.scale_coefficients, columns, features)
        return (Predictors(mean, logits), log_spread), (value, log_weight)

    first = Predictors(nodes.linear_predictor(likelihood.design), None)
    if discrete is not None:
        first = discrete.predictors(nodes.coefficients, likelihood.design)
    start = first._replace(mean=first.mean + row.loadings @ hidden), likelihood.log_spread(nodes)
    start = jax.tree.map(lambda part: jnp.broadcast_to(part, (*part.shape[:-1], count)), start)
    inputs = missing, random.split(noise_key, max_missing), set_values
    (predictors, log_spread), (values, log_weights) = lax.scan(fill, start, inputs)

    # What the unknowns add to a cell's predictor is taken off the cell.
    is_seen, x = (
        ~(row.is_missing | row.is_set)[:, None],
        likelihood.x - predictors.mean + first.mean,
    )
    seen = likelihood._replace(x=x, scale_design=None, held_spread=log_spread)
    cells = seen.log_cells(nodes)
    if discrete is not None:
        cells += discrete.log_cells(jnp.broadcast_to(likelihood.x, x.shape), predictors)
    log_weights = jnp.where(is_seen, cells, 0).sum(0) + log_weights.sum(0)
    return _Samples(missing, jnp.vstack([values, hidden]).T, log_weights)


def _drawn_value(
    key: Array, row: _Row, node: Array, predictors: Predictors, scale: Array
) -> tuple[Array, Array]:
    """Draws of a node from its equation, within its bounds; and the log probability of those."""
    mixing_key, noise_key, discrete_key = random.split(key, 3)
    sources, mean = row.likelihood.family, predictors.mean[0]
    shape, log_weight = jnp.full(mean.shape, row.nodes.shape[node]), jnp.zeros_like(mean)
    if row.bounds is None:
        value = mean + scale * sources.sample(noise_key, shape)
    else:
        mixing = sources.mixing_prior(shape).expand(shape.shape).sample(mixing_key)
        centre, variance = sources.moments(shape, mixing)
        mean, scale = mean + scale * centre, scale * jnp.sqrt(variance)
        low, high = (row.bounds[:, node, None] - mean) / scale
        value = mean + scale * truncated_normal(random.uniform(noise_key, mean.shape), low, high)
        is_bounded = row.is_missing[node] & row.likelihood.counted[node]
        log_weight = jnp.where(is_bounded, log_normal_mass(low, high), 0)
    if row.discrete is not None:
        own = row.discrete.take(node[None])
        drawn, log_weights = own.propose(discrete_key, predictors)
        value = jnp.where(own.columns.is_discrete, drawn[0], value)
        log_weight += jnp.where(row.is_missing[node] & ~row.is_set[node], log_weights[0], 0)
    return value, log_weight


def _floats_a_row(draws: Mapping[str, Any], max_missing: int, count: int) -> int:
    terms = terms_of(draws)
    hidden = terms.rows(HiddenCauses)
    num_latents = max_missing + hidden.stop - hidden.start
    given = sum(kind.count * kind.width for kind in terms.kinds if kind.given_names)
    if _is_linear(draws, max_missing):
        return terms.size * (num_latents + count) + given
    width = sum(terms.size * kind.feeds_scale + kind.width for kind, _, _ in terms.edge_spans)
    width += terms.size * draws["levels"].shape[-1] if "levels" in draws else 0
    return (terms.size + width) * (num_latents + count * _OVERSAMPLING) + given


dag_row = RowModel(_estimate, _floats_a_row, samples_missing=True)
