"""Each step of each sweep, against the conditional that the NumPyro model's density implies."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from jax.flatten_util import ravel_pytree
from oracle import KNOTS, LIKE_PAPER, PRIOR, Case, assert_invariant, log_grid, step_of, unit_grid
from scipy import stats

from slimjax import models
from slimjax._core.prior import bend_prior
from slimjax._core.updates import regression as weights
from slimjax._core.updates import variances
from slimjax._dag import node, node_prior
from slimjax._dag.moves import hyperparameters, missing, nodes, transport
from slimjax._dag.state import DagState
from slimjax._dag.terms.hidden import HiddenCauses
from slimjax._factor import state as factor_state
from slimjax._factor.moves import gibbs, series, shapes
from slimjax._factor.updates import search_orders

GAPS = ((0, 0), (0, 2), (3, 1))
SET = np.arange(24).reshape(8, 3) % 5 == 2
TIMES = np.array([3, 0, 0.4, 5.5, 0.4, 1, 2.2, 9])
CASES = {
    "dag": Case(partial(models.dag, order=[2, 0, 1], sources="laplace", prior=PRIOR), (8, 3), GAPS),
    "dag-t": Case(
        partial(models.dag, order=[2, 0, 1], sources="student_t", prior=LIKE_PAPER), (8, 3)
    ),
    "dag-auto": Case(
        partial(models.dag, order=[2, 0, 1], prior=PRIOR, interventions=SET), (8, 3), GAPS
    ),
    "hidden": Case(
        partial(models.dag, order=[2, 0, 1], sources="laplace", num_latent=2, prior=PRIOR), (8, 3)
    ),
    "curves": Case(
        partial(models.dag, order=[2, 0, 1], prior=PRIOR, nonlinear=True, num_latent=1), (8, 3)
    ),
    "scales": Case(
        partial(
            models.dag,
            order=[2, 0, 1],
            prior=PRIOR,
            scales=True,
            transform=KNOTS,
            interventions=SET,
        ),
        (8, 3),
        GAPS,
    ),
    "one-edge": Case(
        partial(models.dag, order=[2, 0, 1], prior=PRIOR, forbidden=np.diag([1, 0], k=1) > 0),
        (8, 3),
    ),
    "series": Case(partial(models.factor, num_factors=2, time=TIMES, prior=PRIOR), (8, 3), GAPS),
    "factor-auto": Case(partial(models.factor, num_factors=2, prior=PRIOR), (8, 3)),
    "one-factor": Case(partial(models.factor, num_factors=1, prior=PRIOR), (8, 5)),
    "factor": Case(partial(models.factor, num_factors=2, sources="laplace", prior=PRIOR), (8, 3)),
    "factor-t": Case(
        partial(models.factor, num_factors=2, sources="student_t", prior=PRIOR), (8, 3), GAPS
    ),
}


def cases(*names):
    return pytest.mark.parametrize("case", [CASES[name] for name in names], ids=names)


def entry(name, index, transform=np.log):
    return lambda states: transform(states[name][(slice(None), *index)].astype(float))


def check_positive_entry(case, step, name, index):
    values, log_length = log_grid()
    states = case.varied(name, index, values)
    assert_invariant(case, step, states, case.log_joints(states) + log_length, entry(name, index))


def a_link(case, included):
    problem = case.problem
    allowed = problem.optional(problem.order).T[1:] if case.is_dag else problem.mask
    return tuple(np.argwhere(np.asarray(allowed & (case.z["included"] == included)))[0])


def density_gaps(case):
    """For many states: the density that the DAG's moves use, less the NumPyro model's."""
    z, _ = jax.jit(jax.vmap(lambda key: oracle.prior_draw(key, case.model, case.shape)))(
        oracle.keys(40)
    )
    fixed = (
        "density",
        "hidden_density",
        "curve_density",
        "scale_density",
        "slab_location",
        "slab_rate",
    )
    fixed += ("gaussian_share", "hidden", "hidden_shape", "hidden_mixing", "curve_kind", "mixing")
    states = {name: values for name, values in z.items() if name not in fixed}
    # Far tails would need finer grids.
    states["noise_variance"] += 1.0
    states["weights"] = jnp.clip(states["weights"], -3, 3)

    def log_target(changes):
        problem = case.problem
        state = DagState.read(case.z | changes, problem)
        links = state.link_prior(problem, problem.allowed(state.order))
        total = (
            state.log_likelihood(problem) + state.node_prior(problem).log_density(state.nodes).sum()
        )
        if state.transforms is not None:
            total += bend_prior(problem.prior).log_prob(state.transforms.bend).sum()
        return total + links.log_terms(state.nodes.included).sum()

    exact = oracle.collapsed(case, states, range(3), links=True, slab=True)
    # The moves' density is of the log scale, and the model's of the variance.
    exact += np.log(states["noise_variance"]).sum(1)
    return np.asarray(jax.jit(jax.vmap(log_target))(states)) - exact


@cases("dag", "dag-t", "dag-auto", "curves", "scales")
def test_the_moves_density_is_the_models_with_the_mixing_variables_integrated_out(case):
    assert np.ptp(density_gaps(case)) < 0.02


def check_noise_variance(case, included=1):
    step = step_of(gibbs.update_noise_variance)
    check_positive_entry(case, step, "noise_variance", (a_link(case, included)[0],))


@cases("factor", "factor-t")
@pytest.mark.parametrize("included", [0, 1])
def test_noise_variance(case, included):
    check_noise_variance(case, included)


@cases("factor", "factor-auto")
def test_factor_variance(case):
    check_positive_entry(case, step_of(gibbs.update_factor_variance), "factor_variance", (1,))


@cases("series")
@pytest.mark.parametrize(
    ("move", "name", "index"),
    [
        (series.update_amplitude, "factor_variance", (1,)),
        (series.update_smoothness, "smoothness", ()),
    ],
)
def test_amplitude_and_smoothness(case, move, name, index):
    check_positive_entry(case, step_of(move), name, index)


@cases("series")
def test_level_along_its_path(case):
    z, shifts = jax.tree.map(np.asarray, case.z), np.linspace(-5, 5, 200, dtype=np.float32)
    shifts = np.stack(np.meshgrid(shifts, shifts), -1).reshape(-1, 2)
    states = {
        "factors": z["factors"] - shifts[:, None],
        "intercept": z["intercept"] + shifts @ z["loadings"].T,
    }
    statistic = entry("factors", (0, 1), np.arctan)
    assert_invariant(case, step_of(series.update_level), states, case.log_joints(states), statistic)


@cases("hidden")
def test_hidden_mixing(case):
    check_positive_entry(case, case.complete, "hidden_mixing", (0, 1))


@cases("dag", "factor")
@pytest.mark.parametrize("included", [0, 1])
def test_slab_variance_with_its_side(case, included):
    cell, (values, log_length) = a_link(case, included), log_grid(-9, 16)
    sides = range(3 if case.is_dag else 1)
    states = case.varied("slab_variance", cell, np.tile(values, len(sides)))
    statistics, step = [entry("slab_variance", cell)], step_of(gibbs.update_slab_variance)
    log_weights = np.tile(log_length, len(sides))
    if case.is_dag:
        states |= case.varied("slab_side", cell, np.repeat(sides, len(values)))
        statistics, step = [*statistics, entry("slab_side", cell, np.sqrt)], case.complete
    log_weights += case.log_joints(states)
    assert_invariant(case, step, states, log_weights, statistics[0])
    assert_invariant(case, step, states, log_weights, *statistics[1:], min_moved=0.01)


@cases("dag", "factor-t")
def test_mixing(case):
    step = case.complete if case.is_dag else step_of(gibbs.update_mixing)
    check_positive_entry(case, step, "mixing", (0, 0))


@cases("dag-auto")
def test_mixture_component(case):
    states = case.varied("mixing", (0, 0), np.arange(5))
    statistic = entry("mixing", (0, 0), np.sqrt)
    assert_invariant(
        case, case.complete, states, case.log_joints(states), statistic, min_moved=0.05
    )


@cases("dag")
def test_learned_slab_with_sides_and_variances_integrated_out(case):
    location, rate = np.meshgrid(*[log_grid(-6, 3, 70)[0]] * 2)
    states = {"slab_location": location.ravel(), "slab_rate": rate.ravel()}
    log_weights = oracle.collapsed(case, states, slab=True) + np.log(location * rate).ravel()
    statistics = entry("slab_location", ()), entry("slab_rate", ())
    assert_invariant(case, step_of(hyperparameters.update_slab), states, log_weights, *statistics)


@pytest.mark.parametrize(
    ("case", "name"),
    [
        *((case, "density") for case in ("dag", "dag-t", "factor")),
        ("hidden", "hidden_density"),
        ("curves", "curve_density"),
        ("scales", "scale_density"),
        ("curves", "gaussian_share"),
        ("factor-auto", "gaussian_share"),
    ],
)
def test_shares_with_eligibility_integrated_out(case, name):
    case = CASES[case]
    index, (values, log_length) = (0,) * case.z[name].ndim, unit_grid(600)
    states = case.varied(name, index, values)
    log_weights = oracle.collapsed(case, states, links=True) + log_length
    step = step_of((hyperparameters if case.is_dag else gibbs).update_shares)
    assert_invariant(case, step, states, log_weights, entry(name, index))


@cases("dag-t", "factor")
@pytest.mark.parametrize("included", [0, 1])
def test_eligibility_and_confidence(case, included):
    index, (values, log_length) = a_link(case, included), unit_grid()
    states = case.varied("confidence", index, np.append(values, 0))
    states |= case.varied("eligible", index, np.append(np.ones(len(values)), 0))
    log_weights = np.nan_to_num(case.log_joints(states), nan=-np.inf) + np.append(log_length, 0)
    statistic = entry("confidence", index, np.sqrt)
    assert_invariant(case, case.complete, states, log_weights, statistic, min_moved=0.1)


@pytest.fixture
def only_proposal(monkeypatch):
    """Leaves `update_nodes` with one kind of proposal."""

    def keep(name):
        for other in {"propose_shapes", "propose_parents", "propose_coefficients"} - {name}:
            monkeypatch.setattr(nodes, other, lambda _, own, **__: (own, 0 * own.log_scale))

    return keep


def check_placement(case, step, third="source_shape"):
    """The first source's location and variance, and its shape or a weight; υ integrated out."""
    z, name = (
        jax.tree.map(np.asarray, case.z),
        "noise_variance" if case.is_dag else "factor_variance",
    )
    cell = a_link(case, 1) if third == "weights" else (0,)
    source, points = cell[-1], stats.qmc.Sobol(3, seed=0).random(2**17).T
    offsets = stats.t(4).ppf(points).clip(-12, 12) * 0.8
    log_weights = offsets[2] - stats.t(4, scale=0.8).logpdf(offsets[1:]).sum(0)
    if third == "weights":
        states = case.varied(third, cell, z[third][cell] + offsets[0])
        log_weights -= stats.t(4, scale=0.8).logpdf(offsets[0])
    else:
        states = case.varied(third, cell, (points[0] * case.problem.sources.num_shapes).astype(int))
    states |= case.varied(name, (source,), z[name][source] * np.exp(offsets[2]))
    if case.is_dag:
        states |= case.varied("intercept", (source,), z["intercept"][source] + offsets[1])
    else:
        states["intercept"] = z["intercept"] + offsets[1][:, None] * z["loadings"][:, 0]
        states["factors"] = z["factors"] - offsets[1][:, None, None]
    log_weights += oracle.collapsed(case, states, [source], slab=case.is_dag)
    states = {name: value.astype(z[name].dtype) for name, value in states.items()}
    statistics = [
        entry(third, cell, np.arctan if third == "weights" else np.sqrt),
        entry(name, (source,)),
        entry("intercept", (source,), np.arctan),
    ]
    assert_invariant(case, step, states, log_weights, *statistics, min_moved=0.15)


