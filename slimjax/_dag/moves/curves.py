"""Whether each link is absent, straight or curved, drawn with its function integrated out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from slimjax._core.updates.candidates import choose_candidates
from slimjax._core.updates.regression import WeightPrior
from slimjax._numerics import lapack
from slimjax._numerics.variates import categorical

MAX_VISITS = 6
"""Sources of one target that a sweep revisits."""
# The features are collinear on the data, so rounding error alone could spoil the factorisation.
_ROUNDING = 8


class Links(NamedTuple):
    """Each link's straight part, and its curve."""

    included: Bool[Array, "*links"]
    weights: Float[Array, "*links"]
    curved: Bool[Array, "*links"]
    kind: Int[Array, "*links"]
    curves: Float[Array, "*links features"]


class CurvePrior(NamedTuple):
    log_odds: Float[Array, "targets sources"]
    variances: Float[Array, "kinds features"]


def update_curves(
    key: PRNGKeyArray,
    links: Links,
    intercept: Float[Array, " targets"],
    straight: WeightPrior,
    prior: CurvePrior,
    basis: Float[Array, "sources features rows"],
    residual: Float[Array, "targets rows"],
    precision: Float[Array, "targets rows"],
    max_visits: int = MAX_VISITS,
) -> tuple[Links, Float[Array, " targets"]]:
    """Visit some of each target's sources in turn. `links` is target x source.

    Each visit is a collapsed Gibbs draw of the link's indicators, in proportion to their prior
    times the normal marginal likelihood, and then of its coefficients (Smith and Kohn, 1996).
    The first feature of `basis` is the source itself. Returns the links and the intercept.
    """
    choice_key, visits_key, kind_key = random.split(key, 3)
    targets, num_visits = jnp.arange(len(residual)), min(len(basis), max_visits)
    allowed = (prior.log_odds > -jnp.inf) | (straight.log_odds > -jnp.inf)
    present = links.included | links.curved
    chosen, correction = choose_candidates(choice_key, present, allowed, num_visits)
    design = jnp.concatenate([jnp.ones_like(basis[:, :1]), basis], axis=1)

    def visit(carry: tuple, inputs: tuple) -> tuple[tuple, Links]:
        (intercept, residual, count), (visit_key, sources, link) = carry, inputs
        cells, others = (targets, sources), count - (link.included | link.curved)
        link, intercept, residual = jax.vmap(_draw_link, (0,) * 9 + (None,))(
            random.split(visit_key, len(targets)),
            link,
            intercept,
            straight.at(cells)._replace(
                intercept_variance=straight.intercept_variance + 0 * intercept
            ),
            prior.log_odds[cells],
            correction[targets, others],
            design[sources],
            residual,
            precision,
            prior.variances,
        )
        return (intercept, residual, others + (link.included | link.curved)), link

    cells = (targets, chosen.T)
    visited = jax.tree.map(lambda part: part[cells], links)
    (intercept, _, _), visited = lax.scan(
        visit,
        (intercept, residual, present[cells].sum(0)),
        (random.split(visits_key, num_visits), chosen.T, visited),
    )
    links = jax.tree.map(lambda old, new: old.at[cells].set(new), links, visited)
    unused = random.randint(kind_key, present.shape, 0, len(prior.variances))
    return links._replace(kind=jnp.where(links.curved, links.kind, unused)), intercept


def _draw_link(
    key: Array,
    link: Links,
    intercept: Array,
    straight: WeightPrior,
    curve_odds: Array,
    correction: Array,
    design: Array,
    residual: Array,
    precision: Array,
    variances: Array,
) -> tuple[Links, Array, Array]:
    """Choose among no curve, its present kind and a random one, each with and without a weight.

    The unknowns are the intercept, the curve, and last the weight, in units of their priors. So one
    factorisation gives the evidence with the weight and, less its last row, without.
    """
    kind_key, choice_key, noise_key = random.split(key, 3)
    columns = np.append(np.arange(len(design)), 1)
    old = jnp.append(intercept, link.curves).at[1].add(link.weights)
    weighted = design * precision
    gram = weighted @ design.T
    cross = (weighted @ residual + gram @ old)[columns]
    gram = gram[np.ix_(columns, columns)]
    gram *= 1 + _ROUNDING * jnp.finfo(gram.dtype).eps * jnp.eye(len(gram))
    kinds = jnp.stack([link.kind, link.kind, random.randint(kind_key, (), 0, len(variances))])
    centre = straight.mean * lax.rsqrt(straight.variance)

    def factorised(curve_variance: Array) -> tuple[Array, Array, Array]:
        scale = jnp.sqrt(
            jnp.hstack([straight.intercept_variance, curve_variance, straight.variance])
        )
        lower = lapack.cholesky(gram * scale * scale[:, None] + jnp.eye(len(gram)))
        return scale, lower, lapack.solve_triangular(lower, (scale * cross).at[-1].add(centre))

    scale, lower, whitened = jax.vmap(factorised)(variances[kinds].at[0].set(0))
    gains = whitened**2 / 2 - jnp.log(jnp.diagonal(lower, axis1=1, axis2=2))
    without = gains[:, :-1].sum(1) + jnp.array([0, 1, 1]) * -jnp.log(2)
    without += jax.nn.log_sigmoid(jnp.array([-1, 1, 1]) * curve_odds)
    weight_terms = jnp.stack([jnp.zeros(3), gains[:, -1] - centre**2 / 2])
    weight_terms += jax.nn.log_sigmoid(jnp.array([[-1], [1]]) * straight.log_odds)
    log_weights = (without + weight_terms).at[0, 0].add(-correction)
    included, option = jnp.divmod(categorical(choice_key, log_weights.ravel()), 3)

    noise = (whitened[option] + random.normal(noise_key, cross.shape)).at[-1].multiply(included)
    values = scale[option] * lapack.solve_triangular(lower[option], noise, transposed=True)
    drawn = Links(included > 0, values[-1], option > 0, kinds[option], values[1:-1])
    change = values[:-1].at[1].add(values[-1]) - old
    # Where even that has no factor, the link waits a sweep.
    valid = jnp.isfinite(gains).all()
    return jax.tree.map(
        lambda new, kept: jnp.where(valid, new, kept),
        (drawn, values[0], residual - change @ design),
        (link, intercept, residual),
    )
