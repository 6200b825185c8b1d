"""The paper's experiments on real data."""

from collections import defaultdict

import numpy as np
import pandas as pd
from data_folder import SACHS_ORDER
from fits import found_edges, timed_dag
from harness import Harness
from paper_methods import CURVED, DEFAULT, ITS, LINEAR, graph_scores, show
from real import SURE

import slimjax
from slimjax import Prior

PAIR_PEERS = ("DirectLiNGAM", "RESIT")


def right_orders(
    harness: Harness, tables: list[pd.DataFrame], searches: dict[str, dict]
) -> pd.DataFrame:
    """Tables x methods: the `searches`, the default and the peers.

    Each table comes with its cause first, and is shuffled here.
    """
    causes = [table.columns[0] for table in tables]
    tables = [table.sample(frac=1, axis=1, random_state=n) for n, table in enumerate(tables)]
    right = defaultdict(list)
    for seed, (table, cause) in enumerate(zip(tables, causes, strict=True)):
        for method, options in searches.items():
            # Only the ranking is used, so the final fit is as short as can be.
            ranked, _ = timed_dag(table, **options, seed=seed, num_warmup=0, num_samples=2)
            right[method].append(ranked.orders()["order"][0][0] == cause)
        edges = timed_dag(table, nonlinear=True)[0].edge_probabilities
        right[DEFAULT].append(
            edges.loc[cause].sum() > 0 and (edges.loc[cause] >= edges[cause]).all()
        )
        right["default, sure and wrong"].append((edges[cause] >= SURE).any())
    for peer in PAIR_PEERS:
        if fits := harness.peer(peer, tables):
            right[peer] = [
                cause in {a for a, _ in fit.edges} - {b for _, b in fit.edges}
                for fit, cause in zip(fits, causes, strict=True)
            ]
    return pd.DataFrame(right)


def _some_rows(table: pd.DataFrame, count: int, seed: int) -> pd.DataFrame:
    return table.sample(min(count, len(table)), random_state=seed).sort_index()


def faithful_and_abalone(harness: Harness) -> None:
    """The subsets of 200 rows on which the first variable named is found to come first."""
    abalone, seeds = harness.data.table("abalone.csv"), harness.seeds(harness.pick(1, 5, 10))
    effects = [["length"], ["diameter"], ["whole_weight"], ["length", "whole_weight"]]
    tables = [harness.data.table("faithful.csv")[["duration", "interval"]]]
    tables += [abalone[["rings", *names]] for names in effects[: harness.pick(1, 3, 4)]]
    searches = {ITS: CURVED, "its search, learned shapes": CURVED | {"sources": "auto"}}
    for table in tables:
        right = right_orders(harness, [_some_rows(table, 200, seed) for seed in seeds], searches)
        harness.report({"variables": ", ".join(table), "count": len(seeds), **right.sum()})


def pairs(harness: Harness) -> None:
    """The right directions of the cause-effect pairs."""
    meta, tables = harness.data.table("pairs/meta.csv")[:: harness.pick(12, 1, 1)], []
    # Each number of rows is compiled anew, so a pair is cut to the largest of these that it has.
    counts = harness.pick([200], [160, 340], [160, 340, 1000])
    for seed, pair in enumerate(meta.itertuples(), harness.options.first_seed):
        table = harness.data.table(f"pairs/{pair.pair}.csv")[
            ["x", "y"][:: 1 if pair.cause == "x" else -1]
        ]
        count = max((count for count in counts if count <= len(table)), default=len(table))
        tables.append(_some_rows(table, count, seed))
    right = right_orders(harness, tables, {ITS: CURVED})
    weighted = right.T.astype(float) @ meta["weight"].to_numpy() / meta["weight"].sum()
    harness.report(
        {"measure": "right", "count": len(right), **right.sum()},
        {"measure": "weighted share", "count": len(right), **weighted},
    )


def sachs(harness: Harness) -> None:
    """Fits to four fifths of the first 1755 rows, and the log density of a row of the rest."""
    problem, rows = harness.data.sachs(), []
    test = problem.data.sample(frac=0.2, random_state=harness.options.first_seed)
    training = problem.data.drop(test.index)
    variants = {
        "true order": {"order": SACHS_ORDER},
        "order unknown": {},
        "two hidden causes": {"num_latent": 2},
        "non-linear, true order": {"order": SACHS_ORDER, "nonlinear": True},
    }
    shared = harness.pick({"num_samples": 50, "num_chains": 2}, {"num_samples": 200}, {})
    for method, options in {ITS: LINEAR, DEFAULT: {}}.items():
        for name in list(variants)[: harness.pick(2, 4, 4)]:
            dag, _ = timed_dag(training, **options | variants[name], **shared)
            scores = graph_scores(found_edges(dag), problem)
            rows.append(
                {
                    "method": f"{method}, {name}",
                    **scores,
                    "log density": dag.log_density(test).mean(),
                }
            )
        own = {name: options[name] for name in ("sources", "prior") if name in options}
        model = slimjax.fit_factors(training, progress_bar=False, **own, **shared)
        rows.append({"method": f"{method}, factors", "log density": model.log_density(test).mean()})
    for peer in ("DirectLiNGAM", "ICA-LiNGAM", "FLOP"):
        for fit in harness.peer(peer, [training]):
            rows.append({"method": peer, **graph_scores(fit.edges, problem)})
    show(harness, "against the 20 edges", rows)


def ecoli(harness: Harness) -> None:
    """The mean squared error of 16 factors, with a tenth of the cells held out."""
    full, rows = harness.data.table("ecoli/expression.csv"), []
    times = full.pop("time_min")
    mask = harness.data.table("ecoli/connectivity.csv").set_index("gene") != 0
    variants = {"masked": {"mask": mask}, "free": {"num_factors": 16}}
    methods = {ITS: {"sources": "student_t", "prior": Prior.paper()}, DEFAULT: {}}
    shared = {"time": times, "progress_bar": False} | harness.pick({"num_samples": 50}, {}, {})
    for seed in harness.seeds(harness.pick(1, 1, 10)):
        gaps, guesses = np.random.default_rng(seed).random(full.shape) < 0.1, {}
        for method, options in methods.items():
            for name in list(variants)[: harness.pick(1, 2, 2)]:
                model = slimjax.fit_factors(full.mask(gaps), **options | variants[name], **shared)
                guesses[f"{method}, {name}"] = model.predict(times)
        seen = full.mask(gaps)
        guesses["mean of the replicates"] = (
            seen.groupby(times).transform("mean").fillna(seen.mean())
        )
        for name, guess in guesses.items():
            squares = (guess.to_numpy() - full.to_numpy()) ** 2
            rows.append(
                {"method": name, "all cells": squares.mean(), "held out": squares[gaps].mean()}
            )
    show(harness, "mean squared error", rows)
