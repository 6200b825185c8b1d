"""`fit_dag` with groups, whose graphs come from the score table."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import slimjax
from slimjax._dag.scores.group_effects import EffectPrior
from slimjax._dag.scores.partition import Partition

SHORT = {"num_chains": 2, "num_samples": 200}
GROUPS = np.repeat(["control", "drug"], 200)
TREATED = GROUPS == "drug"


def chain(b_of=lambda b, noise: b, activity=0.0, seed=0):
    """a -> b -> c with normal noise, which only an experiment can direct."""
    noise = np.random.default_rng(seed).normal(size=(3, len(GROUPS)))
    b = b_of(0.8 * noise[0] + noise[1], noise[1])
    return pd.DataFrame({"c": 0.8 * b + noise[2] + activity * TREATED, "a": noise[0], "b": b})


def shifted(dag):
    return set(zip(dag.shifts()["group"], dag.shifts()["variable"], strict=True))


def test_a_shift_is_found_in_the_users_units_and_directs_a_normal_chain():
    data = chain(lambda b, noise: b + TREATED * (3 + noise)) * [1, 1, 100]
    dag = slimjax.fit_dag(data, groups=GROUPS, **SHORT)
    links = dag.links().set_index(["source", "target"])
    assert set(links.index) == {("a", "b"), ("b", "c")}
    assert (links["direction"] > 0.9).all()
    assert (links["evidence"] == "experiment").all()
    assert shifted(dag) == {("drug", "b")}
    assert dag.shifts()["shift"][0] == pytest.approx(300, abs=40)
    assert dag.shifts()["scale_ratio"][0] == pytest.approx(2, abs=0.35)


def test_a_group_that_holds_a_variable_still_does_not_cost_it_its_parent():
    with pytest.warns(slimjax.DataWarning, match="does not vary"):
        dag = slimjax.fit_dag(chain(lambda b, _: np.where(TREATED, 2.0, b)), groups=GROUPS, **SHORT)
    assert dag.edge_probabilities.loc["a", "b"] > 0.9
    assert dag.weights.loc["a", "b"] == pytest.approx(0.8, abs=0.2)
    assert shifted(dag) == {("drug", "b")}


def test_a_change_of_activity_speaks_for_the_targets_edges_and_a_wrong_target_is_overruled():
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(400, 3)), columns=list("abc"))
    data["c"] += 2 * TREATED
    plain, aimed = (
        slimjax.fit_dag(data, groups=GROUPS, targets=targets, **SHORT)
        for targets in (None, {"drug": "b"})
    )
    assert aimed.edge_probabilities.loc["b", "c"] > 2 * plain.edge_probabilities.loc["b", "c"]
    assert shifted(plain) == shifted(aimed) == {("drug", "c")}


@pytest.mark.parametrize(("count", "size"), [(4, 100), (100, 4)])
def test_batches_that_shift_every_column_alike_make_no_edge(count, size):
    generator, batch = np.random.default_rng(0), np.repeat(np.arange(count), size)
    levels = 2 * generator.normal(size=count)
    data = generator.laplace(size=(400, 3)) + levels[batch, None]
    dag = slimjax.fit_dag(data, groups=batch, **SHORT)
    assert dag.links().empty
    found = dag.shifts(0).groupby("group")["shift"].mean()
    assert np.corrcoef(found, levels[found.index])[0, 1] > 0.9


def test_discrete_columns_differ_by_group_too():
    generator = np.random.default_rng(0)
    a = generator.normal(size=400) + 2 * TREATED
    data = pd.DataFrame({"a": a, "yes": a + generator.normal(size=400) > 1})
    data["kind"] = np.where(generator.random(400) < 0.1 + 0.6 * TREATED, "x", "y")
    data.loc[generator.random(400) < 0.3, "kind"] = "z"
    dag = slimjax.fit_dag(data, groups=GROUPS, kinds="all", **SHORT)
    assert dag.edges()[["source", "target"]].to_numpy().tolist() == [["a", "yes"]]
    assert shifted(dag) == {("drug", "a"), ("drug", "kind")}
    own, other = (dag.log_density(data, groups=labels).mean() for labels in (GROUPS, GROUPS[::-1]))
    assert own > other + 1


def test_a_left_out_column_that_explains_the_residuals_is_suggested():
    data = chain(activity=3.0).assign(site=GROUPS).sample(frac=1, random_state=0)
    with pytest.warns(slimjax.DataWarning, match="left out"):
        dag = slimjax.fit_dag(data.round(1).assign(a=data["a"] > 0), **SHORT)
    assert "groups='site'" in str(dag.diagnostics())


def test_the_papers_searches_refuse_groups():
    with pytest.raises(ValueError, match="cannot use groups"):
        slimjax.fit_dag(chain(), groups=GROUPS, order_search="factor")


def test_group_effects_match_enumeration_in_evidence_mean_and_spread():
    estimate, precision = np.array([[0.1, -0.5, 2.0]]), np.array([[30.0, 20.0, 4.0]])
    prior = EffectPrior.sparse(np.array([0.4]), np.array([[0.0, 0.6, 0.0]]))
    shares, variances = (part[:, 0] for part in np.broadcast_arrays(*prior[:2]))
    log_weights, means, squares, each = [], [], [], np.arange(3)
    for point, *parts in itertools.product(range(len(prior.log_prior)), *[range(3)] * 3):
        variance = variances[parts, point, each]
        normal = stats.norm(0, np.sqrt(variance + 1 / precision[0])).logpdf(estimate[0])
        normal -= stats.norm(0, precision[0] ** -0.5).logpdf(0)
        log_weights.append(
            prior.log_prior[point] + (np.log(shares[parts, point, each]) + normal).sum()
        )
        taken = variance / (variance + 1 / precision[0])
        means.append(taken * estimate[0])
        squares.append(means[-1] ** 2 + taken / precision[0])
    weights, effects = (
        np.exp(log_weights - logsumexp(log_weights)),
        prior.posterior(estimate, precision),
    )
    assert effects.log_evidence[0] == pytest.approx(logsumexp(log_weights))
    np.testing.assert_allclose(effects.mean[0], weights @ means)
    many = np.zeros(20_000, int)
    draws = prior.of(many).draw(estimate[many], precision[many], np.random.default_rng(0))
    for found, exact in ((draws, weights @ means), (draws**2, weights @ squares)):
        assert (abs(found.mean(0) - exact) < 4 * stats.sem(found)).all()


@pytest.mark.parametrize("count", [5, 60])
def test_sums_by_part_allow_for_empty_parts(count):
    generator = np.random.default_rng(0)
    codes, values = generator.integers(1, count - 1, 80), generator.normal(size=(2, 80))
    expected = [np.bincount(codes, own, count) for own in values]
    np.testing.assert_allclose(Partition(codes, count).sums(values), expected, atol=1e-12)