@cases("dag-t", "dag-auto")
def test_a_nodes_shape_location_and_scale_together(case, only_proposal):
    only_proposal("propose_shapes")
    check_placement(case, step_of(nodes.update_nodes))


@cases("one-factor")
def test_a_factors_shape_location_and_scale_together(case):
    # With so few rows the intercepts' prior rejects most moves, and one try has little power.
    check_placement(case, step_of(shapes.update_shapes, shapes.update_shapes))


@cases("one-edge")
def test_a_hamiltonian_trajectory_of_weight_intercept_and_scale(case, only_proposal):
    only_proposal("propose_coefficients")
    check_placement(case, step_of(nodes.update_nodes), "weights")


@cases("factor-auto")
def test_rescaling_along_its_path(case):
    z, column = case.z, a_link(case, 1)[1]
    values, _ = log_grid(-3, 3)
    stretch = np.where(np.arange(2) == column, values[:, None], 1)
    states = {
        "factors": np.asarray(z["factors"]) * stretch[:, None],
        "loadings": np.asarray(z["loadings"]) / stretch[:, None],
        "factor_variance": np.asarray(z["factor_variance"]) * stretch**2,
    }
    log_jacobian = (case.shape[0] - int(z["included"][:, column].sum()) + 2) * np.log(values)
    log_weights = case.log_joints(states) + log_jacobian
    statistic = entry("factor_variance", (column,))
    assert_invariant(case, step_of(gibbs.update_rescaling), states, log_weights, statistic)


