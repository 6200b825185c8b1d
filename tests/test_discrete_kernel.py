"""Geweke's test of the DAG's kernel with discrete and censored columns, and of its wrong terms."""

import numpy as np
import pytest
from geweke_chains import SET, check_with_wrong_terms, dag, given_mixing
from geweke_harness import scaled_by
from oracle import KNOTS

from slimjax._core.families import columns, laplace
from slimjax._core.families.counts import Counts
from slimjax._core.updates import latents
from slimjax._dag.discrete import Discrete
from slimjax._dag.moves import bends, discrete, missing
from slimjax._dag.state import DagState
from slimjax._dag.terms.curves import Curves

NONE, ORDINAL, COUNT = [np.nan] * 3, [-1, 0.2, 0.9], [-0.5, -0.2, np.nan]
LIMITS = np.array([[np.nan, -0.4, np.nan], [np.nan, 1.2, np.nan]])
GAPS = given_mixing(missing.update_missing_values)
CURVES = given_mixing(Curves(3).update_given_mixing)
# The model, whether it has gaps, its moves, a site that they move, the chains, and wrong terms.
CASES = {
    "a count, limits, a rating, a hidden cause, gaps and interventions": (
        dag(
            kinds=("count", "continuous", "ordinal"),
            levels=np.array([COUNT, NONE, ORDINAL]),
            limits=LIMITS,
            num_latent=1,
            interventions=SET,
        ),
        True,
        None,
        None,
        2000,
        [(discrete, "log_student_t", scaled_by(0)), (Counts, "log_prob", scaled_by(0))],
    ),
    "categories and a binary column": (
        dag(
            kinds=("categorical", "continuous", "binary"),
            levels=np.array([[0, 1, 2], NONE, [-0.6, 1.4, np.nan]]),
            sources="laplace",
        ),
        False,
        None,
        None,
        1500,
        [(Discrete, "log_prior", scaled_by(0.5))],
    ),
    "curves and bends that act on a rating": (
        dag(
            kinds=("continuous", "ordinal", "continuous"),
            levels=np.array([NONE, ORDINAL, NONE]),
            order=[0, 1, 2],
            sources="laplace",
            nonlinear=True,
            transform=KNOTS,
        ),
        False,
        [CURVES, discrete.update_discrete, bends.update_bends],
        "bend",
        800,
        [],
    ),
    "censored values in a linear model": (
        dag(order=[0, 1, 2], limits=LIMITS),
        True,
        [GAPS],
        "x",
        6000,
        [(latents, "truncated_normal", scaled_by(1.3))],
    ),
    "censored values that are transformed and set scales": (
        dag(order=[0, 1, 2], limits=LIMITS[:, [1, 0, 1]], scales=True, transform=KNOTS),
        True,
        [GAPS],
        "x",
        10_000,
        [(DagState, "bounds", lambda bounds: bounds + np.array([[[-5]], [[5]]]))],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_joint_distribution_is_kept_and_wrong_terms_are_caught(monkeypatch, case):
    # A rough proposal is as exact as a good one, and far cheaper.
    monkeypatch.setattr(discrete, "NEWTON_STEPS", 2)
    monkeypatch.setattr(discrete, "_TRIES", 2)
    monkeypatch.setattr(bends, "_ROUNDS", 1)
    # The usual prior has counts of millions, whose probabilities single precision cannot hold.
    for module in (columns, laplace):
        monkeypatch.setattr(module, "PARAMETER_SCALE", 0.9)
    check_with_wrong_terms(monkeypatch, *CASES[case])
