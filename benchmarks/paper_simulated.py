"""The paper's experiments on simulated data."""

import itertools

import numpy as np
import pandas as pd
import problems
from fits import timed_dag
from harness import Harness
from paper_methods import CURVED, DEFAULT, DENSE, FULL_LOADINGS, ITS, LINEAR, compare_graphs, show

import slimjax

PEERS = ("DirectLiNGAM", "ICA-LiNGAM", "FLOP")
NETWORKS = ("insurance", "water", "mildew", "alarm", "barley", "hailfinder", "carpo")
ITS_LENGTH = {"num_warmup": 5000, "num_samples": 10_000}


def artificial(harness: Harness) -> None:
    """The LiNGAM suite: `dense`, with heavy noise."""
    grid = list(itertools.product((5, 10), (200, 500, 1000, 2000)))
    variants = {"its sparse prior": LINEAR, "its dense factor model": FULL_LOADINGS}
    methods = {ITS: DENSE, **variants, DEFAULT: {}}
    for size, num_rows in harness.pick([(5, 500)], [(5, 500), (10, 500)], grid):
        seeds = harness.seeds(harness.pick(2, 10, 1000))
        cases = [problems.dense(seed, size, num_rows) for seed in seeds]
        title = f"d={size}, N={num_rows}"
        compare_graphs(harness, title, cases, methods, PEERS, with_oracle=True)


def networks(harness: Harness) -> None:
    """The Bayesian network repository, N=500. Its method has one chain, as in the paper."""
    one_chain = LINEAR | {"num_chains": 1}
    for name in harness.pick(NETWORKS[:1], NETWORKS, NETWORKS):
        methods = {ITS: one_chain, DEFAULT: {}}
        if name == NETWORKS[0]:
            methods["its model, joint search"] = LINEAR | {"order_search": "joint"}
        if name in harness.pick((), NETWORKS[:2], NETWORKS):
            methods["at its length"] = one_chain | ITS_LENGTH
        seeds = harness.seeds(harness.pick(1, 1, 10))
        cases = [
            problems.network(harness.data.path(f"networks/{name}.csv"), seed) for seed in seeds
        ]
        compare_graphs(harness, name, cases, methods, PEERS)


def model_choice(harness: Harness) -> None:
    """The share of right choices between a DAG (`dense`) and a factor model (`no_dag`), d=5."""
    kinds = {"dag": problems.dense, "factors": problems.no_dag}
    for num_rows in harness.pick([500], [500], [500, 1000]):
        rows, seeds = [], harness.seeds(harness.pick(1, 10, 500))
        for (method, options), seed in itertools.product({ITS: DENSE, DEFAULT: {}}.items(), seeds):
            row = {"method": method}
            for kind, make in kinds.items():
                row[kind] = _better_model(make(seed, 5, num_rows).data, options) == kind
            rows.append(row)
        show(harness, f"N={num_rows}", rows)


def _better_model(data: pd.DataFrame, options: dict) -> str:
    """The first half of `fit`. Its second only fits again to every row."""
    training, test = data[: 4 * len(data) // 5], data[4 * len(data) // 5 :]
    shared = {name: options[name] for name in ("sources", "prior") if name in options}
    model = slimjax.fit_factors(training, progress_bar=False, **shared)
    fits = {"dag": timed_dag(training, **options | {"bagging": False})[0], "factors": model}
    return slimjax.compare(fits, test).index[0]


def two_variables(harness: Harness) -> None:
    """The share of right one-chain fits to its two graphs with a hidden cause, given the order."""
    _two_variables(harness, ["Cauchy", "Laplace"][: harness.pick(1, 2, 2)], ["a", "b"])


def two_variables_unordered(harness: Harness) -> None:
    """The share of right one-chain fits to its two graphs with a Cauchy cause, with no order."""
    harness.skip_if_quick()
    _two_variables(harness, ["Cauchy"], None)


def _two_variables(harness: Harness, shapes: list[str], order: list[str] | None) -> None:
    # Beside Laplace noise a hidden cause is always Cauchy, so Student-t stands in for "all alike".
    its_methods = {"Cauchy": DENSE, "Laplace": DENSE | {"sources": "student_t"}}
    for shape in shapes:
        rows, methods = [], {ITS: its_methods[shape], DEFAULT: {}}
        for edge, second in ((0, 1), (1, -1)):
            generator = np.random.default_rng([harness.options.first_seed, edge])
            cauchy = generator.standard_cauchy(500)
            a, b, laplace = generator.laplace(0, 0.5**0.5, (3, 500))
            cause = cauchy if shape == "Cauchy" else laplace
            data = pd.DataFrame({"a": cause + a, "b": edge * (cause + a) + second * cause + b})
            for method, seed in itertools.product(methods, range(harness.pick(1, 10, 10))):
                shared = {"order": order, "num_latent": 1, "num_chains": 1, "seed": seed}
                dag, _ = timed_dag(data, **methods[method], **shared)
                # The dense prior keeps an edge of weight zero, so the paper goes by the weight.
                sources = list(dag.edges().query("weight > 0.5")["source"])
                is_right = len(dag.latent_edges()) == 2 and sources == ["a"] * edge
                rows.append({"method": method, f"{'with' if edge else 'without'} a -> b": is_right})
        show(harness, f"{shape} hidden cause", rows)


def hidden_cause(harness: Harness) -> None:
    """`confounded`, d=5, N=500, with one hidden cause."""
    cases = [problems.confounded(s) for s in harness.seeds(harness.pick(1, 10, 100))]
    methods = {ITS: LINEAR | {"num_latent": 1}, DEFAULT: {"num_latent": 1}}
    compare_graphs(harness, "heavy noise", cases, methods, ("DirectLiNGAM", "RCD"))


def four_variables(harness: Harness) -> None:
    """Its non-linear example, N=100, with heavy noise."""
    cases, edges = [], frozenset({("x1", "x2"), ("x1", "x3"), ("x2", "x4"), ("x3", "x4")})
    for seed in harness.seeds(harness.pick(1, 10, 10)):
        generator = np.random.default_rng(seed)
        x1, *noise = (problems.draw_noise(generator, "heavy", 100) for _ in range(4))
        x2, x3 = x1**2 + noise[0], 4 * np.abs(x1) ** 0.5 + noise[1]
        columns = {"x4": 2 * np.sin(x2) + 2 * np.sin(x3) + noise[2], "x2": x2, "x1": x1, "x3": x3}
        cases.append(problems.Problem(pd.DataFrame(columns), edges))
    methods = {ITS: CURVED, DEFAULT: {"nonlinear": True}}
    compare_graphs(harness, "order unknown", cases, methods, ("CAM-UV", "RESIT"))
