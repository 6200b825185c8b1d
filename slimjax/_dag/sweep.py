"""The start and the sweep of a chain on `models.dag`."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, random

from slimjax._core.prior import (
    confidence_prior,
    intercept_prior,
    signal_variance_prior,
    slab_location_prior,
    slab_rate_prior,
)
from slimjax._core.problem import DagProblem
from slimjax._core.slab import MINUS, PLUS
from slimjax._core.updates import shared, views
from slimjax._core.updates.downstream import Followers, for_one, row_by_row
from slimjax._core.updates.latents import update_latents
from slimjax._core.updates.regression import Regressions, update_weights
from slimjax._core.updates.shape_scores import fit_shapes
from slimjax._core.updates.sources import Placement, propose_placement
from slimjax._core.updates.variances import (
    ScaleEvidence,
    evidence_of_cells,
    evidence_of_weights,
    update_variance,
)
from slimjax._core.updates.views import Sites
from slimjax._dag.moves.add_delete_swap import exchange_parents
from slimjax._dag.moves.order import update_order
from slimjax._dag.moves.reversal import EdgePrior
from slimjax._dag.moves.slab import draw_sides, update_slab
from slimjax._dag.start.greedy import fill_gaps, search_graph
from slimjax._dag.terms import curves, hidden
from slimjax._dag.terms.basis import features
from slimjax._numerics.linalg import row_sums
from slimjax._numerics.permutations import precedes
from slimjax._numerics.variates import accept

_WEIGHTS_A_CURVE = 4


def sweep(
    key: Array, z: Sites, info: Sites, problem: DagProblem, followers: Followers | None = None
) -> tuple[Sites, Sites]:
    """Update every site once."""
    has_hidden = problem.num_latent > 0
    impute: shared.Step = curves.step_imputed if problem.nonlinear else step_imputed
    if followers is not None:
        impute = row_by_row(for_one(impute, _one_gap_a_row), "imputed", followers)
    steps = (
        *([hidden.step_values] if has_hidden else []),
        *([curves.step_curves, curves.step_density] if problem.nonlinear else []),
        step_weights,
        *([impute] if "imputed" in z else []),
        step_noise_variance,
        step_shape,
        *([hidden.step_shape, hidden.step_trade] if has_hidden else []),
        step_exchange,
        *([step_order] if "order" in z else []),
        *([step_slab, step_sides] if "slab_location" in z else []),
        *shared.LINK_STEPS,
        *shared.SOURCE_STEPS,
        *([hidden.step_density, hidden.step_mixing] if has_hidden else []),
    )
    z = shared.run_steps(key, steps, z, problem)
    return z, _info(z, problem)


def start(key: Array, problem: DagProblem) -> tuple[Sites, Sites]:
    """The result of this chain's own greedy search, or an empty graph if the order is given."""
    filling_key, search_key, hidden_key, mixing_key = random.split(key, 4)
    prior, knowledge, counted = problem.prior, problem.knowledge, views.counted(problem)
    x, z = views.data(problem), {}
    size = len(x)
    if problem.has_gaps:
        x = fill_gaps(filling_key, x)
        z["imputed"] = x.T
    basis = features(x) if problem.nonlinear else x[:, None]
    found = jnp.zeros((size, size, basis.shape[1]))
    search = partial(search_graph, search_key, basis, counted, ~knowledge.forbidden)
    if problem.order is None:
        z["order"], found = search(knowledge.before, problem.sources)
    elif problem.num_latent:
        # Hidden causes are planted by what the edges leave unexplained.
        _, found = search(precedes(problem.order), problem.sources)
    weights = found[..., 0]
    if problem.nonlinear:
        weights, own = curves.start(found)
        z |= own
    density = jnp.asarray(prior.edge_density)
    if problem.order is None and prior.share_edge_density:
        density = ((weights != 0).sum() + 1) / (size * (size - 1) / 2 + 2)
    densities = jnp.full(() if prior.share_edge_density else size, density, float)
    if problem.num_latent:
        weights, own = hidden.start(hidden_key, z, weights, problem)
        z |= own
    residual = views.without_curves(z, problem) - weights.T @ views.causes(z, problem)
    fits = fit_shapes(residual, counted, problem.sources)
    best = (jnp.arange(size), fits.score.argmax(1))
    required = problem.with_hidden(knowledge.required, False)
    z |= {
        **shared.initial_link_sites(weights != 0, required, densities, prior),
        **shared.initial_share(problem),
        "weights": weights,
        "intercept": fits.location[best],
        "noise_variance": fits.scale[best] ** 2,
        "source_shape": best[1],
    }
    z["slab_variance"] += weights**2 / z["noise_variance"]
    if prior.learn_slab:
        z["slab_location"] = jnp.asarray(prior.slab_location)
        z["slab_rate"] = jnp.asarray(prior.learned_slab_rate)
        z["slab_side"] = jnp.where(weights > 0, PLUS, MINUS)
    return z | shared.step_mixing(mixing_key, z, problem), _info(z, problem)


def step_weights(key: Array, z: Sites, problem: DagProblem) -> Sites:
    x = views.without_curves(z, problem)
    mean, precision = views.source_normal(z, problem)
    current = Regressions(z["included"].T > 0, z["weights"].T, z["intercept"])
    prior = jax.tree.map(jnp.transpose, shared.weight_prior(z, problem))
    causes = views.causes(z, problem)
    included, weights, intercept = update_weights(key, current, prior, causes, x - mean, precision)
    return {"included": included.T.astype(int), "weights": weights.T, "intercept": intercept}


