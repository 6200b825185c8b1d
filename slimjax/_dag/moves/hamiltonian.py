"""Hamiltonian Monte Carlo for each node's weights, intercept and noise scale.

Given the mixing variables, sharp noise pins the weights far more tightly than the data do, and a
Gibbs draw crawls. With those integrated out the posterior is close to a normal whose precision is
the Fisher information, so a short trajectory gives a nearly independent draw with no tuning.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from slimjax._core.updates.shape_scores import expected_information
from slimjax._dag.moves.whitening import Whitening
from slimjax._dag.node import Likelihood, Nodes
from slimjax._dag.node_prior import NodePrior
from slimjax._numerics.variates import Variates

_NUM_STEPS = 3
# A quarter of the period of a standard normal, and a little more.
_DURATION = 1.7
# This share of the trajectories take shorter steps, in case the information is far off.
_CAUTIOUS_SHARE = 0.1


def propose_coefficients(
    key: PRNGKeyArray,
    nodes: Nodes,
    likelihood: Likelihood,
    gram: Float[Array, "*nodes columns columns"],
    prior: NodePrior,
) -> tuple[Nodes, Float[Array, " nodes"]]:
    """Leapfrog steps, with the Fisher information as the mass matrix (Neal, 2011).

    A coefficient's step is in proportion to σ, which moves half a step before it and half after.
    Each part is a shear and the whole is symmetric, so the map is reversible and keeps volume.

    Returns
    -------
    The end of the trajectory, and the kinetic energy at its start less that at its end.
    """
    size, width = nodes.coefficients.shape
    variates = Variates(key, size * (2 * width + 2))
    location, _, stretch = likelihood.num_counted * expected_information(
        likelihood.family, nodes.shape
    )
    # The priors add about one to the information on each parameter.
    location, stretch = location + 1, stretch + 2
    whitening = Whitening.of(nodes.included, variates.uniform(size, width), gram, 1 / location)
    uniform = variates.uniform(size)
    length = jnp.minimum(1, uniform / _CAUTIOUS_SHARE) ** 2 * (0.85 + 0.3 * uniform)
    length *= _DURATION / _NUM_STEPS
    step, scale_step = (length * lax.rsqrt(location))[:, None], length * lax.rsqrt(stretch)

    def log_prior(coefficients: Array, log_scale: Array) -> Array:
        return prior.log_density(
            nodes._replace(coefficients=coefficients, log_scale=log_scale)
        ).sum()

    def leapfrog(carry: tuple, shares: Array) -> tuple[tuple, None]:
        (nodes, momentum, scale_momentum), (drift, kick) = carry, shares
        half = drift * scale_step * scale_momentum / 2
        change = drift * step * jnp.exp(nodes.log_scale + half)[:, None] * momentum
        nodes = nodes._replace(
            coefficients=nodes.coefficients + whitening.colour(change, nodes.coefficients),
            log_scale=nodes.log_scale + 2 * half,
        )
        score = likelihood.score(nodes)
        slope, scale_slope = jax.grad(log_prior, (0, 1))(nodes.coefficients, nodes.log_scale)
        momentum += kick * step * nodes.scale * whitening.whiten(score.coefficients + slope)
        scale_momentum += kick * scale_step * (score.log_scale + scale_slope)
        return (nodes, momentum, scale_momentum), None

    def kinetic_energy(momentum: Array, scale_momentum: Array) -> Array:
        return ((momentum**2).sum(1) + scale_momentum**2) / 2

    start = variates.normal(*whitening.kept.shape) * whitening.kept, variates.normal(size)
    shares = jnp.array([(0, 0.5), *[(1, 1)] * (_NUM_STEPS - 1), (1, 0.5)], gram.dtype)
    (proposal, *end), _ = lax.scan(leapfrog, (nodes, *start), shares)
    return proposal, kinetic_energy(*start) - kinetic_energy(*end)