def given_mixing(move):
    def step(key, z, problem):
        return move(key, DagState.read(z, problem), z["mixing"].T, problem).sites(problem)

    return step


@pytest.mark.parametrize(
    ("case", "step", "name", "columns"),
    [
        ("dag-auto", given_mixing(missing.update_missing_values), "imputed", [0, 2]),
        ("hidden", given_mixing(HiddenCauses(2).update_given_mixing), "hidden", [0, 1]),
        ("factor-auto", step_of(gibbs.update_factors), "factors", [0, 1]),
        ("factor-t", step_of(gibbs.update_factors), "factors", [0, 1]),
    ],
)
def test_row_latents(case, step, name, columns, monkeypatch):
    case, columns = CASES[case], np.array(columns)
    # The hidden causes' own mixing variables stay, so that their conditional is normal.
    monkeypatch.setattr(HiddenCauses, "complete", lambda *_: case.z)
    read = oracle.quadratic_form(
        lambda v: case.log_joint({name: case.z[name].at[0, columns].set(v)})
    )
    _, mean, covariance = oracle.gaussian_integral(*read(jnp.zeros(2)))
    starts = np.random.default_rng(0).multivariate_normal(mean, covariance, 40_000)
    drawn = case.apply(step, case.varied(name, (0, columns), starts))[name][:, 0, columns]
    oracle.assert_normal(drawn, mean, covariance)
    assert (drawn != starts.astype(np.float32)).mean() > 0.99


