"""Grade directions by their evidence: an adjustment of graphs from a model that does not fit.

On real tables a direction that the posterior is sure of is right far more often if a collider backs
it than if it rests on the shapes of noise and curves. So in each draw an edge keeps its direction
with the probability of its grade, and is otherwise reversed. `benchmarks/grades.py` estimates them.
"""

from typing import Any, NamedTuple

import numpy as np


class Grades(NamedTuple):
    """The probability that an edge keeps its direction, by the evidence for it.

    Attributes
    ----------
    collider
        The target has another parent that is not linked to the source, or one end was set in an
        experiment.
    checked
        Neither holds, but the residuals of both ends pass the checks, or a treatment aimed at one.
    unchecked
        Any other edge, and any edge with an end of few distinct values.
    """

    collider: float = 0.92
    checked: float = 0.8
    unchecked: float = 0.6


class Ends(NamedTuple):
    """Whether each variable was ever set, passed the checks, has few values, was aimed at.

    `barred` are the pairs that the fit may not link, although they go together.
    """

    was_set: np.ndarray
    passed: np.ndarray
    is_discrete: np.ndarray
    was_aimed: Any = False
    barred: Any = False


def colliders(edges: np.ndarray, barred: Any = False) -> np.ndarray:
    """Of ... x source x target edges, those whose target has a parent not linked to the source.

    A `barred` pair does not count, since its link is absent whatever the directions are.
    """
    apart = ~(edges | edges.mT | barred | np.eye(edges.shape[-1], dtype=bool))
    return edges & (apart.astype(np.float32) @ edges.astype(np.float32) > 0)


def grade_numbers(edges: np.ndarray, ends: Ends) -> np.ndarray:
    """Source x target: the place in `Grades` of each edge of one graph."""
    by_checks = np.where(np.outer(ends.passed, ends.passed), 1, 2)
    numbers = np.where(colliders(edges, ends.barred), 0, by_checks)
    numbers[ends.is_discrete] = numbers[:, ends.is_discrete] = 2
    was_aimed = np.broadcast_to(ends.was_aimed, len(edges))
    numbers = np.where(was_aimed[:, None] | was_aimed, np.minimum(numbers, 1), numbers)
    return np.where(ends.was_set[:, None] | ends.was_set, 0, numbers)


def reorient(
    edges: np.ndarray,
    kept: np.ndarray,
    directed: np.ndarray,
    before: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Reverse each edge of one graph unless it is `kept`, a probability, or known to be `directed`.

    The surest edges go first. One that would close a cycle, with `before`, takes its other way.
    """
    sources, targets = np.nonzero(edges)
    chance = np.where(directed, 1.0, kept)[sources, targets]
    is_reversed = generator.random(len(chance)) >= chance
    children = [int.from_bytes(row.tobytes(), "little") for row in np.packbits(before, 1, "little")]
    result = np.zeros_like(edges)
    for number in np.lexsort((generator.random(len(chance)), -chance)):
        ends = int(sources[number]), int(targets[number])
        source, target = ends[::-1] if is_reversed[number] else ends
        if _reaches(children, target, source):
            source, target = target, source
        children[source] |= 1 << target
        result[source, target] = True
    return result


def _reaches(children: list[int], start: int, goal: int) -> bool:
    """`children` has a bit for each child of each variable."""
    seen = waiting = children[start]
    while waiting and not seen >> goal & 1:
        last = waiting.bit_length() - 1
        waiting = waiting ^ (1 << last) | (children[last] & ~seen)
        seen |= children[last]
    return bool(seen >> goal & 1)
