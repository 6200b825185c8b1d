"""Predictive densities against quadrature, on fits whose draws are set by the test."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import slimjax
from slimjax._core.shapes import dictionary
from slimjax._core.sources import Laplace, LearnedShapes, StudentT
from slimjax._dag.terms.basis import NUM_FEATURES, features
from slimjax._data.table import Table

CENTRE, SCALE = np.array([10.0, -5, 0]), np.array([2.0, 0.1, 30])
ROWS = np.array([[0.3, -0.2, 1.0], [4.0, 3.5, -2.0], [-1.0, 0.4, 0.1], [0.1, -6.0, 2.0]])
INTERCEPT, NOISE = np.array([0.1, 0, -0.2]), np.array([1.0, 0.2, 0.05])
WEIGHTS = np.array([[0, 0.8, -0.4], [0, 0, 0.7], [0, 0, 0]])
LOADINGS = np.array([[1.0, 0, 0], [0.6, 0, -0.5], [0, 0, 0.9]])
GRID = np.linspace(-25, 25, 1501)
FAMILIES = {Laplace(): stats.laplace(0, 0.5**0.5), StudentT((3.0,)): stats.t(3)}
both_families = pytest.mark.parametrize("sources", FAMILIES, ids=["laplace", "student_t"])


def frame(standardised):
    return pd.DataFrame(CENTRE + SCALE * standardised, columns=list("abc"))


def hidden(*cells):
    rows = ROWS.copy()
    rows[tuple(np.transpose(cells))] = np.nan
    return rows


def repeated(**values):
    values |= {"intercept": INTERCEPT, "noise_variance": NOISE, "source_shape": np.zeros(3, int)}
    return {name: np.broadcast_to(value, (2, 200, *value.shape)) for name, value in values.items()}


def dag_fit(sources, rows=ROWS):
    table = Table(frame(rows), CENTRE, SCALE)
    return slimjax.DagFit(table, repeated(weights=WEIGHTS), sources, pd.DataFrame())


def factor_fit(sources, rows=ROWS):
    draws = repeated(
        loadings=LOADINGS / 2,
        factor_variance=np.full(3, 4.0),
        factor_mean=np.zeros(3),
        factor_spread=np.ones(3),
    )
    return slimjax.FactorFit(Table(frame(rows), CENTRE, SCALE), draws, sources)


def exact_dag(row, source, curves=None):
    gaps = np.isnan(row)
    points = np.stack(
        np.meshgrid(*[GRID if gap else [value] for gap, value in zip(gaps, row, strict=True)]), -1
    )
    noise = (points - points @ WEIGHTS - INTERCEPT) / NOISE**0.5
    if curves is not None:
        noise -= (
            np.einsum("stf,...sf->...t", curves, features(points[..., None])[..., 0]) / NOISE**0.5
        )
    total = logsumexp(source.logpdf(noise).sum(-1)) + gaps.sum() * np.log(GRID[1] - GRID[0])
    return total - np.log(NOISE).sum() / 2 - np.log(SCALE[~gaps]).sum()


def exact_factor(row, source):
    factors = np.stack(np.meshgrid(GRID[::2], GRID[::2]), -1)
    cells = stats.norm(INTERCEPT + factors @ LOADINGS[:, ::2].T, NOISE**0.5).logpdf(row)
    total = logsumexp(np.nansum(cells, -1) + source.logpdf(factors).sum(-1))
    return total + 2 * np.log(GRID[2] - GRID[0]) - np.log(SCALE[~np.isnan(row)]).sum()


both_models = pytest.mark.parametrize(
    ("make", "exact"), [(dag_fit, exact_dag), (factor_fit, exact_factor)]
)
GAPPY = hidden((0, 0), (0, 1), (1, 1), (3, 2))


@both_families
@both_models
def test_rows_with_and_without_gaps(make, exact, sources):
    found = make(sources).log_density(frame(GAPPY), with_error=True)
    error = found["log_density"] - [exact(row, FAMILIES[sources]) for row in GAPPY]
    assert (error.abs() < 4 * found["monte_carlo_error"] + 2e-3).all()
    assert found["monte_carlo_error"].max() < 0.1


@both_models
def test_held_out_cells_are_conditional_on_their_row(make, exact):
    source = FAMILIES[Laplace()]
    found = make(Laplace(), GAPPY).log_density(frame(ROWS), held_out="cells")
    assert list(found.index) == [0, 1, 3]
    expected = [exact(ROWS[row], source) - exact(GAPPY[row], source) for row in found.index]
    np.testing.assert_allclose(found, expected, atol=0.04)


@both_models
def test_learned_shapes(make, exact):
    shape = 35  # skewed
    share, mean, variance = (part[shape] for part in dictionary().mixtures)
    source = SimpleNamespace(
        logpdf=lambda x: logsumexp(stats.norm(mean, variance**0.5).logpdf(x[..., None]), -1, share)
    )
    fit = make(LearnedShapes(0.5))
    fit._draws["source_shape"] = fit._draws["source_shape"] + shape
    found = fit.log_density(frame(GAPPY[1:]), with_error=True)
    error = found["log_density"] - [exact(row, source) for row in GAPPY[1:]]
    assert (error.abs() < 4 * found["monte_carlo_error"] + 2e-3).all()
    assert found["monte_carlo_error"].max() < 0.15


@pytest.mark.parametrize("rows", [ROWS[::2], hidden((0, 0), (0, 1), (2, 1))[::2]])
def test_curved_links(rows):
    curves = np.zeros((3, 3, NUM_FEATURES))
    curves[0, 1, 6], curves[1, 2, 9] = 1.5, -1
    table, draws = Table(frame(ROWS), CENTRE, SCALE), repeated(weights=WEIGHTS, curves=curves)
    found = slimjax.DagFit(table, draws, Laplace(), pd.DataFrame()).log_density(
        frame(rows), with_error=True
    )
    error = found["log_density"] - [exact_dag(row, FAMILIES[Laplace()], curves) for row in rows]
    assert (error.abs() < 4 * found["monte_carlo_error"] + 2e-3).all()
    assert found["monte_carlo_error"].max() < 0.05


def test_a_hidden_cause_is_integrated_out():
    effects, table = np.array([0.7, -0.5, 0]), Table(frame(ROWS), CENTRE, SCALE)
    draws = repeated(weights=np.vstack([WEIGHTS, effects]), hidden_shape=np.zeros(1, int))
    fit = slimjax.DagFit(table, draws, Laplace(), pd.DataFrame())
    noise = (ROWS - ROWS @ WEIGHTS - INTERCEPT - GRID[:, None, None] * effects) / NOISE**0.5
    joint = FAMILIES[Laplace()].logpdf(noise).sum(-1) + stats.cauchy.logpdf(GRID)[:, None]
    exact = logsumexp(joint, 0) + np.log((GRID[1] - GRID[0]) / (NOISE**0.5 * SCALE).prod())
    found = fit.log_density(frame(ROWS), with_error=True)
    assert ((found["log_density"] - exact).abs() < 4 * found["monte_carlo_error"] + 2e-3).all()


def test_the_stated_monte_carlo_error_is_the_real_one():
    # Equal rows would share their random numbers.
    alike = ROWS[1] + 1e-6 * np.arange(300)[:, None] * [1, 0, 0]
    found = factor_fit(Laplace()).log_density(frame(alike), with_error=True)
    assert found["log_density"].std() == pytest.approx(found["monte_carlo_error"].mean(), rel=0.2)


def test_a_row_of_nothing_has_density_one():
    assert dag_fit(Laplace()).log_density(frame(np.full((1, 3), np.nan))).tolist() == [0]


def test_compare_ranks_and_pairs_its_errors():
    fits, data = {"factors": factor_fit(Laplace()), "dag": dag_fit(Laplace())}, frame(ROWS)
    table = slimjax.compare(fits, data)
    best, other = (fits[name].log_density(data) for name in table.index)
    assert best.mean() > other.mean()
    np.testing.assert_allclose(table["log_density"], [best.mean(), other.mean()])
    np.testing.assert_allclose(table["difference"], [0, (other - best).mean()])
    np.testing.assert_allclose(table["standard_error"], [0, (other - best).sem()])
    assert table.loc["factors", "monte_carlo_error"] > 1e-6 > table.loc["dag", "monte_carlo_error"]


def test_questions_that_have_no_answer_are_refused():
    dag, gappy = dag_fit(Laplace()), dag_fit(Laplace(), GAPPY)
    renamed = dag_fit(Laplace())
    renamed._table.frame.columns = list("abz")
    for call, message in [
        (lambda: slimjax.compare([dag], frame(ROWS)), "by name"),
        (lambda: slimjax.compare({"one": dag, "two": renamed}, frame(ROWS)), "'c', 'z'"),
        (
            lambda: slimjax.compare({"a": dag, "b": gappy}, frame(ROWS), held_out="cells"),
            "same cells",
        ),
        (lambda: dag.log_density(frame(ROWS), held_out="cells"), "No cell was held out"),
        (lambda: gappy.log_density(frame(ROWS + 1), held_out="cells"), "fitted table itself"),
        (lambda: dag.log_density(frame(ROWS).drop(columns="b")), "lack 'b'"),
        (lambda: dag.log_density(ROWS[:, :2]), "2 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
