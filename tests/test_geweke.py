"""Geweke's test of whole kernels, and of each move of many sites at once."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from geweke_chains import (
    NUM_CHAINS,
    SET,
    check_with_wrong_terms,
    dag,
    factor,
    geweke_scores,
    given_mixing,
)
from geweke_harness import assert_small
from oracle import (
    KNOTS,
    LIKE_PAPER,
    PRIOR,
    Z_LIMIT,
)

from slimjax._core.updates import sources
from slimjax._dag import model as dag_model
from slimjax._dag.moves import (
    add_delete_swap,
    bends,
    confounder_swap,
    edge_scales,
    missing,
    nodes,
    order,
    proposal,
    reversal,
    scales,
    whitening,
    window,
)
from slimjax._dag.moves import curves as curve_moves
from slimjax._dag.moves.collapsed import proposal as collapsed_proposal
from slimjax._dag.moves.collapsed import update as collapsed
from slimjax._dag.terms import curves, hidden
from slimjax._dag.terms.layout import Terms
from slimjax._dag.terms.linear import Linear
from slimjax._dag.transform import Transforms
from slimjax._factor.moves import gibbs as factor_moves
from slimjax._factor.moves import noise_rotation, rotation_shear
from slimjax._gibbs import kernel as gibbs

KNOWN = {"required": np.eye(3, k=-2), "forbidden": np.diag([0, 1], k=-1)}
TIMES = np.array([2.5, 0, 0.7, 0.7, 1.9])
MASK = np.array([[1, 1], [0, 1], [1, 1]])


KERNELS = {
    "dag, free order, learned shapes, hidden causes, gaps, interventions": (
        dag(interventions=SET, num_latent=2),
        True,
    ),
    "dag, given order, Laplace, Cauchy hidden cause": (
        dag(order=[1, 2, 0], sources="laplace", num_latent=1),
        False,
    ),
    "dag, given order, Cauchy": (dag(order=[1, 2, 0], sources="cauchy"), False),
    "dag, free order, Student-t, knowledge": (
        dag(sources="student_t", prior=LIKE_PAPER, **KNOWN),
        False,
    ),
    "dag, curves, scales, transforms, free order, a hidden cause, gaps, interventions, knowledge": (
        dag(
            nonlinear=True,
            scales=True,
            transform=KNOTS,
            num_latent=1,
            interventions=SET,
            forbidden=KNOWN["forbidden"],
            sources="laplace",
        ),
        True,
    ),
    "factor, Laplace, mask": (factor(sources="laplace", mask=MASK), False),
    "factor, Student-t process, gaps": (factor(sources="student_t", time=TIMES), True),
    "factor, learned shapes, gaps": (factor(), True),
}


@pytest.mark.parametrize(("model", "gaps"), KERNELS.values(), ids=KERNELS)
def test_kernel_keeps_the_joint_distribution(model, gaps):
    assert_small(geweke_scores(model, gaps))


@pytest.fixture(autouse=True)
def one_visit(monkeypatch):
    """Fewer than the sources, so that the choice among them is under test too."""
    monkeypatch.setattr(curves, "update_curves", partial(curve_moves.update_curves, max_visits=1))


@pytest.fixture(autouse=True)
def few_rounds(monkeypatch):
    """Two learned bends need no more, and a round is dear."""
    monkeypatch.setattr(bends, "_ROUNDS", 2)


@pytest.fixture(autouse=True)
def few_steps(monkeypatch):
    """The same for the steps with a hidden cause integrated out, which have their own test."""
    monkeypatch.setattr(collapsed, "_VISITS", 1)
    monkeypatch.setattr(collapsed, "_STEPS", 2)


ONE_CAUSE = dag(order=[1, 2, 0], num_latent=1)
CURVED = dag(order=[1, 2, 0], sources="laplace", nonlinear=True, interventions=SET)
REDRAW = factor_moves.update_mixing
MOVES = {
    "nodes": (dag(order=[1, 2, 0], interventions=SET), False, [nodes.update_nodes], "included"),
    # Of the order moves, only a reversal changes the noise.
    "order": (dag(sources="laplace", num_latent=2), False, [order.update_order], "noise_variance"),
    "confounder swap": (ONE_CAUSE, False, [hidden.update_swap], "hidden"),
    "hidden shape": (ONE_CAUSE, False, [hidden.update_shapes], "hidden_shape"),
    "curves": (
        CURVED,
        False,
        [given_mixing(curves.Curves(3).update_given_mixing)],
        "curve_kind",
        2 * NUM_CHAINS,
    ),
    "curved gaps": (CURVED, True, [given_mixing(missing.update_missing_values)], "x"),
    "shear": (
        factor(sources="laplace"),
        False,
        [rotation_shear.rotate_or_shear, REDRAW],
        "factors",
    ),
    "noise rotation": (factor(), True, [noise_rotation.rotate_with_noise, REDRAW], "loadings"),
}


@pytest.fixture
def few_slots(monkeypatch):
    """Fewer than the terms, so that a move holds some of them fixed. Whole kernels have room."""
    monkeypatch.setattr(whitening, "MAX_WHITENED", 2)
    monkeypatch.setattr(proposal, "MAX_REDRAWN_SCALARS", 3)


@pytest.mark.parametrize("move", MOVES)
def test_one_move_keeps_the_joint_distribution(move, few_slots):
    assert_small(geweke_scores(*MOVES[move]))


def test_a_reversal_that_holds_curves_fixed_keeps_the_joint_distribution(monkeypatch):
    monkeypatch.setattr(proposal, "MAX_REDRAWN_BASES", 1)
    model = dag(sources="laplace", nonlinear=True)
    assert_small(
        geweke_scores(model, False, [order.update_order], "noise_variance", NUM_CHAINS // 4)
    )


@pytest.mark.parametrize(
    ("move", "module", "name", "spoil"),
    [
        ("nodes", add_delete_swap, "log_student_t4", lambda density: 0 * density),
        ("order", reversal, "propose_nodes", lambda out: (out[0], out[1] + 2 * out[0].log_scale)),
        ("confounder swap", confounder_swap.NodePrior, "log_density", lambda prior: 0 * prior),
        ("shear", rotation_shear, "_transforms", lambda matrices: 1.05 * matrices),
        ("curves", curve_moves, "choose_candidates", lambda pair: (pair[0], pair[1] + 0.3)),
        ("curved gaps", Terms, "edge_features", lambda basis: basis.at[2:].set(0)),
        (
            "noise rotation",
            noise_rotation,
            "evidence_of_weights",
            lambda e: e._replace(size=0 * e.size),
        ),
    ],
)
def test_a_wrong_term_in_one_move_is_caught(monkeypatch, few_slots, move, module, name, spoil):
    right = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args, **kwargs: spoil(right(*args, **kwargs)))
    assert max(geweke_scores(*MOVES[move]).values()) > 2 * Z_LIMIT


SCALED = dag(order=[1, 2, 0], sources="student_t", scales=True, transform=KNOTS, interventions=SET)
# The last entry lists wrong terms: where each is, and what it makes of the right one.
SCALED_MOVES = {
    "scale terms, and the mean given them": (
        SCALED,
        False,
        [scales.update_scales, nodes.update_nodes],
        "scaled",
        NUM_CHAINS // 4,
        [(scales, "log_student_t4", jnp.zeros_like)],
    ),
    "bends": (
        SCALED,
        False,
        [bends.update_bends],
        "bend",
        NUM_CHAINS // 4,
        [
            (Transforms, "log_slope", jnp.zeros_like),
            (edge_scales.EdgeScales, "log_density", jnp.zeros_like),
        ],
    ),
    "order": (
        dag(sources="laplace", scales=True),
        False,
        [order.update_order],
        "noise_variance",
        NUM_CHAINS // 4,
        [(edge_scales.EdgeScales, "log_density", jnp.zeros_like)],
    ),
}


@pytest.mark.parametrize("move", SCALED_MOVES)
def test_a_move_with_scale_terms_is_exact_and_its_wrong_terms_are_caught(
    monkeypatch, few_slots, move
):
    check_with_wrong_terms(monkeypatch, *SCALED_MOVES[move])


def test_the_window_is_redrawn_exactly_and_its_wrong_terms_are_caught(monkeypatch):
    """One variable is outside it. Some nodes are not normal, and one has a set cell."""
    monkeypatch.setattr(window, "_WIDTH", 3)
    monkeypatch.setattr("geweke_chains.SHAPE", (8, 4))
    monkeypatch.setattr("geweke_chains.GAPS", np.zeros((8, 4), bool))
    is_set = np.zeros((8, 4), bool)
    is_set[0] = is_set[1, 3] = True
    known = {"required": np.eye(4, k=-3), "forbidden": np.diag([0, 1, 0], k=-1)}
    model = dag(prior=replace(PRIOR, gaussian_share=0.85), interventions=is_set, **known)
    wrong_terms = [
        (window, "propose_normal_nodes", lambda out: (*out[:2], out[2] + out[1])),
        (window, "_log_links", lambda out: (out[0], jnp.where(out[1] > -jnp.inf, 0, out[1]))),
    ]
    moves = [window.update_window]
    check_with_wrong_terms(monkeypatch, model, False, moves, "position", NUM_CHAINS, wrong_terms)


def test_one_move_with_a_cause_integrated_out_and_its_wrong_terms(monkeypatch, few_slots):
    def without_ratio(proposed):
        return proposed[0], jnp.where(jnp.isfinite(proposed[1]), 0, proposed[1])

    monkeypatch.setattr(collapsed, "_STEPS", 8)
    check_with_wrong_terms(
        monkeypatch,
        dag(order=[1, 2, 0], num_latent=2, interventions=SET, groups=np.arange(5) % 2),
        False,
        [hidden.update_without_values],
        "hidden",
        NUM_CHAINS // 4,
        [(collapsed_proposal, "_weights", without_ratio)],
    )


def test_a_wrong_laplace_rate_is_caught(monkeypatch):
    right = sources.reciprocal_inverse_gaussian
    monkeypatch.setattr(
        sources, "reciprocal_inverse_gaussian", lambda k, m, s: right(k, m, 1.2 * s)
    )
    model = dag(order=[1, 2, 0], sources="laplace")
    assert max(geweke_scores(model, False, [], "mixing").values()) > 2 * Z_LIMIT


def test_the_kind_of_term_in_the_guide_for_contributors_is_sampled_exactly(monkeypatch):
    page = (Path(__file__).parent.parent / "docs" / "contributing.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    terms = Terms.of([Linear(3), names["Steps"](3)])
    monkeypatch.setattr(dag_model, "terms_for", lambda *_: terms)
    assert_small(geweke_scores(dag(sources="laplace"), True))


@pytest.fixture
def uncached_sweep(monkeypatch):
    """A patched block must be traced anew, and must not stay in the compiled sweep afterwards."""
    monkeypatch.setattr(gibbs, "_advance", gibbs._advance.__wrapped__)


def test_the_misprinted_slab_variance_is_caught(monkeypatch, uncached_sweep):
    right = factor_moves.draw_slab_variance
    monkeypatch.setattr(
        factor_moves,
        "draw_slab_variance",
        lambda key, included, *rest: right(key, included | True, *rest),
    )
    assert max(geweke_scores(factor(sources="laplace"), False).values()) > 2 * Z_LIMIT
