"""Factor models of ratings and other discrete columns, and of correlated traits."""

import time
from typing import NamedTuple

import numpy as np
import pandas as pd
from fits import means, timed_factors
from harness import Harness
from scipy.optimize import linear_sum_assignment
from scipy.special import ndtri
from tables import Row

import slimjax


class Survey(NamedTuple):
    """The answers, the latent responses behind them, and the truth on the standardised scale."""

    data: pd.DataFrame
    latent: pd.DataFrame
    loadings: np.ndarray
    correlations: np.ndarray


def survey(
    generator: np.random.Generator,
    num_rows: int,
    loadings: np.ndarray,
    correlations: np.ndarray,
    num_points: int,
) -> Survey:
    """Normal traits. Each item has its own uneven cut points, so most are skewed."""
    size, count = loadings.shape
    traits = generator.multivariate_normal(np.zeros(count), correlations, num_rows)
    noise = np.sqrt(1 - (loadings @ correlations * loadings).sum(1))
    latent = traits @ loadings.T + noise * generator.normal(size=(num_rows, size))
    shares = generator.dirichlet(np.full(num_points, 10), size).cumsum(1)[:, :-1]
    cuts = ndtri(shares) + generator.uniform(-0.7, 0.7, (size, 1))
    answers = 1.0 + (latent[..., None] > cuts).sum(2)
    frames = (pd.DataFrame(values).add_prefix("item_") for values in (answers, latent))
    return Survey(*frames, loadings, correlations)


def three_traits(seed: int, correlation: float = 0.5) -> Survey:
    """Twelve five-point items, N=600."""
    generator = np.random.default_rng(seed)
    loadings = np.eye(3).repeat(4, axis=0) * generator.uniform(0.6, 0.85, (12, 1))
    return survey(generator, 600, loadings, correlation + (1 - correlation) * np.eye(3), 5)


def five_traits(seed: int) -> Survey:
    """25 six-point items, N=2800: a third reversed, with small cross-loadings and 1 % missing."""
    generator = np.random.default_rng(seed)
    main = np.eye(5).repeat(5, axis=0)
    loadings = main * generator.uniform(0.45, 0.75, (25, 1))
    loadings += (1 - main) * generator.normal(0, 0.08, main.shape).clip(-0.2, 0.2)
    loadings *= generator.choice([1, 1, -1], (25, 1))
    general = generator.uniform(0.3, 0.6, 5) * [1, 1, 1, -1, 1]
    correlations = np.outer(general, general) + np.diag(1 - general**2)
    loadings /= np.sqrt((loadings @ correlations * loadings).sum(1) / 0.8).clip(1)[:, None]
    made = survey(generator, 2800, loadings, correlations, 6)
    gaps = generator.random(made.data.shape) < 0.01
    return made._replace(data=made.data.mask(gaps), latent=made.latent.mask(gaps))


def recovery(model: slimjax.FactorFit, truth: Survey) -> Row:
    """How a fit compares with the truth. The errors are left out if it lacks a factor."""
    found, checks = (
        model.loadings.to_numpy() / truth.data.std().to_numpy()[:, None],
        model.diagnostics(),
    )
    row = {"factors": found.shape[1], "converged": checks.converged, "R-hat": checks.max_rhat}
    if found.shape[1] < truth.loadings.shape[1]:
        return row | {"right blocks": False}
    overlap = truth.loadings.T @ found
    places, order = linear_sum_assignment(-np.abs(overlap))
    sign = np.sign(overlap[places, order])
    correlations = model.factor_correlations.to_numpy()[np.ix_(order, order)] * np.outer(sign, sign)
    return row | {
        "right blocks": (np.abs(found).argmax(1) == order[np.abs(truth.loadings).argmax(1)]).all(),
        "worst loading": np.abs(found[:, order] * sign - truth.loadings).max(),
        "worst correlation": np.abs(correlations - truth.correlations).max(),
    }


def _report(harness: Harness, name: str, surveys: list[Survey], correlated: bool) -> None:
    rows = []
    for truth in surveys:
        model, seconds = timed_factors(truth.data, correlated=correlated)
        hint = any("correlated=True" in text for text in model.diagnostics().warnings)
        rows.append(recovery(model, truth) | {"hint": hint, "seconds": seconds})
    harness.report({"problem": name, "correlated": correlated} | means(rows))


def ratings(harness: Harness) -> None:
    """Twelve five-point items on three traits, N=600. Errors are the largest of each fit."""
    for correlation, correlated, count in ((0.5, True, 6), (0.0, False, 2), (0.5, False, 2)):
        surveys = [three_traits(seed, correlation) for seed in harness.seeds(1, count, 30)]
        _report(harness, f"traits correlate at {correlation}", surveys, correlated)


def personality(harness: Harness) -> None:
    """25 six-point items on five traits, N=2800, with reversed items, cross-loadings and gaps."""
    harness.skip_if_quick()
    for correlated in harness.pick([True], [True], [True, False]):
        surveys = [five_traits(seed) for seed in harness.seeds(1, 1, 10)]
        _report(harness, "five traits", surveys, correlated)


def cost_of_kinds(harness: Harness) -> None:
    """CPU seconds for 800 sweeps of four chains, after compilation: d=12, N=600, three factors."""
    truth = three_traits(harness.seeds(1)[0], 0.0)
    latent, first = truth.latent, truth.latent.columns[0]
    counts = np.exp(1 + 0.7 * latent).apply(np.random.default_rng(0).poisson)
    mixed = pd.concat(
        [
            (latent.iloc[:, :2] > 0).astype(float),
            truth.data.iloc[:, 2:5],
            counts.iloc[:, 5:7],
            latent.iloc[:, 7:9].clip(lower=-0.5),
            latent.iloc[:, 9:],
        ],
        axis=1,
    )
    tables = {
        "continuous": (latent, None),
        "ratings": (truth.data, None),
        "counts": (counts, dict.fromkeys(counts, "count")),
        "binary, ratings, counts, censored and continuous": (mixed, None),
        "one categorical column": (
            latent.assign(**{first: truth.data[first]}),
            {first: "categorical"},
        ),
    }
    for name, (data, kinds) in tables.items():
        timed_factors(data, kinds=kinds, num_warmup=0, num_samples=2)
        start = time.process_time()
        model = timed_factors(data, kinds=kinds, num_warmup=300, num_samples=250)[0]
        seconds, checks = time.process_time() - start, model.diagnostics()
        row = {"columns": name, "CPU seconds": seconds, "factors": model.loadings.shape[1]}
        harness.report(row | {"smallest effective size": checks.min_ess})


STUDIES = [ratings, personality, cost_of_kinds]

if __name__ == "__main__":
    Harness(__doc__, STUDIES).run()
