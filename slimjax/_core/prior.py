"""Every hyperparameter, and the distribution that each one sets."""

import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from slimjax._core.distributions import Gated
from slimjax._core.slab import Slab

_STATIC = ("share_edge_density", "learn_slab", "degrees_of_freedom")
_DEGREES_OF_FREEDOM = (1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 5, 6, 8, 12, 20, 50)
_PROBABILITIES = (
    "edge_density",
    "loading_density",
    "correlated_discount",
    "hidden_density",
    "curve_density",
    "scale_density",
    "shift_density",
    "group_scale_density",
    "target_probability",
    "activity_probability",
    "lag_density",
    "own_lag_density",
    "covariate_density",
    "link_confidence",
    "gaussian_share",
)
_ALLOWED_ENDS = (
    ("gaussian_share", 1),
    ("skew_weight", 0),
    ("activity_probability", 0),
    ("lag_decay", 0),
)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, kw_only=True)
class Prior:
    """Hyperparameters, for data standardised to zero mean and unit variance.

    The defaults learn the sparsity. `Prior.paper()` has the settings of Henao and Winther.

    Attributes
    ----------
    edge_density, edge_density_precision
        Mean (β_m) and precision (β_p) of the beta prior on a DAG's density ν.
    share_edge_density
        One ν for the whole graph. If false, each source variable has its own.
    loading_density, loading_density_precision
        The same for each factor's ν.
    hidden_density, hidden_density_precision
        The same for each hidden cause's ν.
    curve_density, curve_density_precision
        The same for the probability of a curved link, in a non-linear DAG.
    scale_density, scale_density_precision
        The same for the probability that a variable acts on the scale of another's noise.
    shift_density, shift_density_precision
        The same for the probability that a group shifts a variable's equation.
    group_scale_density, group_scale_density_precision
        The same for the probability that a group changes the scale of a variable's noise.
    group_scale_spread
        Standard deviation of the normal prior on such a change of the log scale.
    target_probability
        Takes the place of those two densities where a group aims at the variable.
    activity_probability
        The probability that an edge out of such a variable is active: the child's equation then
        has `target_probability` too, in the groups that aim at the parent.
    lag_density, own_lag_density, lag_density_precision
        Means and precision of the beta priors on the density of effects at lag 1: from other
        variables, and from a variable's own past.
    lag_decay
        Each lag has densities of its own, whose means fall as the lag to the power of minus this.
    covariate_density, covariate_density_precision
        Mean and precision of the beta prior on each covariate's ν.
    subject_shape, subject_rate
        Inverse gamma prior on the variance of each variable's levels among subjects.
    bend_scale
        Standard deviation of the normal prior on the bend of each transformed column.
    link_confidence, link_confidence_precision
        Mean (α_m) and precision (α_p) of the beta prior on η, the probability that an eligible
        link is present.
    slab_shape, slab_rate
        Inverse gamma prior (t_s, t_r) on each weight's variance τ, relative to its target's noise.
    learn_slab
        A DAG learns how large its weights are, with the next four settings in place of those two.
        Its slab is then centred on plus or minus a location.
    slab_location, slab_location_shape
        Mean and shape of the gamma prior on that location, in units of the target's noise.
    learned_slab_shape, learned_slab_rate
        Its t_s, and the mean of the exponential prior on its t_r.
    noise_shape, noise_rate
        Inverse gamma prior (s_s, s_r) on the factor model's noise variances ψ.
    factor_shape, factor_rate
        Inverse gamma prior on each factor's squared scale; for Laplace sources that is 2 / λ².
    correlated_discount
        With correlated factors, `loading_density` is multiplied by this, and so are the odds that a
        factor is in use. A spare factor could else stand in for any one variable, by correlating
        with that variable's true factor.
    correlation_shape
        For correlated factors. Each correlation r has a density in proportion to (1 - r²) to the
        power of this less one, so 1 is uniform. It takes the place of `factor_shape`.
    roughness_shape, smoothness_shape, smoothness_rate
        For time series. A factor's roughness υ, one over twice its squared length scale, is gamma
        with shape u_s and a rate κ that all factors share. κ is gamma (k_s, k_r).
    signal_shape, signal_rate
        Gamma prior on the squared scale of each DAG variable's own noise, its driving signal.
        It reaches down to zero, so a nearly exact mechanism shows as one.
    intercept_scale
        Standard deviation of the normal prior on each intercept.
    gaussian_share, gaussian_share_precision
        With learned shapes, the beta prior on the probability that a source is normal. A share of
        1 makes every source normal.
    skew_weight
        How likely each skewed shape is, relative to each symmetric one. Zero rules them out.
    degrees_of_freedom
        The equally likely values of θ for Student-t sources.

    Examples
    --------
    >>> Prior(edge_density=0.1, edge_density_precision=20).edge_density
    0.1
    """

    edge_density: float = 0.4
    edge_density_precision: float = 1.2
    share_edge_density: bool = True
    loading_density: float = 0.12
    loading_density_precision: float = 1.0
    hidden_density: float = 0.25
    hidden_density_precision: float = 2.0
    curve_density: float = 0.2
    curve_density_precision: float = 2.0
    scale_density: float = 0.1
    scale_density_precision: float = 2.0
    shift_density: float = 0.2
    shift_density_precision: float = 2.0
    group_scale_density: float = 0.2
    group_scale_density_precision: float = 2.0
    group_scale_spread: float = 0.6
    target_probability: float = 0.6
    activity_probability: float = 0.6
    lag_density: float = 0.2
    own_lag_density: float = 0.6
    lag_density_precision: float = 2.0
    lag_decay: float = 2.0
    covariate_density: float = 0.4
    covariate_density_precision: float = 2.0
    subject_shape: float = 1.0
    subject_rate: float = 0.02
    bend_scale: float = 5.0
    link_confidence: float = 0.99
    link_confidence_precision: float = 50.0
    slab_shape: float = 2.0
    slab_rate: float = 1.0
    learn_slab: bool = True
    slab_location: float = 0.8
    slab_location_shape: float = 8.0
    learned_slab_shape: float = 12.0
    learned_slab_rate: float = 0.5
    noise_shape: float = 1.0
    noise_rate: float = 0.02
    factor_shape: float = 2.0
    factor_rate: float = 2.0
    correlated_discount: float = 0.01
    correlation_shape: float = 3.0
    roughness_shape: float = 2.0
    smoothness_shape: float = 2.0
    smoothness_rate: float = 0.02
    signal_shape: float = 0.5
    signal_rate: float = 0.5
    intercept_scale: float = 1.0
    gaussian_share: float = 0.5
    gaussian_share_precision: float = 1.0
    skew_weight: float = 1.0
    degrees_of_freedom: tuple[float, ...] = _DEGREES_OF_FREEDOM

    def __post_init__(self) -> None:
        object.__setattr__(self, "degrees_of_freedom", tuple(self.degrees_of_freedom))
        if not self.degrees_of_freedom or min(self.degrees_of_freedom) <= 0:
            raise ValueError(
                f"Prior.degrees_of_freedom is {self.degrees_of_freedom}; "
                "give one or more positive numbers."
            )
        for name in self._numbers():
            value = getattr(self, name)
            if isinstance(value, jax.core.Tracer):
                continue
            upper = 1 if name in _PROBABILITIES else math.inf
            if not (0 < float(value) < upper or (name, value) in _ALLOWED_ENDS):
                wanted = "strictly between 0 and 1" if upper == 1 else "above 0"
                raise ValueError(f"Prior.{name} is {value}; give a number {wanted}.")
            object.__setattr__(self, name, float(value))

    @classmethod
    def _numbers(cls) -> list[str]:
        return [entry.name for entry in fields(cls) if entry.name not in _STATIC]

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """Make the numbers leaves, so that another prior needs no new compilation."""
        numbers = [getattr(self, name) for name in self._numbers()]
        return numbers, tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], numbers: list[Any]) -> "Prior":
        """Skips the checks, since JAX and NumPyro rebuild records around placeholders."""
        prior = object.__new__(cls)
        vars(prior).update(zip([*_STATIC, *cls._numbers()], [*static, *numbers], strict=True))
        return prior

    @classmethod
    def paper(cls, *, dense: bool = False) -> "Prior":
        """The paper's settings: β_m is 0.99 if a `dense` DAG is expected, and otherwise 0.1."""
        return cls(
            edge_density=0.99 if dense else 0.1,
            edge_density_precision=100.0,
            share_edge_density=False,
            link_confidence=0.95,
            link_confidence_precision=10.0,
            learn_slab=False,
            loading_density=0.9,
            loading_density_precision=100.0,
            noise_shape=20.0,
            noise_rate=1.0,
            # The paper fixes a factor's Laplace rate at λ = 1, a variance of 2.
            factor_shape=1e4,
            factor_rate=2e4,
        )


