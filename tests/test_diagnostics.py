import numpy as np

from slimjax._results.diagnostics import diagnose
from slimjax._results.links import without_cycles

NOISE = np.random.default_rng(0).normal(size=(4, 400, 3))


def check(draws):
    return diagnose({"entry {}": (draws, ["abc"])})


def test_constant_entries_raise_no_alarm():
    checks = check(NOISE * [1, 0, 1])
    assert checks.converged
    assert checks.warnings == []


def test_chains_stuck_at_different_values_are_named():
    draws = NOISE.copy()
    draws[..., 1] = [[0], [0], [0], [1]]
    checks = check(draws)
    assert not checks.converged
    assert "disagree, most on entry b" in checks.warnings[0]


def test_slow_chains_are_not_converged():
    draws = NOISE.copy()
    draws[..., 2] = np.sin(np.arange(400) * 2 * np.pi / 200)
    checks = check(draws)
    assert checks.max_rhat < 1.05
    assert not checks.converged
    assert "slowly, most of all on entry c" in checks.warnings[0]


def test_a_cycle_loses_its_least_probable_edge():
    probability = np.array([[0, 0.7, 0], [0, 0, 0.55], [0.6, 0, 0]])
    assert np.argwhere(without_cycles(probability, probability > 0.5)).tolist() == [[0, 1], [2, 0]]
