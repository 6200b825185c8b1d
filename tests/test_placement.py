"""The steps between sharp shapes, against a source's posterior on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import special, stats

from slimjax._core.sources import LearnedShapes
from slimjax._core.updates import sources
from slimjax._core.updates.sources import Placement, log_placement_ratio, propose_placement
from slimjax._numerics.arrays import select

FAMILY = LearnedShapes(0.1)
COPIES = 2000
VALUES = np.random.default_rng(0).standard_normal(16) ** 3


def exact_draws(seed):
    """From the posterior under flat priors on the location and the log scale."""
    locations, log_scales = np.linspace(-1.5, 1.5, 151), np.linspace(-2, 3, 51)
    unit = (VALUES - locations[:, None, None]) * np.exp(-log_scales)[:, None]
    density = np.array([FAMILY.log_density(unit, np.array(at)).sum(2) for at in range(97)])
    density += np.log(FAMILY.shape_probabilities)[:, None, None] - len(VALUES) * log_scales
    generator, shares = np.random.default_rng(seed), special.softmax(density.astype(float))
    cells = generator.choice(density.size, COPIES, p=shares.ravel())
    shape, location, log_scale = np.unravel_index(cells, density.shape)
    shift, stretch = generator.uniform(-0.5, 0.5, (2, COPIES))
    drawn = shape, locations[location] + 0.02 * shift, log_scales[log_scale] + 0.1 * stretch
    return Placement(*map(jnp.asarray, drawn))


def moved(start, values, num_steps):
    values = jnp.broadcast_to(values, (len(start.shape), len(values)))

    def step(current, key):
        proposal_key, accept_key = random.split(key)
        new, log_ratio = propose_placement(proposal_key, current, values, jnp.ones((1, 1)), FAMILY)
        log_ratio += log_placement_ratio(new, current, values, FAMILY)
        accepted = jnp.log(random.uniform(accept_key, log_ratio.shape)) < log_ratio
        return select(accepted, new, current), None

    keys = random.split(random.key(0), num_steps)
    return jax.jit(lambda start: lax.scan(step, start, keys)[0])(start)


def check_invariance():
    before, after = exact_draws(1), moved(exact_draws(2), VALUES, 12)
    chances = sources.sharp_steps(FAMILY.dictionary).chances.sum(1)
    for name, statistic in {
        "shape": lambda own: chances[own.shape],
        "location": lambda own: own.location,
        "scale": lambda own: own.log_scale,
    }.items():
        assert stats.ks_2samp(statistic(before), statistic(after)).pvalue > 1e-3, f"wrong {name}"


def test_the_proposal_keeps_the_posterior():
    check_invariance()


def test_steps_that_are_not_symmetric_are_caught(monkeypatch):
    steps = sources.sharp_steps(FAMILY.dictionary)
    monkeypatch.setattr(
        sources, "sharp_steps", lambda _: steps._replace(chances=2 * np.triu(steps.chances))
    )
    with pytest.raises(AssertionError, match="wrong"):
        check_invariance()
