"""With a cause integrated out: the density by quadrature, the steps' ratios by calculus."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import compute_log_probs
from oracle import PRIOR, Z_LIMIT, keys, z_score
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from slimjax import models
from slimjax._core.shapes import dictionary
from slimjax._core.updates.shape_walk import shape_walk
from slimjax._dag.moves.collapsed.compensation import Regressions
from slimjax._dag.moves.collapsed.likelihood import Collapsed, Explanation
from slimjax._dag.moves.collapsed.proposal import Visit, propose
from slimjax._dag.moves.collapsed.steps import _CHANGES, Step
from slimjax._dag.node import Nodes
from slimjax._dag.state import DagState
from slimjax._gibbs.tracing import find_block

X = np.random.default_rng(0).normal(size=(4, 3)).astype(np.float32)
SET = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 0]], bool)
MODEL = partial(models.dag, order=[0, 1, 2], num_latent=1, prior=PRIOR, interventions=SET)
PAIR, COLUMN, OUTLIER = np.array([0, 2]), 4, 4
# Rows x the three nodes and the cause. The last row has two outliers.
MIXING = np.array([[0, 1, 2, 3], [1, 2, 0, 0], [3, 0, 1, 1], [OUTLIER, 1, 0, OUTLIER]])
GRID = np.linspace(-12, 12, 801)
BEFORE = {
    "weights": np.array([[0, 0.5, -0.4], [0, 0, 0.3], [0, 0, 0], [0.7, -0.5, 0.6]]),
    "intercept": np.array([0.1, -0.2, 0.3]),
    "noise_variance": np.array([0.5, 0.8, 1.2]),
    "source_shape": np.array([10, 44, 30]),
    "hidden_shape": np.array([47]),
}
AFTER = BEFORE | {
    "weights": np.array([[0, 0.2, 0], [0, 0, 0.5], [0, 0, 0], [-0.3, 0.9, 1.1]]),
    "intercept": np.array([0.3, 0.1, -0.1]),
    "noise_variance": np.array([0.9, 0.8, 0.6]),
    "source_shape": np.array([82, 44, 4]),
    "hidden_shape": np.array([12]),
}


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, None))
@partial(jax.vmap, in_axes=(None, None, 0))
def log_rows_of_model(z, mixing, value):
    def of_row(x, is_set, mixing):
        own = {"mixing": mixing[:, :3], "hidden_mixing": mixing[:, 3:], "hidden": value[None, None]}
        model = handlers.seed(handlers.substitute(MODEL, z | own), 0)
        parts, _ = compute_log_probs(model, (x,), {"interventions": is_set, "has_gaps": False}, {})
        return sum(parts[name] for name in [*own, "x"])

    return jax.vmap(of_row)(X[:, None], SET[:, None], mixing[:, None])


def on_the_grid(z):
    """Values x rows: the log density, with the pair's and the cause's components summed out."""
    choices = np.array([(a, 0, b, c) for a, b, c in itertools.product(range(OUTLIER), repeat=3)])
    is_held = (MIXING == OUTLIER) | (np.arange(4) == 1)
    return logsumexp(log_rows_of_model(z, np.where(is_held, MIXING, choices[:, None]), GRID), 0)


@pytest.fixture(scope="module")
def found():
    """The rows' log densities before and after, and draws of the cause's values after."""

    @jax.jit
    def run(mixing, pair, *sites):
        problem = find_block(MODEL, (X,), {}).problem
        old, new = (DagState.read(z | {"hidden": jnp.ones((4, 1))}, problem) for z in sites)
        collapsed = Collapsed.of(
            old.likelihood(problem),
            dictionary().mixtures,
            old.nodes,
            mixing,
            jnp.asarray(COLUMN),
            pair,
        )
        both = [
            Explanation(own.nodes, z["hidden_shape"][0])
            for own, z in zip((old, new), sites, strict=True)
        ]
        draws = jax.vmap(lambda key: collapsed.draw_values(key, both[1]))(keys(20_000))
        return *map(collapsed.log_rows, both), draws

    return jax.tree.map(np.asarray, run(MIXING.T, PAIR, BEFORE, AFTER))


def test_each_rows_density_changes_as_the_models_does(found):
    before, after = (logsumexp(on_the_grid(z), 0) for z in (BEFORE, AFTER))
    assert np.abs(after - before).min() > 0.02
    np.testing.assert_allclose(found[1] - found[0], after - before, atol=2e-3)


def test_the_values_follow_their_conditional(found):
    mass = softmax(on_the_grid(AFTER), 0)
    for statistic in (np.tanh, np.square):
        assert np.abs(z_score(statistic(found[2]), statistic(GRID) @ mass)).max() < Z_LIMIT


EDGE, NORMAL = (2, 1), np.array([0.6, -0.8], np.float32)
WALK = shape_walk(dictionary())


@jax.jit
@partial(jax.jacfwd, has_aux=True)
def stepped(numbers, included, shapes, kind, entering):
    """`numbers` are the 15 coefficients, the three log scales, and the step's two normals."""
    parents = np.tri(3, 5, dtype=bool)
    gram = jnp.eye(5).at[1:4, 1:4].set(0.3 + 0.7 * np.eye(3))
    fits = [
        Regressions.of(jnp.array(parents).at[EDGE].set(has_edge), jnp.zeros((3, 5)), gram)
        for has_edge in (False, True)
    ]
    old = Nodes(included, numbers[:15].reshape(3, 5), numbers[15:18], shapes[:3])
    gumbel = (
        100.0 * (np.arange(len(_CHANGES)) == kind),
        100.0 * (np.arange(len(WALK.mean)) == entering),
    )
    step = Step(*gumbel, numbers[18:], *jnp.array([0, 1.7, 0.4, 0.8]))
    visit = Visit(COLUMN, jnp.array(PAIR), *fits)
    (new, shape), log_ratio = propose(step, Explanation(old, shapes[3]), visit, WALK)
    numbers = jnp.append(new.coefficients, new.log_scale)
    log_ratio -= step.change(included[PAIR, COLUMN], included[EDGE])[1]
    return numbers, (numbers, new.included, jnp.append(new.shape, shape), log_ratio)


