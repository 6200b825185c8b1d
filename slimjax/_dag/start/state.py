"""A chain's first state: its own greedy search, then what each kind of term adds."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from slimjax._core.sources import LearnedShapes
from slimjax._core.updates.shape_scores import fit_shapes
from slimjax._dag.node import Nodes
from slimjax._dag.problem import DagProblem
from slimjax._dag.start.greedy import fill_gaps, search_graph
from slimjax._dag.state import DagState
from slimjax._dag.terms.layout import Terms


def initial_state(key: Array, problem: DagProblem) -> DagState:
    terms, prior, knowledge, x = problem.terms, problem.prior, problem.knowledge, problem.x.T
    filling_key, search_key, *kind_keys = random.split(key, 2 + len(terms.kinds))
    if problem.has_gaps:
        x = fill_gaps(filling_key, x)
    order, found = search_graph(
        search_key,
        terms.edge_features(x),
        problem.counted,
        ~knowledge.forbidden,
        knowledge.before,
        problem.sources,
        problem.order,
    )
    nodes = _with_edges(found, problem)
    slab = (prior.slab_location, prior.learned_slab_rate) if prior.learn_slab else (None, None)
    share = prior.gaussian_share if isinstance(problem.sources, LearnedShapes) else None
    shared = (None if value is None else jnp.asarray(value, float) for value in (*slab, share))
    state = DagState(x, order, nodes, terms, *shared)
    for kind, kind_key in zip(terms.kinds, kind_keys, strict=True):
        state = kind.start(kind_key, state, problem)
    return _with_densities(_with_noise(state, problem), problem)


def _with_edges(found: Array, problem: DagProblem) -> Nodes:
    """From source x target x feature coefficients. The noise is standard normal for now."""
    terms, size = problem.terms, problem.terms.size
    columns, included, start = [jnp.zeros((size, 1))], [], 0
    for kind in terms.kinds:
        own = jnp.zeros((kind.count, size, kind.width))
        if kind.are_edges:
            own, start = found[..., start : start + kind.width], start + kind.width
        columns.append(own.swapaxes(0, 1).reshape(size, -1))
        included.append((own != 0).any(2).T)
    present = terms.per_term(included, True, (size,)) | problem.required
    return Nodes(present, jnp.hstack(columns), jnp.zeros(size), jnp.zeros(size, int))


def _with_noise(state: DagState, problem: DagProblem) -> DagState:
    """Each node takes the shape, intercept and scale that best fit what its terms leave."""
    nodes, likelihood = state.nodes, state.likelihood(problem)
    fits = fit_shapes(likelihood.noise(nodes), likelihood.counted, likelihood.family)
    shape = fits.score.argmax(1)
    best, is_intercept = fits.of(shape), np.arange(len(likelihood.design)) == 0
    coefficients = nodes.coefficients + is_intercept * best.location[:, None]
    return state._replace(nodes=Nodes(nodes.included, coefficients, jnp.log(best.scale), shape))


def _with_densities(state: DagState, problem: DagProblem) -> DagState:
    """Each kind's density is about the share of its terms that are included."""
    allowed, kinds = problem.allowed(state.order), []
    for kind, own, _ in state.terms.spans:
        axis = 0 if kind.density_axes(problem.prior) else None
        count, total = state.nodes.included[:, own].sum(axis), allowed[:, own].sum(axis)
        kinds.append(replace(kind, density=(count + 1) / (total + 2)))
    return state._replace(terms=Terms(tuple(kinds)))
