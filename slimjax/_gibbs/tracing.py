"""Find our blocks inside a model, and what else in it depends on them."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.ops.provenance import eval_provenance
from numpyro.primitives import Messenger

from slimjax._core.declare import prefix_of
from slimjax._core.problem import PROBLEM_MESSAGE, Problem
from slimjax._core.updates.views import Sites
from slimjax._gibbs.inspection import Inspector, refusal

Model = Callable[..., Any]
# What our models return. The sweeps can allow for other terms in these sites, and in no others.
_MAY_BE_FOLLOWED = ("factors", "imputed", "coefficients")


@dataclass(frozen=True)
class Block:
    """The `number`th call of one of our models.

    `names` leads from our names of its sites to the model's. `followers` are the sites
    outside it whose density depends on them.
    """

    number: int
    names: Mapping[str, str]
    followers: tuple[str, ...] = ()

    @property
    def prefix(self) -> str:
        return prefix_of(self.names["density"], "density")

    def own(self, z: Sites) -> Sites:
        return {own: z[name] for own, name in self.names.items() if name in z}

    def named(self, z: Sites) -> Sites:
        return {self.names[own]: value for own, value in z.items()}


class Survey(NamedTuple):
    blocks: list[Block]
    has_deterministic: bool


def survey(model: Model, args: tuple, kwargs: dict[str, Any]) -> Survey:
    """Raises if the sweeps would leave out a term of the model's density. Computes nothing."""
    inspector = Inspector()

    def run() -> Sites:
        with inspector, handlers.trace(), handlers.seed(rng_seed=0):
            model(*args, **kwargs)
        return {
            name: msg["value"] for name, msg in inspector.sites.items() if not msg["is_observed"]
        }

    shapes = jax.eval_shape(run)
    blocks = [Block(number, names) for number, names in inspector.checked_blocks()]
    if inspector.has_other_sites():

        def terms(**z: Array) -> Sites:
            return log_densities(handlers.substitute(model, z), args, kwargs, inspector.sites)

        reads = eval_provenance(terms, **shapes)
        blocks = [_with_followers(block, reads) for block in blocks]
    return Survey(blocks, inspector.has_deterministic)


def _with_followers(block: Block, reads: Mapping[str, frozenset[str]]) -> Block:
    own_names = {name: own for own, name in block.names.items()}
    followers = []
    for site, sources in reads.items():
        read = sorted(sources & own_names.keys())
        if not read or site in own_names:
            continue
        if barred := [name for name in read if own_names[name] not in _MAY_BE_FOLLOWED]:
            raise refusal(site, f"depends on {barred[0]!r}", "Use only what our models return.")
        followers.append(site)
    return replace(block, followers=tuple(followers))


def log_densities(
    model: Model, args: tuple, kwargs: dict[str, Any], names: Collection[str]
) -> Sites:
    """Of the named sites, each as a vector of its terms."""
    trace = handlers.trace(model).get_trace(*args, **kwargs)
    terms = {}
    for name in names:
        if site := trace.get(name):
            scale = 1 if site["scale"] is None else site["scale"]
            terms[name] = jnp.ravel(scale * site["fn"].log_prob(site["value"]))
    return terms


class _Found(Exception):
    """Stops the model before it draws the block's sites."""


class _Listener(Messenger):
    def __init__(self, number: int) -> None:
        super().__init__()
        self._to_skip = number

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == PROBLEM_MESSAGE:
            if not self._to_skip:
                raise _Found(msg["value"])
            self._to_skip -= 1


def find_problem(model: Model, args: tuple, kwargs: dict[str, Any], number: int = 0) -> Problem:
    """The data and settings of one block. The model must have values for all sites before it."""
    try:
        with _Listener(number):
            model(*args, **kwargs)
    except _Found as found:
        return found.args[0]
    raise ValueError("The model called ours a different number of times. Keep its structure fixed.")
