"""The steps that curved links add to a DAG's sweep."""

import jax
import jax.numpy as jnp
from jax import Array

from slimjax._core.prior import curve_density_prior
from slimjax._core.problem import DagProblem
from slimjax._core.updates import shared, sparsity, views
from slimjax._core.updates.views import Sites
from slimjax._dag.moves.curves import CurvePrior, Links, update_curves
from slimjax._dag.moves.missing import update_gaps
from slimjax._dag.moves.proposal import Mechanism
from slimjax._dag.moves.reversal import EdgePrior
from slimjax._dag.terms.basis import feature_variances, features


def start(found: Array) -> tuple[Array, Sites]:
    """Part the search's source x target x feature weights into straight links and curves."""
    size, curved = len(found), (found[..., 1:] != 0).any(2)
    return found[..., 0] * ~curved, {
        "curved": curved.astype(int),
        "curves": found * curved[..., None],
        "curve_kind": jnp.full((size, size), len(feature_variances()) // 2),
        "curve_density": (curved.sum() + 1) / (size * (size - 1) / 2 + 2),
    }


def step_curves(key: Array, z: Sites, problem: DagProblem) -> Sites:
    """Integrates out u and η. A later step draws them."""
    x, (mean, precision) = views.completed(z, problem), views.source_normal(z, problem)
    size, straight = len(x), shared.weight_prior(z, problem)
    current = Links(
        z["included"][:size] > 0, z["weights"][:size], z["curved"] > 0, z["curve_kind"], z["curves"]
    )
    log_odds = jax.scipy.special.logit(z["curve_density"] * views.possible_edges(z, problem))
    links, intercept = update_curves(
        key,
        _transposed(current),
        z["intercept"],
        jax.tree.map(jnp.transpose, straight.at(slice(size))),
        CurvePrior(log_odds.T, jnp.asarray(feature_variances())),
        features(x),
        views.dag_noise(z, problem) - mean,
        precision,
    )
    links = _transposed(links)
    return {
        "included": z["included"].at[:size].set(links.included.astype(int)),
        "weights": z["weights"].at[:size].set(links.weights),
        "curved": links.curved.astype(int),
        "curve_kind": links.kind,
        "curves": links.curves,
        "intercept": intercept,
    }


def step_density(key: Array, z: Sites, problem: DagProblem) -> Sites:
    curved, prior = z["curved"] > 0, curve_density_prior(problem.prior)
    return {
        "curve_density": sparsity.draw_density(
            key, curved, views.possible_edges(z, problem), prior, None
        )
    }


def step_imputed(key: Array, z: Sites, problem: DagProblem, free: Array | bool = True) -> Sites:
    x, (mean, precision) = views.completed(z, problem), views.source_normal(z, problem)
    imputed = update_gaps(
        key,
        x,
        free & jnp.isnan(views.data(problem)),
        z["curves"].at[..., 0].add(z["weights"][: len(x)]),
        views.dag_noise(z, problem) - mean,
        precision,
    )
    return {"imputed": imputed.T}


def with_curves(
    graph: Mechanism, x: Array, prior: EdgePrior, z: Sites, problem: DagProblem
) -> tuple[Mechanism, Array, EdgePrior]:
    """The arguments of an order move, with the curves added as terms."""

    def columns(straight: Array, curves: Array) -> Array:
        return jnp.hstack([straight, curves.swapaxes(0, 1).reshape(len(curves), -1)])

    basis, probability = features(x[: len(z["curves"])]), z["curve_density"]
    probability *= ~problem.knowledge.forbidden
    variance = jnp.asarray(feature_variances())[z["curve_kind"]]
    return (
        graph._replace(
            included=columns(graph.included, z["curved"] > 0),
            weights=columns(graph.weights, z["curves"]),
        ),
        jnp.vstack([x, basis.reshape(-1, x.shape[1])]),
        prior._replace(
            log_present=jnp.vstack([prior.log_present, jnp.log(probability)]),
            log_absent=jnp.vstack([prior.log_absent, jnp.log1p(-probability)]),
            curve_variance=columns(jnp.full_like(graph.weights, jnp.inf), variance),
        ),
    )


def mechanism_sites(graph: Mechanism) -> Sites:
    """The sites behind a graph from `with_curves`."""
    size = len(graph.included)
    included, curved = graph.included[:, :-size], graph.included[:, -size:]
    weights, curves = jnp.split(graph.weights, [included.shape[1]], axis=1)
    return views.mechanism_sites(graph._replace(included=included, weights=weights)) | {
        "curved": curved.T.astype(int),
        "curves": curves.reshape(size, size, -1).swapaxes(0, 1),
    }


def _transposed(links: Links) -> Links:
    return jax.tree.map(lambda part: part.swapaxes(0, 1), links)
