"""Find the orthogonal rotation of some vectors that raises a sum of their scores the most."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, PRNGKeyArray

_VISITS_A_PAIR = 15
_NUM_ANGLES = 12


def best_rotation(
    key: PRNGKeyArray, vectors: Float[Array, "rank length"], score: Callable[[Array], Array]
) -> Float[Array, "rank rank"]:
    """Jacobi's method: pair the vectors off at random, and turn each pair by its best angle.

    The angles tried span the quarter turn, so a pair cannot stay in a local optimum. `score`
    reduces the last axis, and must ignore a vector's sign.
    """
    rank = len(vectors)

    def turn(number: Array, rotation: Array) -> Array:
        pairing_key, angle_key = random.split(random.fold_in(key, number))
        pairs = random.permutation(pairing_key, rank)[: rank // 2 * 2].reshape(-1, 2).T
        spread = random.uniform(angle_key, (_NUM_ANGLES, 1, 1), minval=-1.0, maxval=1.0)
        angles = (math.pi / 4 * spread * jnp.abs(spread)).at[0].set(0)
        scores = score(_turned((rotation @ vectors)[pairs], angles)).sum(0)
        best = angles[scores.argmax(0), 0]
        return rotation.at[pairs].set(_turned(rotation[pairs], best))

    return lax.fori_loop(0, _VISITS_A_PAIR * rank, turn, jnp.eye(rank)) if rank > 1 else jnp.eye(1)


def _turned(pairs: Array, angle: Array) -> Array:
    cosine, sine = jnp.cos(angle), jnp.sin(angle)
    return jnp.stack([cosine * pairs[0] + sine * pairs[1], cosine * pairs[1] - sine * pairs[0]])
