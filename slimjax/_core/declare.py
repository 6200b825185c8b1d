"""Declare our sites so that the kernel can find them, and see what handlers have done to them."""

from typing import Any, NamedTuple

import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import Messenger, apply_stack

OWN_SITE = "slimjax"
"""The key in a site's `infer` dictionary that marks it as ours, and holds the name we gave it."""

DECLARATION_MESSAGE = "slimjax_declaration"


class Declaration(NamedTuple):
    """A site as our model wrote it, and the `value` that it got back. It follows every site."""

    name: str
    distribution: dist.Distribution
    observation: Array | None
    value: Array


class NotStored(Exception):
    """A site has no value and no key to draw one, as when `log_likelihood` runs on stored draws."""


class _MayBeAbsent(dist.Independent):
    def sample_with_intermediates(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        if key is None:
            raise NotStored
        return super().sample_with_intermediates(key, sample_shape)


class _ScopedAxes(Messenger):
    """`handlers.scope` renames a site but not its axes, which would then clash in ArviZ."""

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and OWN_SITE in msg["infer"]:
            axes = msg["infer"]["event_dims"]
            axes[:] = [prefix_of(msg["name"], msg["infer"][OWN_SITE]) + axis for axis in axes]


def prefix_of(name: str, default_name: str) -> str:
    """The prefix of one block's site names. A site that the user named lends its name."""
    return name.removesuffix(default_name) if name.endswith(default_name) else f"{name}_"


def site(name: str, distribution: dist.Distribution, **axes: int) -> Any:
    """Sample one latent array with the given axes, whose names ArviZ picks up."""
    if not distribution.event_shape:
        distribution = distribution.expand(tuple(axes.values())).to_event()
    return _declare(name, distribution, None, list(axes))


def droppable_site(name: str, cells: dist.Distribution, **axes: int) -> Any:
    """A site that may not have been stored. With no value and no key it raises `NotStored`."""
    return site(name, _MayBeAbsent(cells.expand(tuple(axes.values())), len(axes)), **axes)


def observe(rows: dist.Distribution, x: Array | None) -> Any:
    """The data site `"x"`, with one term of the likelihood for each row."""
    with numpyro.plate("row", rows.batch_shape[0]):
        return _declare("x", rows, x, ["column"])


def _declare(name: str, distribution: dist.Distribution, x: Array | None, axes: list[str]) -> Any:
    with _ScopedAxes():
        infer = {OWN_SITE: name, "event_dims": axes}
        value = numpyro.sample(name, distribution, obs=x, infer=infer)
    apply_stack({"type": DECLARATION_MESSAGE, "value": Declaration(name, distribution, x, value)})
    return value