def strong_scale_terms(case):
    """Changes that give every edge which the order allows a scale term, and skewed noise."""
    scaled = np.array([[0, 1, 0], [0, 0, 0], [1, 1, 0]])
    scales = scaled[..., None] * np.array([[0.9, -0.6, 0.3], [0, 0, 0], [-0.7, 0.5, 0.4]])[:, None]
    shapes = {"source_shape": np.full(3, 35), "mixing": np.ones(case.shape, int)}
    return {"scaled": scaled, "scales": scales, "bend": np.array([1.5, 0, -2])} | shapes


def check_missing_values_that_set_scales():
    """Two of one row: a cell that was set and its child. Both columns are transformed."""
    case, points = CASES["scales"], stats.qmc.Sobol(2, seed=0).random(2**15)
    values = stats.t(4, scale=1.5).ppf(points)
    states = case.varied("imputed", (0, [0, 2]), values)
    for name, value in strong_scale_terms(case).items():
        states[name] = np.repeat(value[None], len(values), axis=0)
    log_weights = case.log_joints(states) - stats.t(4, scale=1.5).logpdf(values).sum(1)
    statistics = [entry("imputed", (0, column), np.arctan) for column in (0, 2)]
    step = given_mixing(missing.update_missing_values)
    assert_invariant(case, step, states, log_weights, *statistics)


def test_missing_values_that_set_scales():
    check_missing_values_that_set_scales()


