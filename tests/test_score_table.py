"""The score table: its scores against quadrature, its sampler against enumeration, and grading."""

import itertools

import networkx
import numpy as np
import pytest
from oracle import Z_LIMIT
from scipy import stats
from scipy.special import logsumexp, softmax

from slimjax._core.sources import LearnedShapes
from slimjax._dag.grading import Ends, colliders, grade_numbers, reorient
from slimjax._dag.scores import orders
from slimjax._dag.scores.candidates import choose_candidates
from slimjax._dag.scores.cells import Cells
from slimjax._dag.scores.equations import Scoring
from slimjax._dag.scores.scorer import Scorer
from slimjax._dag.scores.table import ScoreTable
from slimjax._dag.transform import Transforms

SIZE = 4
TABLE = ScoreTable(
    np.array([np.delete(np.arange(SIZE), own) for own in range(SIZE)]),
    np.random.default_rng(0).normal(0, 3, (SIZE, 8)),
    np.zeros((SIZE, SIZE), bool),
)


def exact_edges(before):
    """Edge probabilities from a sum over every order and every graph that it allows."""
    subsets = np.array(list(itertools.product(range(8), repeat=SIZE)))
    edges, scores = TABLE.edges(subsets), TABLE.scores[np.arange(SIZE), subsets].sum(1)
    counts = sum(
        ~np.tril((edges | before)[:, order][:, :, order]).any((1, 2))
        for order in itertools.permutations(range(SIZE))
    )
    weights = counts * softmax(scores)
    return np.tensordot(weights / weights.sum(), edges, 1)


def worst_error(before):
    generator = np.random.default_rng(1)
    chains = orders.OrderChains(TABLE, before, 40, 50, generator)
    drawn = TABLE.edges(TABLE.draw(TABLE.allowed(chains.sample(500)[0]), generator)).mean(1)
    return np.abs((drawn.mean(0) - exact_edges(before)) / (stats.sem(drawn) + 1e-9)).max()


@pytest.mark.parametrize("pairs", [[], [(2, 0), (2, 3)]], ids=["free", "tiers"])
def test_sampled_orders_and_parents_match_enumeration(pairs):
    before = np.zeros((SIZE, SIZE), bool)
    for pair in pairs:
        before[pair] = True
    assert worst_error(before) < Z_LIMIT


def test_replicas_that_always_swap_are_caught(monkeypatch):
    right = orders.exchange
    monkeypatch.setattr(orders, "exchange", lambda own, u, *rest: right(own, 0 * u, *rest))
    # Under another name it is compiled anew, and is not read from a file.
    monkeypatch.setattr(orders, "OrderSampler", type("Spoiled", (orders.OrderSampler,), {}))
    assert worst_error(np.zeros((SIZE, SIZE), bool)) > 2 * Z_LIMIT


@pytest.mark.parametrize("power", [1.0, 0.3])
def test_the_bayes_factor_of_an_edge_is_near_that_by_quadrature(power):
    generator = np.random.default_rng(0)
    source, noise = generator.normal(size=(2, 300))
    x = stats.zscore(np.column_stack([source, 0.25 * source + noise]))
    cells = Cells(x.T, x.T, np.ones(x.T.shape, bool))
    none = Transforms(np.full((4, 2), np.nan), np.zeros(2))
    scorer = Scorer.of(cells, none, Scoring(LearnedShapes(1.0), power, 0.0, 0.0))
    found = scorer.scores(1, np.array([[0]]))[0] - scorer.scores(1, np.zeros((1, 0), int))[0]

    weights, scales = np.linspace(-1, 1, 201), np.exp(np.linspace(-0.6, 0.6, 121))
    residual = x[:, 1] - weights[:, None] * x[:, 0]
    evidence = logsumexp(power * stats.norm(0, scales[:, None, None]).logpdf(residual).sum(2), 0)
    exact = logsumexp(evidence + stats.norm.logpdf(weights)) + np.log(0.01) - evidence[100]
    assert found == pytest.approx(exact, abs=0.7)


def test_siblings_do_not_crowd_a_weak_parent_out_of_the_candidates():
    noise = np.random.default_rng(0).normal(size=(25, 600))
    z = noise[0] + 0.3 * noise
    z[1], z[2] = noise[1], noise[0] + 0.3 * (noise[1] + noise[2])
    chosen = choose_candidates(z, Cells(z, z, np.ones(z.shape, bool)), ~np.eye(25, dtype=bool))
    assert {0, 1} <= set(chosen[2])


GRAPH = np.zeros((5, 5), bool)
GRAPH[[0, 1, 2, 2, 3], [2, 2, 3, 4, 4]] = True
NONE = np.zeros(5, bool)


def test_parents_that_may_not_be_linked_make_no_collider():
    barred = np.zeros_like(GRAPH)
    barred[[0, 1], [1, 0]] = True
    assert (grade_numbers(GRAPH, Ends(NONE, NONE, NONE, barred=barred))[GRAPH] == 2).all()


def test_an_edge_is_graded_by_its_evidence():
    assert np.argwhere(colliders(GRAPH)).tolist() == [[0, 2], [1, 2]]
    assert grade_numbers(GRAPH, Ends(NONE, NONE, NONE))[GRAPH].tolist() == [0, 0, 2, 2, 2]
    assert grade_numbers(GRAPH, Ends(NONE, ~NONE, NONE))[GRAPH].tolist() == [0, 0, 1, 1, 1]
    was_set = np.arange(5) == 3
    assert grade_numbers(GRAPH, Ends(was_set, NONE, NONE))[GRAPH].tolist() == [0, 0, 0, 2, 0]


def test_grading_keeps_links_knowledge_and_acyclicity_and_turns_edges_at_their_rate():
    generator, known = np.random.default_rng(0), np.zeros((5, 5), bool)
    known[2, 3] = True
    turned = np.stack(
        [reorient(GRAPH, np.full((5, 5), 0.7), known, known, generator) for _ in range(1000)]
    )
    assert ((turned ^ turned.mT) == GRAPH | GRAPH.T).all()
    assert turned[:, 2, 3].all()
    assert all(networkx.is_directed_acyclic_graph(networkx.DiGraph(own)) for own in turned)
    assert turned[:, 0, 2].mean() == pytest.approx(0.7, abs=0.05)
