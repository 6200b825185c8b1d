"""What Geweke's tests share: their scores, and wrong terms put in without a second compilation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from oracle import Z_LIMIT, z_score


def scores_of_changes(before, after):
    """For each statistic, the largest z-score of its mean change over independent chains."""
    changes = {name: after[name] - before[name].astype(float) for name in before}
    return {name: np.abs(z_score(change, 0)).max() for name, change in changes.items()}


def assert_small(scores):
    large = {name: score for name, score in scores.items() if not score < Z_LIMIT}
    assert not large, large


def scaled_by(factor):
    return lambda right: factor * right


def assert_exact_and_wrong_terms_caught(monkeypatch, make_test, wrong_terms):
    """The moves must pass as they are, and fail with each wrong term. All share one compilation.

    `make_test(prepare)` returns the scores as a function of a number, and calls `prepare` with
    that number traced. A wrong term is a function's owner, its name, and what spoils its result.
    """

    def spoiled(right, spoil, is_wrong):
        def function(*args, **kwargs):
            result = right(*args, **kwargs)
            return jax.tree.map(partial(jnp.where, is_wrong), spoil(result), result)

        return function

    def prepare(chosen):
        for number, (owner, name, spoil) in enumerate(wrong_terms, 1):
            monkeypatch.setattr(owner, name, spoiled(getattr(owner, name), spoil, chosen == number))

    scores = make_test(prepare)
    assert_small(scores(0))
    for number, (_, name, _) in enumerate(wrong_terms, 1):
        assert max(scores(number).values()) > 2 * Z_LIMIT, name