def test_the_transport_of_nodes_is_undone_by_its_reverse_and_has_its_jacobian():
    case = CASES["scales"]
    problem = case.problem
    state = DagState.read(case.z | strong_scale_terms(case), problem)
    raw, old = state.untransformed(problem), state.nodes
    x = jnp.stack([state.x, state.transforms._replace(bend=jnp.array([0.2, 0, 1])).forward(raw)])
    flat, unflatten = ravel_pytree((old.coefficients, old.log_scale, old.scale_coefficients))
    terms = state.terms
    masks = old.included[:, terms.term_of_column], old.included[:, terms.term_of_scale_column]
    is_free = np.concatenate([np.ravel(masks[0]), np.ones(3, bool), np.ravel(masks[1])])

    def at(flat):
        coefficients, log_scale, scales = unflatten(flat)
        return node.Nodes(old.included, coefficients, log_scale, old.shape, scales)

    def log_target(flat, x):
        likelihood = state._replace(x=x).likelihood(problem)
        return likelihood.log_density(at(flat)) + state.node_prior(problem).log_density(at(flat))

    @jax.jit
    def moved(flat, x):
        own, changed = state._replace(nodes=at(flat)), jnp.array([True, False, True])
        new, log_ratio = transport.transport_nodes(
            oracle.keys(1)[0], x, changed, jnp.zeros(3, bool), own, problem
        )
        end = ravel_pytree((new.coefficients, new.log_scale, new.scale_coefficients))[0]
        return end, (log_ratio - log_target(end, x[1]) + log_target(flat, x[0])).sum()

    end, log_volume = moved(flat, x)
    np.testing.assert_allclose(moved(end, x[::-1])[0], flat, atol=1e-3)
    steps = 2e-3 * np.eye(len(flat), dtype=np.float32)[is_free]
    jacobian = np.array([moved(flat + h, x)[0] - moved(flat - h, x)[0] for h in steps]) / 4e-3
    assert abs(log_volume) > 0.1
    assert log_volume == pytest.approx(np.linalg.slogdet(jacobian[:, is_free])[1], abs=0.01)


def check_weights(case, target, regressors, num_steps=15, count=20_000):
    """From one fixed start, the step alone must reach the enumerated posterior."""
    index, patterns, probability, means, covariances = oracle.enumerate_regression(
        case, target, tuple(regressors)
    )
    step = step_of(gibbs.update_loadings)

    def repeated(key, z, problem):
        def once(z, key):
            return z | step(key, z, problem), None

        return jax.lax.scan(once, z, jax.random.split(key, num_steps))[0]

    drawn = case.apply(repeated, case.varied("intercept", (0,), np.zeros(count)))
    included, values = (drawn[name][(slice(None), *index)] for name in ("included", case.weights))
    matches = (included[:, None] == patterns).all(2)
    error = (matches.mean(0) - probability) / np.sqrt((probability + 1 / count) / count)
    assert np.abs(error).max() < oracle.Z_LIMIT, "wrong inclusion probabilities"
    assert probability.max() < 0.95
    assert ((values != 0) == included).all()
    values = np.column_stack([values, drawn["intercept"][:, target]])
    for number in np.flatnonzero(probability > 0.1):
        keep = np.append(patterns[number], 1) > 0
        oracle.assert_normal(
            values[matches[:, number]][:, keep], means[number], covariances[number]
        )


@cases("factor", "factor-t")
def test_indicators_and_weights_match_enumeration(case):
    check_weights(case, 1, [0, 1])


MASK = np.array([[1, 0, 0, 1, 0], [1, 0, 1, 1, 1]], bool)
WIDE = Case(partial(models.factor, mask=MASK, sources="laplace", prior=PRIOR), (6, 2), ((0, 1),))


@pytest.fixture
def two_candidates(monkeypatch):
    monkeypatch.setattr(gibbs, "update_weights", partial(weights.update_weights, max_candidates=2))


@pytest.mark.parametrize(("target", "regressors"), [(1, [0, 2, 3, 4]), (0, [0, 3])])
def test_subsets_of_candidates_match_enumeration(two_candidates, target, regressors):
    check_weights(WIDE, target, regressors, num_steps=60, count=6000)


