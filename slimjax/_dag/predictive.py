"""The density of one row under one draw of a DAG, with what the row lacks integrated out."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array, lax, random

from slimjax._core.problem import Sites
from slimjax._core.rows import RowEstimates, RowModel, averaged, integrate, source_terms
from slimjax._core.sources import Sources, hidden_sources
from slimjax._dag.node import Likelihood, Nodes
from slimjax._dag.terms.hidden import HiddenCauses
from slimjax._dag.terms.layout import Terms
from slimjax._dag.terms.registry import terms_of
from slimjax._numerics import importance
from slimjax._numerics.permutations import positions, respecting

# Draws that take no notice of a value's children are cheap, and most of them count for little.
_OVERSAMPLING = 8


def _estimate(
    key: Array, draw: Sites, x: Array, is_set: Array, sources: Sources, max_missing: int, count: int
) -> RowEstimates:
    """Estimate one row, exactly if nothing is hidden or missing. Set cells have no density."""
    terms = terms_of(draw)
    nodes, filled = terms.nodes(draw), jnp.nan_to_num(x)[:, None]
    likelihood = Likelihood(terms.design(filled), filled, ~is_set[:, None], sources)
    loadings, hidden_shape = jnp.zeros((len(x), 0)), draw.get("hidden_shape", jnp.zeros(0, int))
    if terms.has(HiddenCauses):
        loadings = nodes.coefficients[:, terms.span_of(HiddenCauses).columns]
    elif not max_missing:
        return RowEstimates(likelihood.log_cells(nodes).sum(), x, x, x[:0])
    method = _by_fitted_proposal if terms.is_linear or not max_missing else _by_likelihood_weighting
    return method(key, x, terms, nodes, likelihood, loadings, hidden_shape, max_missing, count)


def _by_fitted_proposal(
    key: Array,
    x: Array,
    terms: Terms,
    nodes: Nodes,
    likelihood: Likelihood,
    loadings: Array,
    hidden_shape: Array,
    max_missing: int,
    count: int,
) -> RowEstimates:
    """Estimate a row by importance sampling, where the residuals are linear in the unknowns."""
    sources, counted, num_hidden = likelihood.family, likelihood.counted[:, 0], len(hidden_shape)
    is_missing, missing = lax.top_k(jnp.isnan(x).astype(float), max_missing)
    through_missing = (jnp.eye(len(x)) - nodes.coefficients[:, terms.edge_columns[:, 0]])[
        :, missing
    ]
    slopes = (jnp.hstack([through_missing, -loadings]) / nodes.scale).T
    in_use, identity = (loadings != 0).any(0), jnp.eye(max_missing + num_hidden)
    is_set = (is_missing > 0) & ~counted[missing]
    set_values = importance.Terms(jnp.zeros(max_missing), identity[:, :max_missing], is_set)
    others = [source_terms(likelihood.residual(nodes)[:, 0], slopes, counted, sources, nodes.shape)]
    if num_hidden:
        causes = (jnp.zeros(num_hidden), identity[:, max_missing:], in_use)
        others.append(source_terms(*causes, hidden_sources(sources), hidden_shape))
    log_density, mean, sample = integrate(
        key, jnp.append(is_missing > 0, in_use), set_values, others, count
    )
    filled = likelihood.x[:, 0]
    return RowEstimates(
        log_density - nodes.log_scale @ counted,
        filled.at[missing].add(mean[:max_missing]),
        filled.at[missing].add(sample[:max_missing]),
        mean[max_missing:],
    )


def _by_likelihood_weighting(
    key: Array,
    x: Array,
    terms: Terms,
    nodes: Nodes,
    likelihood: Likelihood,
    loadings: Array,
    hidden_shape: Array,
    max_missing: int,
    count: int,
) -> RowEstimates:
    """Hidden causes and missing values are drawn in turn, causes first (Fung and Chang, 1990).

    Through a curve, a value can have several modes, and a fitted normal would miss some.
    """
    hidden_key, noise_key, set_key, choice_key = random.split(key, 4)
    sources, observed, count = likelihood.family, ~jnp.isnan(x), count * _OVERSAMPLING
    hidden = hidden_sources(sources).sample(hidden_key, jnp.tile(hidden_shape[:, None], count))
    position = positions(respecting(jnp.arange(len(x)), terms.by_variable(nodes.included).T))
    missing = jnp.argsort(jnp.where(observed, len(x), position))[:max_missing]
    missing_nodes = nodes.of(missing)
    node_noise = missing_nodes.scale * sources.sample(
        noise_key, jnp.tile(missing_nodes.shape[:, None], count)
    )
    coefficients = nodes.coefficients[:, terms.edge_columns].swapaxes(0, 1)

    # `effects` is what the unknown values add to each node, beyond what zeros in their place do.
    def fill(effects: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        node, noise, free_value = inputs
        value = noise + effects[node] - likelihood.noise(nodes)[node]
        value = jnp.where(likelihood.counted[node], value, free_value)
        change = terms.edge_features(value) - terms.edge_features(jnp.zeros(1))
        return effects + ~observed[node] * (coefficients[node] @ change), value

    inputs = (missing, node_noise, random.normal(set_key, node_noise.shape))
    effects, values = lax.scan(fill, loadings @ hidden, inputs)
    seen = likelihood._replace(
        x=likelihood.x - effects, counted=likelihood.counted & observed[:, None]
    )
    latents = jnp.vstack([values, hidden]).T
    log_density, *estimates = averaged(choice_key, latents, seen.log_cells(nodes).sum(0))
    mean, sample = (
        jnp.where(observed, x, x.at[missing].set(part[:max_missing])) for part in estimates
    )
    return RowEstimates(log_density, mean, sample, estimates[0][max_missing:])


def _floats_a_row(draws: Mapping[str, Any], max_missing: int, count: int) -> int:
    terms = terms_of(draws)
    num_latents = max_missing + terms.num_scalars - 1 - terms.size
    if terms.is_linear or not max_missing:
        return terms.size * (num_latents + count)
    return (terms.size + terms.edge_columns.shape[1]) * (num_latents + count * _OVERSAMPLING)


dag_row = RowModel(_estimate, _floats_a_row, samples_missing=True)
