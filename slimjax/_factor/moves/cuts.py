"""The cut points of ordinal responses, which move with the latent values between them.

Given the latent values, a cut has only the gap between two of them to move in, and crawls (Cowles,
1996). Here each value keeps its relative place between its two cuts instead, and one beyond the
last cut its distance from it. The cuts' density then needs only a few sums for each level.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Float, PRNGKeyArray

from slimjax._core.families.family import FAR, PARAMETER_SCALE, one_hot
from slimjax._core.families.ordinal import Ordinal
from slimjax._numerics.variates import Variates, log_student_t4

_ROUNDS = 6
_Cells = Float[Array, "responses rows"]
_Cuts = Float[Array, "responses width"]


def stretch_cuts(
    key: PRNGKeyArray, cuts: _Cuts, codes: _Cells, latent: _Cells, predictor: _Cells
) -> tuple[_Cuts, _Cells]:
    """Move the even and the odd cuts in turn, and return them with the latent values.

    Each is proposed from a Student t about one Newton step. The ratio is that of the proposals, the
    prior, the latent values' normal density, and the Jacobian: each level's width to the power of
    its count. This is a non-centred update (Papaspiliopoulos, Roberts and Sköld, 2007).
    """
    width, known, residual = (
        cuts.shape[1],
        jnp.nan_to_num(codes),
        jnp.nan_to_num(latent - predictor),
    )
    low, high = Ordinal().bounds(known, cuts)
    place = jnp.nan_to_num((latent - low) / (high - low)).clip(0, 1)
    # The shares of its upper and its lower cut in a value's move.
    upper = jnp.where(low <= -FAR, 1, jnp.where(high >= FAR, 0, place))
    lower = 1 - upper
    terms = [upper**2, upper * lower, lower**2, upper * residual, lower * residual]
    sums = jnp.einsum("sjn,jln->sjl", jnp.stack(terms), one_hot(codes, width, latent))
    in_use, between = cuts < FAR, sums[1]
    count = jnp.round(sums[0] + 2 * between + sums[2]) * in_use * (np.arange(width) > 0)
    curvature, slope = sums[0] + _next(sums[2]), sums[3] + _next(sums[4])

    def one_round(number: Array, current: Array) -> Array:
        variates = Variates(random.fold_in(key, number), 2 * cuts.size)
        moved = current - cuts
        pull = slope + between * _previous(moved) + _next(between * moved)
        neighbours = jnp.stack([_previous(current, -FAR), _next(current, FAR)])
        counts = jnp.stack([count, _next(count)])

        def at(cut: Array) -> tuple[Array, Array, Array]:
            """The log target, and the centre and precision of a proposal from here."""
            gaps, change = cut - neighbours, cut - cuts
            prior = cut / PARAMETER_SCALE**2
            log_target = log_jacobian(counts, gaps) - change * (pull + curvature * change / 2)
            gradient = (counts / gaps).sum(0) - pull - curvature * change - prior
            precision = (counts / gaps**2).sum(0) + curvature + 1 / PARAMETER_SCALE**2
            return log_target - prior * cut / 2, cut + gradient / precision, precision

        before, centre, precision = at(current)
        noise = variates.student_t4(*cuts.shape)
        proposal = centre + noise * lax.rsqrt(precision)
        after, back, back_precision = at(proposal)
        log_ratio = after - before + jnp.log(back_precision / precision) / 2
        log_ratio += log_student_t4((current - back) * jnp.sqrt(back_precision))
        log_ratio -= log_student_t4(noise)
        is_free = in_use & ((np.arange(width) + number) % 2 == 0)
        is_ordered = (neighbours[0] < proposal) & (proposal < neighbours[1])
        return jnp.where(is_free & is_ordered & variates.accept(log_ratio), proposal, current)

    new = lax.fori_loop(0, _ROUNDS, one_round, cuts)
    new_low, new_high = Ordinal().bounds(known, new)
    return new, latent + lower * (new_low - low) + upper * (new_high - high)


def log_jacobian(counts: Array, gaps: Array) -> Array:
    """Of the values in the levels below and above each cut."""
    return (counts * jnp.log(jnp.abs(gaps))).sum(0)


def _previous(values: Array, first: float = 0.0) -> Array:
    return jnp.pad(values[:, :-1], ((0, 0), (1, 0)), constant_values=first)


def _next(values: Array, last: float = 0.0) -> Array:
    return jnp.pad(values[:, 1:], ((0, 0), (0, 1)), constant_values=last)
