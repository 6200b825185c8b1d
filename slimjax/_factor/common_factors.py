"""A classical factor analysis, as the start of a chain whose factors are about normal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from slimjax._numerics.linalg import row_sums
from slimjax._numerics.rotations import best_rotation

_ROUNDS, _LEAST_UNIQUE_SHARE = 10, 0.05
# Each chain has its own margin, so chains differ on a doubtful factor until they have sampled it.
_MARGINS = (1.0, 1.3)


class CommonFactors(NamedTuple):
    factors: Float[Array, "count rows"]
    active: Bool[Array, " count"]


def common_factors(
    key: PRNGKeyArray, x: Float[Array, "variables rows"], count: int, oblique: bool
) -> CommonFactors:
    """Draws of factors with unit variance, and which of them the data call for.

    Lawley's iteration fits the unique variances. It keeps the axes whose eigenvalues pass the
    largest that noise would give (Marchenko and Pastur, 1967). The rotation is Harris and Kaiser's
    (1964), towards clusters of variables; unless `oblique`, it is applied to uncorrelated factors.
    """
    margin_key, rotation_key, noise_key = random.split(key, 3)
    size, num_rows = x.shape
    margin = random.uniform(margin_key, (), float, *_MARGINS)
    edge, variance = (1 + margin * (size / num_rows) ** 0.5) ** 2, (x**2).mean(1) + 1e-6

    def principal_axes(unique: Array) -> tuple[Array, Array]:
        """The axes as rows, and the variance that each has beyond the noise's."""
        left, values, _ = jnp.linalg.svd(x / jnp.sqrt(unique * num_rows)[:, None], False)
        spare = (0, max(0, count - len(values)))
        excess = jnp.where(values**2 > edge, values**2 - 1, 0)
        excess = jnp.pad(excess[:count], spare)
        return jnp.pad(left.T[:count], (spare, (0, 0))) * (excess > 0)[:, None], excess

    def refit(_: Array, unique: Array) -> Array:
        axes, excess = principal_axes(unique)
        return jnp.maximum(variance - unique * (excess @ axes**2), _LEAST_UNIQUE_SHARE * variance)

    unique = lax.fori_loop(0, _ROUNDS, refit, variance)
    axes, excess = principal_axes(unique)
    rotation = best_rotation(rotation_key, axes, lambda vectors: row_sums(vectors**4))
    share = (excess / (1 + excess))[:, None]
    factors = jnp.sqrt(share / (1 + excess[:, None])) * (axes / jnp.sqrt(unique) @ x)
    factors += jnp.sqrt(1 - share) * random.normal(noise_key, factors.shape)
    if oblique:
        factors *= jnp.sqrt(jnp.where(excess > 0, excess, 1))[:, None]
    factors = rotation @ factors
    active = rotation**2 @ (excess > 0) > 0.5
    return CommonFactors(factors / factors.std(1, keepdims=True), active)