def step_imputed(key: Array, z: Sites, problem: DagProblem, free: Array | bool = True) -> Sites:
    """A missing cell answers to its own equation and to its children's."""
    x = views.completed(z, problem)
    mean, precision = views.source_normal(z, problem)
    effects = z["weights"][: len(x)] - jnp.eye(len(x))
    residual = views.dag_noise(z, problem) - mean
    outside = jnp.broadcast_to(1 - views.counted(problem), x.shape)
    imputed = update_latents(
        key,
        x,
        effects,
        residual,
        precision,
        own_mean=jnp.zeros_like(x),
        own_precision=outside,
        free=free & jnp.isnan(views.data(problem)),
    )
    return {"imputed": imputed.T}


def step_noise_variance(key: Array, z: Sites, problem: DagProblem) -> Sites:
    variance = update_variance(
        key,
        z["noise_variance"],
        signal_variance_prior(problem.prior),
        evidence_of_cells(views.dag_noise(z, problem), *views.unit_normal(z, problem)),
        _evidence_of_weights(z, problem),
    )
    return {"noise_variance": variance}


def step_shape(key: Array, z: Sites, problem: DagProblem) -> Sites:
    """Integrates out the mixing variables, so `step_mixing` must follow."""
    proposal_key, accept_key = random.split(key)
    current = Placement(z["source_shape"], z["intercept"], z["noise_variance"])
    proposal, log_ratio = propose_placement(
        proposal_key,
        current,
        views.dag_noise(z, problem) + z["intercept"][:, None],
        views.counted(problem),
        views.sources(z, problem),
    )

    def log_prior(state: Placement) -> Array:
        return (
            intercept_prior(problem.prior).log_prob(state.location)
            + signal_variance_prior(problem.prior).log_prob(state.variance)
            + _evidence_of_weights(z, problem).log_likelihood(state.variance)
        )

    moved = accept(accept_key, log_ratio + log_prior(proposal) - log_prior(current))
    shape, location, variance = jax.tree.map(partial(jnp.where, moved), proposal, current)
    return {"source_shape": shape, "intercept": location, "noise_variance": variance}


def step_exchange(key: Array, z: Sites, problem: DagProblem) -> Sites:
    """Integrates out u, η, sides, slab variances and mixing variables. Later steps draw them."""
    graph = exchange_parents(
        key,
        views.mechanisms(z),
        views.causes(z, problem),
        views.dag_noise(z, problem),
        views.counted(problem),
        shared.weight_prior(z, problem).log_odds.T,
        problem.sources,
        views.slab(z, problem),
        intercept_prior(problem.prior),
    )
    return views.mechanism_sites(graph)


def step_order(key: Array, z: Sites, problem: DagProblem) -> Sites:
    """Integrates out u, η, sides, slab variances and mixing variables. Later steps draw them."""
    knowledge, links = problem.knowledge, views.links(z, problem)
    probability = confidence_prior(problem.prior).mean * links.density
    probability = jnp.where(problem.with_hidden(knowledge.open, True), probability, links.required)
    graph, x = views.mechanisms(z), views.causes(z, problem)
    prior = EdgePrior(
        jnp.log(probability),
        jnp.log1p(-probability),
        knowledge.before,
        views.slab(z, problem),
        None,
    )
    if problem.nonlinear:
        graph, x, prior = curves.with_curves(graph, x, prior, z, problem)
    order, graph = update_order(
        key,
        z["order"],
        graph,
        x,
        views.counted(problem),
        prior,
        views.sources(z, problem),
        problem.prior,
        _num_rounds(problem),
    )
    return {"order": order, **(curves if problem.nonlinear else views).mechanism_sites(graph)}


def step_slab(key: Array, z: Sites, problem: DagProblem) -> Sites:
    """Integrates out the sides and the slab variances, which are drawn next."""
    slab = update_slab(
        key,
        views.slab(z, problem),
        z["included"] > 0,
        views.links(z, problem).relative_weights,
        slab_location_prior(problem.prior),
        slab_rate_prior(problem.prior),
    )
    return {"slab_location": jnp.asarray(slab.location), "slab_rate": jnp.asarray(slab.rate)}


def step_sides(key: Array, z: Sites, problem: DagProblem) -> Sites:
    weights = views.links(z, problem).relative_weights
    sides = draw_sides(key, views.slab(z, problem), z["included"] > 0, weights)
    return {"slab_side": sides}


def _one_gap_a_row(key: Array, problem: DagProblem) -> Array:
    gaps = jnp.isnan(views.data(problem))
    return jnp.arange(len(gaps))[:, None] == (gaps + random.uniform(key, gaps.shape)).argmax(0)


def _evidence_of_weights(z: Sites, problem: DagProblem) -> ScaleEvidence:
    return evidence_of_weights(
        z["included"].T > 0, z["weights"].T, z["slab_variance"].T, views.slab_mean(z, problem).T
    )


def _num_rounds(problem: DagProblem) -> int:
    """More variables have more edges to try. With few rows, rounds are cheap and doubt is great."""
    size, num_rows = views.data(problem).shape
    return 1 + size // 20 + min(3, (100 if problem.nonlinear else 400) // num_rows)


def _info(z: Sites, problem: DagProblem) -> Sites:
    cells = problem.sources.log_density(views.unit_sources(z, problem), z["source_shape"][:, None])
    cells -= jnp.log(views.source_scale(z, problem))
    log_likelihood = row_sums(cells * views.counted(problem)).sum()
    curved = problem.with_hidden(z["curved"] if problem.nonlinear else 0, 0)
    info = {
        "log_likelihood": log_likelihood,
        "num_edges": (z["included"] | curved).sum(),
        "num_weights": z["included"].sum() + _WEIGHTS_A_CURVE * curved.sum(),
    }
    return info | ({"hidden_spread": z["hidden"].std(0)} if problem.num_latent else {})
