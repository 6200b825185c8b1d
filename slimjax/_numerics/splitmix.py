"""SplitMix64 (Steele, Lea and Flood, 2014) as a JAX key type, for the draws within one sweep.

On a CPU, each use of JAX's default generator compiles to a loop of its own, and a sweep has
dozens. This one is a few integer operations that fuse into their consumer. Chains still carry
ordinary keys, and each sweep is seeded afresh from them.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jax.extend.random import define_prng_impl
from jaxtyping import Array, PRNGKeyArray

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))


def fast_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A SplitMix64 key seeded by the bits of `key`, which must not be used again."""
    return random.wrap_key_data(random.key_data(key)[-2:], impl=SPLITMIX)


def _outputs(state: Array, steps: Array) -> tuple[Array, Array]:
    """The high and low words of the generator's output, `steps` after its first."""
    with jax.enable_x64(True):
        word = np.uint64(32)
        high, low, steps = (part.astype(np.uint64) for part in (state[0], state[1], steps))
        value = (high << word | low) + (steps + np.uint64(1)) * _INCREMENT
        for shift, multiplier in _ROUNDS:
            value = (value ^ value >> np.uint64(shift)) * multiplier
        value ^= value >> np.uint64(31)
        return (value >> word).astype(np.uint32), value.astype(np.uint32)


def _steps(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)


def _split(state: Array, shape: tuple[int, ...]) -> Array:
    """The barrier keeps the compiler from deriving a key anew in each loop that uses it."""
    return jax.lax.optimization_barrier(jnp.stack(_outputs(state, _steps(shape)), axis=-1))


def _bits(state: Array, bit_width: int, shape: tuple[int, ...]) -> Array:
    high, low = _outputs(state, _steps(shape))
    if bit_width == 64:
        return high.astype(np.uint64) << np.uint64(32) | low.astype(np.uint64)
    return high.astype(f"uint{bit_width}")


SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jnp.stack([jnp.zeros((), np.uint32), seed.astype(np.uint32)]),
    split=_split,
    random_bits=_bits,
    fold_in=lambda state, data: jnp.stack(_outputs(state, jnp.asarray(data))),
    name="splitmix64",
)