def gaussian_share_prior(prior: Prior) -> Gated:
    uncertain = prior.gaussian_share < 1
    mean = jnp.where(uncertain, prior.gaussian_share, 0.5)
    return Gated(_beta(mean, prior.gaussian_share_precision), uncertain, 1.0)


def edge_density_prior(prior: Prior) -> dist.Beta:
    return _beta(prior.edge_density, prior.edge_density_precision)


def loading_density_prior(prior: Prior, correlated: bool = False) -> dist.Beta:
    mean = (
        prior.loading_density * prior.correlated_discount if correlated else prior.loading_density
    )
    return _beta(mean, prior.loading_density_precision)


def hidden_density_prior(prior: Prior) -> dist.Beta:
    return _beta(prior.hidden_density, prior.hidden_density_precision)


def curve_density_prior(prior: Prior) -> dist.Beta:
    return _beta(prior.curve_density, prior.curve_density_precision)


def scale_density_prior(prior: Prior) -> dist.Beta:
    return _beta(prior.scale_density, prior.scale_density_precision)


def shift_density_prior(prior: Prior) -> dist.Beta:
    return _beta(prior.shift_density, prior.shift_density_precision)


def group_scale_density_prior(prior: Prior) -> dist.Beta:
    return _beta(prior.group_scale_density, prior.group_scale_density_precision)


