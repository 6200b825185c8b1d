"""Find the SLIM problem inside a model function, and refuse a model that is more than that."""

from collections.abc import Callable
from typing import Any

import jax
from numpyro import handlers
from numpyro.distributions import MaskedDistribution
from numpyro.primitives import Messenger

from slimjax.models._problem import PROBLEM_MESSAGE, Problem
from slimjax.models._sites import OWN_SITE


class _Found(Exception):
    """Stops the model before it draws anything."""


class _Listener(Messenger):
    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == PROBLEM_MESSAGE:
            raise _Found(msg["value"])


class _Inspector(Messenger):
    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != "sample":
            return
        name = msg["name"]
        if not msg["infer"].get(OWN_SITE):
            cause = "is not part of models.dag or models.factor"
        elif msg["infer"][OWN_SITE] != name:
            cause = "has been renamed"
        elif msg["scale"] is not None or isinstance(msg["fn"], MaskedDistribution):
            cause = "is scaled or masked by a handler"
        elif name != "x" and msg["value"] is not None:
            cause = "is fixed by a handler"
        else:
            return
        raise ValueError(
            f"SlimGibbs cannot sample this model: the site {name!r} {cause}. Give it a model that "
            "only calls models.dag or models.factor, and set options through their arguments."
        )


def find_problem(model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> Problem:
    """The data and settings that `model` passes to one of our models."""
    try:
        with _Listener():
            model(*args, **kwargs)
    except _Found as found:
        problem: Problem = found.args[0]
    else:
        raise ValueError("SlimGibbs needs a model that calls models.dag or models.factor.")
    if problem.x is None:
        raise ValueError(
            "SlimGibbs needs data: call mcmc.run(key, x) with a rows x variables array."
        )
    return problem


def check_model(model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> None:
    """Raise if the sweep would leave out a term of the model's density. Computes nothing."""

    def run() -> None:
        with handlers.trace(), handlers.seed(rng_seed=0), _Inspector():
            model(*args, **kwargs)

    jax.eval_shape(run)
