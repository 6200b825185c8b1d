"""Edge probabilities from a sum over every order and graph, with NumPy and SciPy alone.

Each variable's evidence for each parent set comes from plain importance sampling. The shared
hyperparameters are averaged over draws from their priors.
"""

import itertools

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from slimjax._core.shapes import dictionary

NUM_SAMPLES, NUM_KEPT, NUM_HYPERPARAMETERS = 100_000, 1000, 256


def subsets(items):
    return [c for size in range(len(items) + 1) for c in itertools.combinations(items, size)]


def log_evidence(response, parents, prior, location, rate, normal, generator):
    """One value for each draw of the slab's location and rate, and the share of normals."""
    shapes = dictionary().mixtures
    # Rare shapes are drawn more often than their prior has them, and weighted back.
    shape = generator.integers(-10, len(shapes.share), NUM_SAMPLES).clip(min=0)
    others = len(shapes.share) - 1
    shape_ratio = np.where(shape == 0, 0.5 / 11, 0.5 / others)
    share, centre, variance = (part[shape][:, None] for part in shapes)
    shape_mean = (share * centre).sum(2)[:, 0]

    design = np.column_stack([parents, np.ones(len(response))])
    covariance = np.linalg.inv(design.T @ design)
    mean = covariance @ design.T @ response
    over_log_scale = stats.t(5, np.log((response - design @ mean).std()), 0.35)
    log_scale = over_log_scale.rvs(NUM_SAMPLES, random_state=generator)
    scale = np.exp(log_scale)[:, None]
    over_steps = stats.multivariate_t(0 * mean, covariance, df=4, seed=generator)
    steps = over_steps.rvs(NUM_SAMPLES).reshape(NUM_SAMPLES, -1)
    weights = mean + scale * steps
    log_proposal = (
        over_steps.logpdf(steps) - len(mean) * log_scale + over_log_scale.logpdf(log_scale)
    )
    weights[:, -1] -= scale[:, 0] * shape_mean

    unit = ((response - weights @ design.T) / scale)[..., None]
    density = share * np.exp(-((unit - centre) ** 2) / variance / 2) / np.sqrt(2 * np.pi * variance)
    log_weight = (
        np.log(density.sum(2) / scale + 1e-300).sum(1)
        + stats.norm(0, prior.intercept_scale).logpdf(weights[:, -1])
        + stats.gamma(prior.signal_shape, scale=1 / prior.signal_rate).logpdf(scale[:, 0] ** 2)
        + np.log(2 * scale[:, 0] ** 2)
        + np.log(shape_ratio * (others + 11))
        - log_proposal
    )
    kept = np.searchsorted(softmax(log_weight).cumsum(), (np.arange(NUM_KEPT) + 0.5) / NUM_KEPT)
    slopes, scale = weights[kept, :-1, None], scale[kept, :, None]
    width = scale * np.sqrt(rate / prior.learned_slab_shape)
    side = stats.t(2 * prior.learned_slab_shape, scale * location, width)
    wide = stats.cauchy(0, 4 * scale).pdf(slopes)
    slab = (0.49 * (side.pdf(slopes) + side.pdf(-slopes)) + 0.02 * wide).prod(1)
    slab = (slab * 2 * np.where(shape[kept, None] == 0, normal, 1 - normal)).mean(0)
    return logsumexp(log_weight) - np.log(NUM_SAMPLES) + np.log(slab)


def edge_probabilities(x, prior, required=(), forbidden=(), interventions=None, seed=0):
    size, generator = x.shape[1], np.random.default_rng(seed)
    levels = stats.qmc.Sobol(4, seed=0).random(NUM_HYPERPARAMETERS).T
    shape, precision = prior.slab_location_shape, prior.edge_density_precision
    location = stats.gamma(shape, scale=prior.slab_location / shape).ppf(levels[0])
    rate = stats.expon(scale=prior.learned_slab_rate).ppf(levels[1])
    density = stats.beta(precision * prior.edge_density, precision * (1 - prior.edge_density))
    present = prior.link_confidence * density.ppf(levels[2])
    mean, precision = prior.gaussian_share, prior.gaussian_share_precision
    normal = stats.beta(precision * mean, precision * (1 - mean)).ppf(levels[3])
    shared = (prior, location, rate, normal, generator)

    evidence = {}
    for target in range(size):
        rows = np.ones(len(x), bool) if interventions is None else ~interventions[:, target]
        for parents in subsets([other for other in range(size) if other != target]):
            evidence[target, parents] = log_evidence(x[rows, target], x[rows][:, parents], *shared)

    graphs, log_weights = [], []
    for order in itertools.permutations(range(size)):
        pairs = set(itertools.combinations(order, 2))
        for edges in subsets(sorted(pairs - set(forbidden))):
            if not set(required) <= set(edges):
                continue
            graph = np.zeros((size, size))
            graph[tuple(np.array(edges, int).reshape(-1, 2).T)] = 1
            total = sum(evidence[t, tuple(np.flatnonzero(graph[:, t]))] for t in range(size))
            total = total + (len(edges) - len(required)) * np.log(present)
            total = total + len(pairs - set(forbidden) - set(edges)) * np.log1p(-present)
            graphs.append(graph)
            log_weights.append(logsumexp(total))
    return np.tensordot(softmax(log_weights), graphs, 1)