def lag_density_prior(prior: Prior) -> dist.Beta:
    """At lag 1: for other variables, and for a variable's own past."""
    mean = jnp.stack([prior.lag_density, prior.own_lag_density])
    return _beta(mean, prior.lag_density_precision)


def delayed_density_prior(first: dist.Beta, lags: int, prior: Prior) -> dist.Beta:
    """Lags x 2, from the prior at lag 1. Only the failures grow, so no density underflows."""
    successes, total = first.concentration1, first.concentration1 + first.concentration0
    growth = jnp.arange(1.0, lags + 1)[:, None] ** prior.lag_decay * jnp.ones(2)
    return dist.Beta(successes + 0 * growth, total * growth - successes)


def covariate_density_prior(prior: Prior) -> dist.Beta:
    return _beta(prior.covariate_density, prior.covariate_density_precision)


def subject_variance_prior(prior: Prior) -> dist.InverseGamma:
    return dist.InverseGamma(prior.subject_shape, prior.subject_rate)


def bend_prior(prior: Prior) -> dist.Normal:
    return dist.Normal(0.0, prior.bend_scale)


def confidence_prior(prior: Prior) -> dist.Beta:
    return _beta(prior.link_confidence, prior.link_confidence_precision)


def fixed_slab(prior: Prior) -> Slab:
    return Slab.of(None, prior.slab_shape, prior.slab_rate)


def learned_slab(prior: Prior, location: Any, rate: Any) -> Slab:
    return Slab.of(location, prior.learned_slab_shape, rate)


def slab_location_prior(prior: Prior) -> dist.Gamma:
    return dist.Gamma(prior.slab_location_shape, prior.slab_location_shape / prior.slab_location)


def slab_rate_prior(prior: Prior) -> dist.Exponential:
    return dist.Exponential(1 / prior.learned_slab_rate)


def noise_variance_prior(prior: Prior) -> dist.InverseGamma:
    return dist.InverseGamma(prior.noise_shape, prior.noise_rate)


def factor_variance_prior(prior: Prior) -> dist.InverseGamma:
    return dist.InverseGamma(prior.factor_shape, prior.factor_rate)


class WishartPrior(NamedTuple):
    """A Wishart with ν degrees of `freedom`, whose rate matrix is `rate` (s) times the identity."""

    freedom: Any
    rate: Any

    def distribution(self, count: int) -> dist.Wishart:
        return dist.Wishart(self.freedom, scale_tril=jnp.eye(count) / jnp.sqrt(self.rate))

    @property
    def conditional_variance(self) -> dist.InverseGamma:
        """That of one over a diagonal entry: a factor's variance, given the other factors."""
        return dist.InverseGamma(self.freedom / 2, self.rate / 2)


def factor_precision_prior(prior: Prior, count: int) -> WishartPrior:
    """The prior of some of the factors is then the same, however many others are allowed."""
    twice = 2 * prior.correlation_shape
    return WishartPrior(count - 1 + twice, twice * prior.factor_rate / prior.factor_shape)


def smoothness_prior(prior: Prior) -> dist.Gamma:
    return dist.Gamma(prior.smoothness_shape, prior.smoothness_rate)


def roughness_prior(prior: Prior, smoothness: Any) -> dist.Gamma:
    return dist.Gamma(prior.roughness_shape, smoothness)


def signal_variance_prior(prior: Prior) -> dist.Gamma:
    return dist.Gamma(prior.signal_shape, prior.signal_rate)


def intercept_prior(prior: Prior) -> dist.Normal:
    return dist.Normal(0.0, prior.intercept_scale)


def _beta(mean: Any, precision: float) -> dist.Beta:
    return dist.Beta(precision * mean, precision * (1 - mean))