def test_search_permutations_follow_the_masked_likelihood():
    case = Case(partial(models.factor, num_factors=3, sources="laplace", prior=PRIOR), (4, 3))
    z = case.z
    pairs = np.array(list(itertools.product(itertools.permutations(range(3)), repeat=2)))
    position = np.argsort(pairs)
    masked = np.where(position[:, 0, :, None] < position[:, 1, None], 0, z["loadings"])
    intercept = z["intercept"] + (z["loadings"] - masked) @ z["factors"].mean(0)
    fitted = intercept[:, None] + z["factors"] @ masked.transpose(0, 2, 1)
    log_weights = np.asarray(-((case.x - fitted) ** 2 / z["noise_variance"]).sum((1, 2)) / 2, float)

    def step(key, state, problem):
        return search_orders(key, factor_state.FactorState.read(state), state, problem)

    states = {"order": pairs[:, 0], "factor_order": pairs[:, 1]}
    assert_invariant(
        case, step, states, log_weights, lambda s: s["order"] @ [1, 3, 9] + s["factor_order"][:, 0]
    )


class TestWrongTermsAreCaught:
    def test_noise_shape_that_counts_absent_weights(self, monkeypatch):
        def counts_all(included, *rest):
            return variances.evidence_of_weights(included | True, *rest)

        monkeypatch.setattr(gibbs, "evidence_of_weights", counts_all)
        with pytest.raises(AssertionError, match="wrong mean"):
            check_noise_variance(CASES["factor"], included=0)

    def test_a_node_prior_without_the_jacobian_of_its_scale(self, monkeypatch):
        right = node_prior.NodePrior.log_density
        monkeypatch.setattr(
            node_prior.NodePrior, "log_density", lambda own, at: right(own, at) - 2 * at.log_scale
        )
        assert np.ptp(density_gaps(CASES["dag"])) > 1

    def test_a_likelihood_that_counts_set_cells(self, monkeypatch):
        right = node.Likelihood.log_cells
        monkeypatch.setattr(
            node.Likelihood, "log_cells", lambda own, at: right(own._replace(counted=1), at)
        )
        assert np.ptp(density_gaps(CASES["dag-auto"])) > 1

    def test_a_missing_value_that_ignores_its_childrens_spread(self, monkeypatch):
        monkeypatch.setattr(missing, "_log_stretch_ratio", lambda *_: 0)
        with pytest.raises(AssertionError, match="wrong"):
            check_missing_values_that_set_scales()

    def test_a_shape_that_moves_without_its_jacobian(self, monkeypatch, only_proposal):
        right = nodes.propose_placement

        def no_jacobian(key, current, *rest):
            proposal, log_ratio = right(key, current, *rest)
            return proposal, log_ratio - 2 * (proposal.log_scale - current.log_scale)

        only_proposal("propose_shapes")
        monkeypatch.setattr(nodes, "propose_placement", no_jacobian)
        with pytest.raises(AssertionError, match="wrong"):
            check_placement(CASES["dag-t"], step_of(nodes.update_nodes))

    def test_a_trajectory_without_its_kinetic_energy(self, monkeypatch, only_proposal):
        right = nodes.propose_coefficients
        only_proposal("propose_coefficients")
        monkeypatch.setattr(
            nodes, "propose_coefficients", lambda *a, **k: (right(*a, **k)[0], jnp.zeros(3))
        )
        with pytest.raises(AssertionError, match="wrong"):
            check_placement(CASES["one-edge"], step_of(nodes.update_nodes), "weights")

    def test_prior_odds_without_the_confidence(self, monkeypatch):
        def one_level(density, allowed, _):
            return jnp.where(allowed, jnp.log(density / (1 - density)), -jnp.inf)

        monkeypatch.setattr(factor_state, "inclusion_log_odds", one_level)
        with pytest.raises(AssertionError, match="wrong inclusion"):
            check_weights(CASES["factor"], 1, [0, 1])

    def test_weights_with_the_right_mean_and_too_little_spread(self, monkeypatch):
        right = weights.gaussian_from_precision
        monkeypatch.setattr(
            weights, "gaussian_from_precision", lambda a, b, e: right(a, b, 0.9 * e)
        )
        with pytest.raises(AssertionError, match="wrong spread"):
            check_weights(CASES["factor"], 1, [0, 1])

    def test_subsets_without_their_correction(self, monkeypatch, two_candidates):
        right = weights.choose_candidates

        def uncorrected(*arguments):
            chosen, correction = right(*arguments)
            return chosen, 0 * correction

        monkeypatch.setattr(weights, "choose_candidates", uncorrected)
        with pytest.raises(AssertionError, match="wrong inclusion"):
            check_weights(WIDE, 1, [0, 2, 3, 4], num_steps=60, count=6000)
