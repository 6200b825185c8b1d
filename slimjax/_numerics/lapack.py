"""Cholesky factors and triangular solves that cannot deadlock when chains run side by side.

Before 0.11.2, jaxlib hands a large batch to the CPU's thread pool, and waits for it from a thread
of that same pool. With a chain on every thread, none is left to do the work. So there a batch is
cut into pieces that jaxlib finds too small to hand on.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import Array, lax
from jax.custom_batching import custom_vmap

_WAITS_ON_ITS_OWN_POOL = jaxlib.version.__version_info__ < (0, 11, 2)
_MOST_WORK_IN_ONE_THREAD = 200_000


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor. Reads only the lower triangle."""
    return _guarded(partial(lax.linalg.cholesky, symmetrize_input=False), matrix)


def solve_triangular(
    triangle: Array, right: Array, *, lower: bool = True, transposed: bool = False
) -> Array:
    """Solve a triangular system. `right` is a vector, or a matrix no wider than `triangle`."""
    solve = partial(
        lax.linalg.triangular_solve, left_side=True, lower=lower, transpose_a=transposed
    )
    return _guarded(solve, triangle, right.reshape(*triangle.shape[:-1], -1)).reshape(right.shape)


def _guarded(function: Callable[..., Array], *matrices: Array) -> Array:
    if not _WAITS_ON_ITS_OWN_POOL:
        return function(*matrices)
    if jax.default_backend() == "cpu":
        return _in_pieces(function, *matrices)
    # A host with a GPU can still compute on its CPU, and only the compiler knows that it will.
    return lax.platform_dependent(*matrices, cpu=partial(_in_pieces, function), default=function)


def _in_pieces(function: Callable[..., Array], *matrices: Array) -> Array:
    @custom_vmap
    def in_pieces(*stacks: Array) -> Array:
        count = math.prod(stacks[0].shape[:-2])
        most = max(1, _MOST_WORK_IN_ONE_THREAD // stacks[0].shape[-1] ** 3)
        if count <= most:
            return function(*stacks)
        num_pieces = -(-count // most)
        # Repeats fill the last piece.
        shape = (num_pieces, -(-count // num_pieces))
        pieces = [jnp.resize(stack, shape + stack.shape[-2:]) for stack in stacks]
        result = lax.map(lambda piece: function(*piece), pieces)
        return result.reshape(-1, *result.shape[-2:])[:count].reshape(stacks[-1].shape)

    @in_pieces.def_vmap
    def with_another_axis(size: int, batched: list[bool], *stacks: Array) -> tuple[Array, bool]:
        whole = [
            stack if has_axis else jnp.broadcast_to(stack, (size, *stack.shape))
            for stack, has_axis in zip(stacks, batched, strict=True)
        ]
        return in_pieces(*whole), True

    return in_pieces(*matrices)