@pytest.mark.parametrize("kind", range(len(_CHANGES)))
def test_each_step_is_undone_by_its_reverse_and_has_its_jacobian_in_its_ratio(kind):
    change, shapes = _CHANGES[kind], np.array([10, 44, 30, 47])
    coefficients = np.column_stack([BEFORE["intercept"], BEFORE["weights"].T])
    # Steps that change the dimension are taken upwards, where they use their normals.
    draws = np.array(change.toggles, bool) != np.array([False, change.trades])
    if change.trades:
        coefficients[EDGE] = 0
    else:
        coefficients[PAIR[draws], COLUMN] = 0
    numbers = np.append(coefficients, [-0.1, 0.2, 0.1]).astype(np.float32)
    start = coefficients != 0, shapes
    slopes, (new, *end, log_ratio) = jax.device_get(
        stepped(np.append(numbers, NORMAL), *start, kind, 82)
    )
    assert np.abs(new - numbers).max() > 0.01

    leaving = shapes[[0, 2, 3]] @ change.reshapes
    _, (back, *again, log_back) = stepped(np.append(new, -NORMAL), *end, kind, leaving)
    np.testing.assert_allclose(back, numbers, atol=1e-5)
    assert all(map(np.array_equal, again, start))
    assert log_back == pytest.approx(-log_ratio, abs=1e-4)

    rows, columns = np.append(end[0], [True] * 3), np.append(start[0], [True] * 3 + [*draws])
    expected = np.linalg.slogdet(slopes[rows][:, columns])[1] - norm.logpdf(NORMAL[draws]).sum()
    if any(change.reshapes):
        expected += WALK.log_steps[82, leaving] - WALK.log_steps[leaving, 82]
    assert log_ratio == pytest.approx(expected, abs=1e-4)
