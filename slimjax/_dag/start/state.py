"""A chain's first state: a given draw or a greedy search, then what each kind of term adds."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from slimjax._core.problem import Sites
from slimjax._core.sources import LearnedShapes
from slimjax._core.updates.shape_scores import fit_shapes
from slimjax._dag.node import Nodes
from slimjax._dag.problem import DagProblem
from slimjax._dag.start.context import with_context, with_levels, without_context
from slimjax._dag.start.discrete import dithered, on_levels, with_discrete_nodes
from slimjax._dag.start.greedy import fill_gaps, search_graph
from slimjax._dag.state import DagState
from slimjax._dag.terms.layout import Terms
from slimjax._dag.transform import Transforms

_BENDS = np.linspace(-8, 8, 33)


def initial_state(key: Array, problem: DagProblem, draw: Sites | None = None) -> DagState:
    """Start at `draw`, which has the form of one draw of a fit with no hidden causes; or search."""
    terms, prior, x, transforms = problem.terms, problem.prior, problem.x.T, problem.transforms
    filling_key, search_key, *kind_keys = random.split(key, 2 + len(terms.kinds))
    if transforms is not None:
        transforms = problem.transforms_at(draw or {"bend": _least_skewed(transforms, problem)})
        x = x if transforms is None else transforms.forward(x)
    if problem.has_gaps:
        bounds = problem.bounds
        if bounds is not None and transforms is not None:
            bounds = transforms.forward(bounds)
        x = fill_gaps(filling_key, x, bounds)
    spread = x
    if problem.columns is not None:
        search_key, dither_key, discrete_key = random.split(search_key, 3)
        x = on_levels(x, problem)
        spread = dithered(dither_key, x, problem)
    if draw is None:
        order, nodes = _searched(search_key, spread, problem)
        nodes, terms = with_context(nodes, x, problem)
    else:
        (order, nodes), terms = (
            _given(draw, problem),
            with_levels(terms, draw.get("subject_levels")),
        )
    slab = (prior.slab_location, prior.learned_slab_rate) if prior.learn_slab else (None, None)
    share = prior.gaussian_share if isinstance(problem.sources, LearnedShapes) else None
    shared = (None if value is None else jnp.asarray(value, float) for value in (*slab, share))
    state = DagState(x, order, nodes, terms, transforms, None, *shared)
    if problem.aimed is not None:
        state = state._replace(active=jnp.zeros((terms.size, terms.size), int))
    for kind, kind_key in zip(terms.kinds, kind_keys, strict=True):
        state = kind.start(kind_key, state, problem)
    if draw is not None:
        state = state._replace(
            terms=state.terms.read({n: v for n, v in draw.items() if n != "subject_variance"})
        )
    # Terms that are not edges have just taken over a part of the noise.
    if draw is None or not all(kind.are_edges for kind in terms.kinds):
        state = _with_noise(state, problem)
    if problem.columns is not None:
        state = with_discrete_nodes(discrete_key, state, problem)
    return _with_densities(state, problem)


def _least_skewed(transforms: Transforms, problem: DagProblem) -> Array:
    """The bend that makes each column's own distribution most nearly symmetric."""
    x = problem.x.T
    share = problem.counted * ~jnp.isnan(x)
    share /= jnp.maximum(share.sum(1, keepdims=True), 1)

    def skew(bend: Array) -> Array:
        z = transforms._replace(bend=jnp.full(len(x), bend)).forward(jnp.nan_to_num(x))
        z -= (share * z).sum(1, keepdims=True)
        return (share * z**3).sum(1) / ((share * z**2).sum(1) + 1e-6) ** 1.5

    bends = jnp.asarray(_BENDS)
    # The small cost keeps a column straight if bending does nothing for it.
    return bends[(abs(lax.map(skew, bends)) + 0.01 * abs(bends)[:, None]).argmin(0)]


def _searched(key: Array, x: Array, problem: DagProblem) -> tuple[Array, Nodes]:
    """The order and edges of a greedy search. The noise is standard normal for now."""
    terms, size, knowledge = problem.terms, problem.terms.size, problem.knowledge
    order, found = search_graph(
        key,
        without_context(terms.edge_features(x), x, problem),
        problem.unset,
        ~knowledge.forbidden,
        knowledge.before,
        problem.sources,
        problem.order,
    )
    columns, included, start = [jnp.zeros((size, 1))], [], 0
    for kind, _, _ in terms.mean_spans:
        own = jnp.zeros((kind.count, size, kind.width))
        if kind.are_edges:
            own, start = found[..., start : start + kind.width], start + kind.width
        elif kind.is_offset:
            own = jnp.eye(size)[None]
        columns.append(own.swapaxes(0, 1).reshape(size, -1))
        included.append((own != 0).any(2).T)
    absent = [False] * len(terms.scale_spans)
    present = terms.per_term([*included, *absent], True, (size,)) | problem.required
    scales = jnp.zeros((size, len(terms.term_of_scale_column))) if absent else None
    return order, Nodes(present, jnp.hstack(columns), jnp.zeros(size), jnp.zeros(size, int), scales)


def _given(draw: Sites, problem: DagProblem) -> tuple[Array, Nodes]:
    """The order and nodes of a draw, less any terms that its order or the knowledge bars."""
    terms = problem.terms
    order = jnp.asarray(draw["order"], int) if problem.order is None else problem.order
    edges, others = jnp.split(jnp.asarray(draw["weights"]), [terms.size])
    hidden = jnp.zeros((terms.num_scalars - 1 - len(draw["weights"]), terms.size))
    absent = {name: own for kind in terms.kinds for name, own in kind.zeros().items()}
    nodes = terms.nodes({**absent, **draw, "weights": jnp.vstack([edges, hidden, others])})
    included = (nodes.included & problem.allowed(order)) | problem.required
    if (scales := nodes.scale_coefficients) is not None:
        scales = scales * included[:, terms.term_of_scale_column]
    coefficients = nodes.coefficients * included[:, terms.term_of_column]
    return order, Nodes(included, coefficients, nodes.log_scale, nodes.shape.astype(int), scales)


def _with_noise(state: DagState, problem: DagProblem) -> DagState:
    """Each node takes the shape, intercept and scale that best fit what its terms leave."""
    nodes, likelihood = state.nodes, state.likelihood(problem)
    noise = likelihood.levelled(likelihood.noise(nodes), nodes)
    fits = fit_shapes(noise.values, likelihood.counted, likelihood.family)
    shape = fits.score.argmax(1)
    best, is_intercept = fits.of(shape), np.arange(len(likelihood.design)) == 0
    coefficients = nodes.coefficients + is_intercept * noise.intercept(best.location)[:, None]
    nodes = nodes._replace(coefficients=coefficients, log_scale=jnp.log(best.scale), shape=shape)
    return state._replace(nodes=nodes)


def _with_densities(state: DagState, problem: DagProblem) -> DagState:
    """Each kind's density is about the share of its terms that are included."""
    allowed, kinds = problem.allowed(state.order), []
    for kind, own, _ in state.terms.spans:
        count, total = (
            kind.tally(m[:, own], problem.prior) for m in (state.nodes.included, allowed)
        )
        kinds.append(kind if kind.is_offset else replace(kind, density=(count + 1) / (total + 2)))
    return state._replace(terms=Terms(tuple(kinds)))
