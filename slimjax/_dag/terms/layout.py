"""Where each kind's terms lie among a node's indicators, and its regressors in the design."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slimjax._core.prior import Prior
from slimjax._core.problem import Sites
from slimjax._core.sources import Sources
from slimjax._dag.node import Likelihood, Nodes
from slimjax._dag.terms.kind import BasisKind, Kind
from slimjax._numerics.arrays import namespace


class Span(NamedTuple):
    """A kind's place. Its `columns` are those of the scale design if it feeds the scale."""

    kind: Any
    terms: slice
    columns: slice


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Terms:
    """The intercept, then the kinds with a weight for each term, then those with a basis.

    The first kind has a term for each variable. Those that feed the scale come last.
    """

    kinds: tuple[Kind, ...]

    @classmethod
    def of(cls, kinds: Iterable[Kind]) -> "Terms":
        def place(kind: Kind) -> tuple[bool, ...]:
            return isinstance(kind, BasisKind), kind.feeds_scale, kind.is_offset

        return cls(tuple(sorted(kinds, key=place)))

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.kinds[0].count

    @property
    def spans(self) -> list[Span]:
        spans, term, columns = [], 1, {False: 1, True: 0}
        for kind in self.kinds:
            column = columns[kind.feeds_scale]
            ends = term + kind.count, column + kind.count * kind.width
            spans.append(Span(kind, slice(term, ends[0]), slice(column, ends[1])))
            term, columns[kind.feeds_scale] = ends
        return spans

    @property
    def mean_spans(self) -> list[Span]:
        return [span for span in self.spans if not span.kind.feeds_scale]

    @property
    def basis_spans(self) -> list[Span]:
        """The kinds with a basis that feed the mean."""
        return [span for span in self.mean_spans if isinstance(span.kind, BasisKind)]

    @property
    def free_basis_spans(self) -> list[Span]:
        """Those of them whose coefficients are sampled."""
        return [span for span in self.basis_spans if not span.kind.is_offset]

    @property
    def offset(self) -> Any:
        """The kind that holds the subjects' levels, or None."""
        return next((kind for kind in self.kinds if kind.is_offset), None)

    @property
    def scale_spans(self) -> list[Span]:
        return [span for span in self.spans if span.kind.feeds_scale]

    @property
    def edge_spans(self) -> list[Span]:
        return [span for span in self.spans if span.kind.are_edges]

    @property
    def lagged_spans(self) -> list[Span]:
        return [span for span in self.spans if span.kind.are_lagged]

    @property
    def lags(self) -> int:
        """The longest delay, or zero."""
        return max((span.kind.lags for span in self.lagged_spans), default=0)

    @property
    def group_scales(self) -> Span | None:
        """The terms that feed the scale and are functions of no variable."""
        spans = (s for s in self.scale_spans if not (s.kind.are_edges or s.kind.are_lagged))
        return next(spans, None)

    @property
    def has_scale_edges(self) -> bool:
        return any(span.kind.are_edges for span in self.scale_spans)

    @property
    def num_scalars(self) -> int:
        """The leading terms that have one coefficient: the intercept and the weights."""
        return 1 + sum(kind.count for kind in self.kinds if not isinstance(kind, BasisKind))

    @property
    def num_odds_columns(self) -> int:
        """The leading columns, among which are all that can act on a categorical node."""
        spans = self.mean_spans
        return max(s.columns.stop for s in spans if "categorical" not in s.kind.barred_targets)

    @property
    def term_of_column(self) -> np.ndarray:
        widths = self.per_term([0 if kind.feeds_scale else kind.width for kind in self.kinds], 1)
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def term_of_scale_column(self) -> np.ndarray:
        widths = self.per_term([kind.width if kind.feeds_scale else 0 for kind in self.kinds], 0)
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def feeds_scale(self) -> np.ndarray:
        """Whether each term does."""
        return self.per_term([kind.feeds_scale for kind in self.kinds], False)

    @property
    def variable_of_term(self) -> np.ndarray:
        """The source of each term that is an edge, and -1 for the others."""
        return self.per_term([np.arange(k.count) if k.are_edges else -1 for k in self.kinds], -1)

    @property
    def edge_columns(self) -> np.ndarray:
        """Variables x features: the columns that are functions of each variable."""
        return self._by_source(self.mean_spans)

    @property
    def scale_edge_columns(self) -> np.ndarray:
        """The same for the scale design."""
        return self._by_source(self.scale_spans)

    def _by_source(self, spans: list[Span]) -> np.ndarray:
        blocks = [np.r_[s.columns].reshape(self.size, -1) for s in spans if s.kind.are_edges]
        return np.hstack([np.zeros((self.size, 0), int), *blocks])

    @property
    def is_linear(self) -> bool:
        """Whether the variables of one row act on one another through their weights alone."""
        return len(self.edge_spans) == 1

    @property
    def has_only_weights(self) -> bool:
        """Whether straight edges are the only kind of term."""
        return len(self.kinds) == 1

    def per_term(self, values: list[Any], intercept: Any, batch: tuple[int, ...] = ()) -> Any:
        """Spread a value for each kind over its terms, which gives `batch` x terms."""
        xp = namespace(*values)
        counts = [1, *(kind.count for kind in self.kinds)]
        pairs = zip([intercept, *values], counts, strict=True)
        return xp.concatenate(
            [xp.broadcast_to(value, (*batch, count)) for value, count in pairs], -1
        )

    def by_variable(self, values: Any) -> Any:
        """Sum ... x terms over each variable's terms, to ... x sources. Booleans give any."""
        return reduce(add, [values[..., span.terms] for span in self.edge_spans])

    def by_lag(self, values: Any) -> Any:
        """The same over the lagged terms, to ... x lags x sources."""
        total = reduce(add, [values[..., span.terms] for span in self.lagged_spans])
        return total.reshape(*values.shape[:-1], self.lags, self.size)

    def design(self, x: Any) -> Any:
        """The design matrix, as columns x rows, from variables x rows."""
        blocks = [span.kind.regressors(x).reshape(-1, x.shape[1]) for span in self.mean_spans]
        return namespace(*blocks).concatenate([np.ones((1, x.shape[1]), x.dtype), *blocks])

    def scale_design(self, x: Any) -> Any:
        """The same for the log scale, with no constant. None if no kind feeds it."""
        blocks = [span.kind.regressors(x).reshape(-1, x.shape[1]) for span in self.scale_spans]
        return namespace(*blocks).concatenate(blocks) if blocks else None

    def likelihood(self, x: Array, counted: Array, family: Sources) -> Likelihood:
        """That of the variables `x` (variables x rows), each given the others."""
        return Likelihood(self.design(x), x, counted, family, self.scale_design(x))

    def edge_features(self, values: Any) -> Any:
        """... x features x rows: the regressors of `edge_columns`, for any values of a source."""
        return _features(self.mean_spans, values)

    def scale_edge_features(self, values: Any) -> Any:
        """The same for `scale_edge_columns`."""
        return _features(self.scale_spans, values)

    def has(self, wanted: type[Kind]) -> bool:
        return any(type(kind) is wanted for kind in self.kinds)

    def span_of(self, wanted: type[Kind]) -> Span:
        return next(span for span in self.spans if type(span.kind) is wanted)

    def rows(self, wanted: type[Kind]) -> slice:
        """A kind's rows of the site `"weights"`. There are none if the model lacks it."""
        own = self.span_of(wanted).terms if self.has(wanted) else slice(1, 1)
        return slice(own.start - 1, own.stop - 1)

    def replacing(self, new: Kind) -> "Terms":
        return Terms(tuple(new if type(kind) is type(new) else kind for kind in self.kinds))

    def read(self, z: Mapping[str, Any]) -> "Terms":
        return Terms(tuple(kind.read(z) for kind in self.kinds))

    def at_row(self, row: Any) -> "Terms":
        """With one row of whatever the kinds hold for each."""

        def narrowed(kind: Kind) -> Kind:
            own: Any = {
                field: jnp.asarray(getattr(kind, field))[row, None] for field in kind.row_fields
            }
            return replace(kind, **own)

        return Terms(tuple(map(narrowed, self.kinds)))

    def densities(self, prior: Prior) -> Any:
        """Targets x terms: each one's ν."""
        return self.per_term([kind.densities(prior) for kind in self.kinds], 1.0, (self.size,))

    def included(self, z: Mapping[str, Any]) -> Any:
        """The indicators, as ... x targets x terms, from sites or from a fit's coefficients."""
        weights = z.get("included", z["weights"]) != 0
        parts = [np.ones((*weights.shape[:-2], 1, self.size), bool), weights]
        parts += [span.kind.indicators(z) for span in self.basis_spans + self.scale_spans]
        return namespace(*parts).concatenate(parts, -2).swapaxes(-1, -2)

    def nodes(self, z: Mapping[str, Any]) -> Nodes:
        """Build the nodes from sites, or from one draw of a fit."""

        def by_target(spans: list[Span]) -> list[Any]:
            return [s.kind.coefficients(z).swapaxes(0, 1).reshape(self.size, -1) for s in spans]

        xp = namespace(*z.values())
        parts = [z["intercept"][:, None], z["weights"].T, *by_target(self.basis_spans)]
        scales = xp.hstack(by_target(self.scale_spans)) if self.scale_spans else None
        log_scale = xp.log(z["noise_variance"]) / 2
        return Nodes(self.included(z), xp.hstack(parts), log_scale, z["source_shape"], scales)

    def sites(self, nodes: Nodes) -> Sites:
        """The inverse of `read` and `nodes`."""
        z = {
            "included": nodes.included[:, 1 : self.num_scalars].T.astype(int),
            "weights": nodes.coefficients[:, 1 : self.num_scalars].T,
            "intercept": nodes.coefficients[:, 0],
            "noise_variance": jnp.exp(2 * nodes.log_scale),
            "source_shape": nodes.shape,
        }
        for kind, terms, columns in self.free_basis_spans + self.scale_spans:
            coefficients = nodes.scale_coefficients if kind.feeds_scale else nodes.coefficients
            coefficients = coefficients[:, columns].reshape(self.size, kind.count, kind.width)
            z[kind.indicator_site] = nodes.included[:, terms].T.astype(int)
            z[kind.coefficient_site] = coefficients.swapaxes(0, 1)
        return reduce(dict.__or__, [kind.sites() for kind in self.kinds], z)


def _features(spans: list[Span], values: Any) -> Any:
    blocks = [span.kind.regressors(values) for span in spans if span.kind.are_edges]
    return namespace(values).concatenate(blocks or [values[..., None, :][..., :0, :]], -2)
