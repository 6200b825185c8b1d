"""SplitMix64 (Steele, Lea and Flood, 2014) as a JAX key type, for the draws within one sweep.

On a CPU, each use of JAX's default generator compiles to a loop of its own, and a sweep has
dozens. This one is a few integer operations that fuse into their consumer. Chains still carry
ordinary keys, and each sweep is seeded afresh from them.
"""

import math
from functools import cache
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, PRNGKeyArray

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))


def fast_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A SplitMix64 key seeded by the bits of `key`, which must not be used again."""
    return key_from_data(random.key_data(key)[-2:])


def key_from_data(data: Array | np.ndarray) -> Array:
    """The SplitMix64 key for each pair of uint32 on the last axis. `random.key_data` undoes it."""
    return random.wrap_key_data(cast(Array, data), impl=_generator())


@cache
def _generator() -> Any:
    """SplitMix64, or JAX's own generator if this version of JAX cannot take ours.

    `jax.extend` promises no compatibility. Threefry has keys of the same size, and is only slower.
    """
    try:
        from jax.extend.random import define_prng_impl

        generator = define_prng_impl(
            key_shape=(2,),
            seed=_seed,
            split=_split,
            random_bits=_bits,
            fold_in=_fold_in,
            name="splitmix64",
        )

        def use(data: Array) -> Array:
            key = random.wrap_key_data(data, impl=generator)
            return random.bits(random.fold_in(random.split(key)[0], 1), (2,))

        jax.eval_shape(use, np.zeros(2, np.uint32))
    except Exception:
        return "threefry2x32"
    return generator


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
    """Split a key. The barrier keeps the compiler from deriving it anew in each loop."""
    return jax.lax.optimization_barrier(jnp.stack(_outputs(state, _steps(shape)), axis=-1))


def _bits(state: Array, bit_width: int, shape: tuple[int, ...]) -> Array:
    high, low = _outputs(state, _steps(shape))
    if bit_width == 64:
        return high.astype(np.uint64) << np.uint64(32) | low.astype(np.uint64)
    return high.astype(f"uint{bit_width}")


def _seed(seed: Array) -> Array:
    return jnp.stack([jnp.zeros((), np.uint32), seed.astype(np.uint32)])


def _fold_in(state: Array, data: Array | int) -> Array:
    return jnp.stack(_outputs(state, jnp.asarray(data)))
