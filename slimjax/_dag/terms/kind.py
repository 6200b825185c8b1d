"""What a kind of term provides. `docs/contributing.md` walks through adding one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from slimjax._core.declare import site
from slimjax._core.distributions import Gated
from slimjax._core.prior import Prior
from slimjax._core.problem import Sites, static
from slimjax._core.sources import Sources
from slimjax._core.updates.sparsity import inclusion_probability

if TYPE_CHECKING:
    from slimjax._dag.problem import DagProblem
    from slimjax._dag.state import DagState


@dataclass(frozen=True)
class Kind(ABC):
    """`count` terms that any node may include, and the present values of their own sites.

    By default a term is one regressor with a spike-and-slab weight. It then has a row in the sites
    `"weights"` and `"included"`, and the shared moves sample it.

    Attributes
    ----------
    site_names
        The site behind each field of the kind.
    given_names
        The same for what is given and not sampled, such as each row's group.
    are_edges
        Term i is a function of variable i alone. It then obeys the order, and is reversed with it.
    are_lagged
        Its terms are functions of the variables' earlier values: see `terms/lags.py`.
    row_fields
        The fields that have an entry for each row, along their first axis.
    is_offset
        Its coefficients are fixed, and its regressors are sampled. It must be a `BasisKind`.
    feeds_scale
        Its terms add to the log scale of the noise, not to the mean. It must be a `BasisKind`.
    kept
        What a fit stores of each draw, besides the weights.
    barred_sources, barred_targets
        The kinds of column that its edges cannot come from, and that its terms cannot act on.
    """

    site_names: ClassVar[Mapping[str, str]]
    given_names: ClassVar[Mapping[str, str]] = {}
    row_fields: ClassVar[tuple[str, ...]] = ()
    are_edges: ClassVar[bool] = False
    are_lagged: ClassVar[bool] = False
    is_offset: ClassVar[bool] = False
    feeds_scale: ClassVar[bool] = False
    kept: ClassVar[tuple[str, ...]] = ()
    barred_sources: ClassVar[tuple[str, ...]] = ()
    barred_targets: ClassVar[tuple[str, ...]] = ()
    width: ClassVar[int] = 1
    effective_weights: ClassVar[int] = 1

    count: int = static()
    density: Any = None

    @abstractmethod
    def regressors(self, x: Array) -> Array:
        """The regressors, as terms x `width` x rows, from variables x rows in NumPy or JAX."""

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """For edges: the derivative of each regressor by its own variable."""
        raise NotImplementedError

    @abstractmethod
    def density_prior(self, prior: Prior) -> dist.Beta:
        """The prior of ν, the share of these terms that are eligible."""

    def density_axes(self, prior: Prior) -> dict[str, int]:
        """The axes of ν: none if the terms share one, or a named axis of length `count`."""
        return {}

    def densities(self, prior: Prior) -> Any:
        """The ν of each term, in a shape that broadcasts to targets x terms."""
        return self.density

    def tally(self, marked: Array, prior: Prior) -> Array:
        """How many of the `marked` (targets x terms) each ν governs."""
        return marked.sum(0 if self.density_axes(prior) else None)

    def probability(self, prior: Prior) -> Array:
        """The prior probability that an optional term is included."""
        return inclusion_probability(self.densities(prior), prior)

    def allowed(self, problem: "DagProblem") -> Array | bool:
        """Targets x terms: those that the knowledge allows, for a kind that is not of edges."""
        return True

    def permitted(self, kinds: tuple[str, ...]) -> np.ndarray:
        """Targets x terms: those that suit these kinds of column."""
        sources = ~np.isin(kinds, self.barred_sources) if self.are_edges else True
        return ~np.isin(kinds, self.barred_targets)[:, None] & sources

    def required(self, problem: "DagProblem") -> Array | bool:
        """Targets x terms: those that must be included."""
        return False

    def declare(self, prior: Prior, family: Sources, optional: Array, required: Array) -> Sites:
        """Sample its sites that do not grow with the rows. The masks are targets x terms."""
        name = self.site_names["density"]
        return {name: site(name, self.density_prior(prior), **self.density_axes(prior))}

    def declare_rows(self, family: Sources, num_rows: int) -> Sites:
        """Sample its sites that have a value for each row."""
        return {}

    def start(self, key: Array, state: "DagState", problem: "DagProblem") -> "DagState":
        """Give its sites other than ν their first values, once the search has found the edges."""
        return state

    def update_given_mixing(
        self, key: Array, state: "DagState", mixing: Array, problem: "DagProblem"
    ) -> "DagState":
        """Run its moves that need normal noise. They must leave shapes and scales alone."""
        return state

    def update(self, key: Array, state: "DagState", problem: "DagProblem") -> "DagState":
        """Run its moves that integrate out the mixing variables."""
        return state

    def complete(self, key: Array, family: Sources) -> Sites:
        """Draw its sites that the moves integrate out."""
        return {}

    def shapes(self) -> Array:
        """The shapes of its own sources, which count towards the share of normal ones."""
        return jnp.zeros(0, int)

    def info(self) -> Sites:
        """By-products of a sweep."""
        return {}

    def read(self, z: Mapping[str, Any]) -> Self:
        """A copy with those of its sites and given values that `z` holds."""
        names = {**self.site_names, **self.given_names}
        return replace(self, **{field: z[name] for field, name in names.items() if name in z})

    def zeros(self) -> dict[str, np.ndarray]:
        """Its `kept` sites in one draw that includes none of its terms."""
        return {}

    def sites(self) -> Sites:
        return {name: getattr(self, field) for field, name in self.site_names.items()}


@dataclass(frozen=True)
class BasisKind(Kind):
    """A term is `width` regressors with one indicator, and normal coefficients.

    It has sites of its own for both, as source x target, and must bring a move for them.
    """

    indicator_site: ClassVar[str]
    coefficient_site: ClassVar[str]
    axes: ClassVar[tuple[str, str]] = ("source", "feature")

    @property
    def num_targets(self) -> int:
        return self.count

    @property
    def link_axes(self) -> dict[str, int]:
        return {self.axes[0]: self.count, "target": self.num_targets}

    @abstractmethod
    def variances(self, prior: Prior) -> Array:
        """Terms x targets x `width`: the prior variance of each coefficient."""

    def probability(self, prior: Prior) -> Array:
        return self.densities(prior)

    def declare(self, prior: Prior, family: Sources, optional: Array, required: Array) -> Sites:
        z = super().declare(prior, family, optional, required)
        chance = jnp.broadcast_to(self.read(z).probability(prior), optional.shape)
        present = Gated(dist.Bernoulli(chance.T), optional.T, required.T)
        present = site(self.indicator_site, present, **self.link_axes)
        z |= self.declare_variances()
        normal = Gated(dist.Normal(0, jnp.sqrt(self.read(z).variances(prior))), present[..., None])
        axes = self.link_axes | {self.axes[1]: self.width}
        return z | {self.coefficient_site: site(self.coefficient_site, normal, **axes)}

    def declare_variances(self) -> Sites:
        """Sample the sites that `variances` depends on."""
        return {}

    def coefficients(self, z: Mapping[str, Any]) -> Any:
        """... x terms x targets x `width`, from sites or from draws."""
        return z[self.coefficient_site]

    def indicators(self, z: Mapping[str, Any]) -> Any:
        """... x terms x targets. A fit keeps the coefficients alone."""
        return z.get(self.indicator_site, (self.coefficients(z) != 0).any(-1)) != 0

    def zeros(self) -> dict[str, np.ndarray]:
        shape = self.count, self.num_targets, self.width
        return {self.coefficient_site: np.zeros(shape, np.float32)}
