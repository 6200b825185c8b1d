"""The density of one row under one draw of a DAG, with what the row lacks integrated out."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from slimjax._core.problem import Sites
from slimjax._core.rows import RowEstimates, RowModel, averaged, source_terms
from slimjax._core.sources import Sources, hidden_sources
from slimjax._dag.node import Likelihood, Nodes
from slimjax._dag.terms.hidden import HiddenCauses
from slimjax._dag.terms.layout import Terms
from slimjax._dag.terms.registry import terms_of
from slimjax._dag.transform import Transforms
from slimjax._numerics import importance
from slimjax._numerics.permutations import positions, respecting

# Draws that take no notice of a value's children are cheap, and most of them count for little.
_OVERSAMPLING = 8


class _Row(NamedTuple):
    """One row under one draw. In `likelihood` it is transformed, with zero for a missing value."""

    is_missing: Array
    terms: Terms
    nodes: Nodes
    transforms: Transforms | None
    likelihood: Likelihood
    loadings: Array
    hidden_shape: Array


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
    terms, transforms, is_missing = terms_of(draw), Transforms.of(draw), jnp.isnan(x)
    nodes, filled, log_jacobian = terms.nodes(draw), jnp.nan_to_num(x)[:, None], jnp.zeros(())
    if transforms is not None:
        log_jacobian = transforms.log_slope(filled)[:, 0] @ ~(is_missing | is_set)
        filled = jnp.where(is_missing[:, None], 0, transforms.forward(filled))
    likelihood = terms.likelihood(filled, ~is_set[:, None], sources)
    loadings, hidden_shape = jnp.zeros((len(x), 0)), draw.get("hidden_shape", jnp.zeros(0, int))
    if terms.has(HiddenCauses):
        loadings = nodes.coefficients[:, terms.span_of(HiddenCauses).columns]
    elif not max_missing:
        return RowEstimates(likelihood.log_cells(nodes).sum() + log_jacobian, x, x, x[:0])

    sample_key, choice_key = random.split(key)
    row = _Row(is_missing, terms, nodes, transforms, likelihood, loadings, hidden_shape)
    method = _by_fitted_proposal if terms.is_linear or not max_missing else _by_likelihood_weighting
    missing, latents, log_weights = method(sample_key, row, max_missing, count)
    if transforms is not None:
        values = transforms.columns(missing).inverse(latents[:, :max_missing].T)
        latents = latents.at[:, :max_missing].set(values.T)
    log_density, *estimates = averaged(choice_key, latents, log_weights)
    mean, sample = (
        jnp.where(is_missing, x.at[missing].set(part[:max_missing]), x) for part in estimates
    )
    return RowEstimates(log_density + log_jacobian, mean, sample, estimates[0][max_missing:])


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
    sources, count, zero = likelihood.family, count * _OVERSAMPLING, jnp.zeros(1)
    hidden = hidden_sources(sources).sample(hidden_key, jnp.tile(row.hidden_shape[:, None], count))
    position = positions(respecting(jnp.arange(size), terms.by_variable(nodes.included).T))
    missing = jnp.argsort(jnp.where(row.is_missing, position, size))[:max_missing]
    residuals = sources.sample(noise_key, jnp.tile(nodes.shape[missing, None], count))
    set_values = random.normal(set_key, residuals.shape)
    if row.transforms is not None:
        set_values = row.transforms.columns(missing).forward(set_values)

    # The carry is the likelihood with the values so far in place of zeros, as sources only.
    def fill(carry: tuple, inputs: tuple[Array, Array, Array]) -> tuple[tuple, Array]:
        (x, log_spread), (node, residual, set_value) = carry, inputs
        own = likelihood._replace(x=x, scale_design=None, held_spread=log_spread).of(node)
        value = own.noise_scale(nodes.of(node)) * residual - own.noise(nodes.of(node))
        value = jnp.where(own.counted, value, set_value)

        def effect(coefficients: Array, columns: np.ndarray, features: Callable) -> Array:
            slopes = row.is_missing[node] * coefficients[:, columns][:, node]
            return slopes @ (features(value) - features(zero))

        x -= effect(nodes.coefficients, terms.edge_columns, terms.edge_features)
        if log_spread is not None:
            columns, features = terms.scale_edge_columns, terms.scale_edge_features
            log_spread += effect(nodes.scale_coefficients, columns, features)
        return (x, log_spread), value

    start = likelihood.x - row.loadings @ hidden, likelihood.log_spread(nodes)
    start = jax.tree.map(lambda part: jnp.broadcast_to(part, (size, count)), start)
    (x, log_spread), values = lax.scan(fill, start, (missing, residuals, set_values))
    counted = likelihood.counted & ~row.is_missing[:, None]
    seen = likelihood._replace(x=x, counted=counted, scale_design=None, held_spread=log_spread)
    return _Samples(missing, jnp.vstack([values, hidden]).T, seen.log_cells(nodes).sum(0))


def _floats_a_row(draws: Mapping[str, Any], max_missing: int, count: int) -> int:
    terms = terms_of(draws)
    num_latents = max_missing + terms.num_scalars - 1 - terms.size
    if terms.is_linear or not max_missing:
        return terms.size * (num_latents + count)
    width = sum(terms.size * kind.feeds_scale + kind.width for kind, _, _ in terms.edge_spans)
    return (terms.size + width) * (num_latents + count * _OVERSAMPLING)


dag_row = RowModel(_estimate, _floats_a_row, samples_missing=True)
