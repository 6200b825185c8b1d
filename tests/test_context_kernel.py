"""Geweke's test of the DAG's kernel with groups, lags, subjects and covariates."""

import geweke_chains
import jax.numpy as jnp
import numpy as np
import pytest
from geweke_chains import check_with_wrong_terms, dag, given_mixing
from geweke_harness import scaled_by
from oracle import KNOTS

from slimjax._dag import state
from slimjax._dag.moves import bends, groups, missing, missing_rows, order
from slimjax._dag.node_prior import LevelPrior

pytestmark = pytest.mark.long

SHAPE = (7, 3)
GAPS = np.zeros(SHAPE, bool)
# In a first row, in neighbouring rows, twice in one row, and at the end of a run.
GAPS[[1, 2, 3, 3, 5, 6], [0, 1, 0, 2, 1, 2]] = True
GROUP, SUBJECT = np.array([0, 1, 1, 0, 2, 0, 1]), np.array([0, 0, 0, 0, 1, 1, 1])
TARGETS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0]], bool)
TREND = np.linspace(-1, 1.5, 7)[:, None]
FILL = given_mixing(missing.update_missing_values)
# The model, whether it has gaps, its moves, a site that they move, the chains, and wrong terms.
CASES = {
    "groups with targets, and a hidden cause": (
        dag(groups=GROUP, targets=TARGETS, sources="laplace", num_latent=1),
        False,
        None,
        None,
        1000,
        [
            (groups, "log_student_t4", jnp.zeros_like),
            (state, "with_activity", lambda links: links._replace(log_present=0 * links[0])),
        ],
    ),
    "reversals that redraw the groups' scales": (
        dag(groups=GROUP, sources="laplace"),
        False,
        [order.update_order],
        "noise_variance",
        2000,
        [(groups.Differences, "log_density", jnp.zeros_like)],
    ),
    "two lags, subjects, a covariate, tiers and gaps": (
        dag(lags=2, subject=SUBJECT, covariates=TREND, tiers=[0, -1, 1], sources="laplace"),
        True,
        None,
        None,
        1000,
        [
            (LevelPrior, "log_density", scaled_by(0)),
            (missing, "update_latents", scaled_by(1.2)),
        ],
    ),
    "gaps and bends with lagged children": (
        dag(lags=1, runs=SUBJECT, order=[1, 2, 0], transform=KNOTS, sources="laplace"),
        True,
        [FILL, bends.update_bends],
        "bend",
        1500,
        [(missing_rows, "delayed", jnp.zeros_like)],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_joint_distribution_is_kept_and_wrong_terms_are_caught(monkeypatch, case):
    monkeypatch.setattr(geweke_chains, "SHAPE", SHAPE)
    monkeypatch.setattr(geweke_chains, "GAPS", GAPS)
    monkeypatch.setattr(bends, "_ROUNDS", 1)
    check_with_wrong_terms(monkeypatch, *CASES[case])
