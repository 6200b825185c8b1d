"""Where each kind's terms lie among a node's indicators, and its regressors in the design."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slimjax._core.problem import Sites
from slimjax._dag.node import Nodes
from slimjax._dag.terms.kind import BasisKind, Kind
from slimjax._numerics.arrays import namespace


class Span(NamedTuple):
    kind: Any
    terms: slice
    columns: slice


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Terms:
    """The intercept, then the kinds with a weight for each term, then those with a basis.

    The first kind has a term for each variable.
    """

    kinds: tuple[Kind, ...]

    @classmethod
    def of(cls, kinds: Iterable[Kind]) -> "Terms":
        return cls(tuple(sorted(kinds, key=lambda kind: isinstance(kind, BasisKind))))

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.kinds[0].count

    @property
    def spans(self) -> list[Span]:
        spans, term, column = [], 1, 1
        for kind in self.kinds:
            ends = term + kind.count, column + kind.count * kind.width
            spans.append(Span(kind, slice(term, ends[0]), slice(column, ends[1])))
            term, column = ends
        return spans

    @property
    def basis_spans(self) -> list[Span]:
        return [span for span in self.spans if isinstance(span.kind, BasisKind)]

    @property
    def edge_spans(self) -> list[Span]:
        return [span for span in self.spans if span.kind.are_edges]

    @property
    def num_scalars(self) -> int:
        """The leading terms that have one coefficient: the intercept and the weights."""
        return 1 + sum(kind.count for kind in self.kinds if not isinstance(kind, BasisKind))

    @property
    def term_of_column(self) -> np.ndarray:
        widths = self.per_term([kind.width for kind in self.kinds], 1)
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def variable_of_term(self) -> np.ndarray:
        """The source of each term that is an edge, and -1 for the others."""
        return self.per_term([np.arange(k.count) if k.are_edges else -1 for k in self.kinds], -1)

    @property
    def edge_columns(self) -> np.ndarray:
        """Variables x features: the columns that are functions of each variable."""
        columns = np.arange(len(self.term_of_column))
        return np.hstack([columns[span.columns].reshape(self.size, -1) for span in self.edge_spans])

    @property
    def is_linear(self) -> bool:
        """Whether the design is linear in the variables."""
        return len(self.edge_spans) == 1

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

    def design(self, x: Any) -> Any:
        """The design matrix, as columns x rows, from variables x rows."""
        blocks = [kind.regressors(x).reshape(-1, x.shape[1]) for kind in self.kinds]
        return namespace(*blocks).concatenate([np.ones((1, x.shape[1]), x.dtype), *blocks])

    def edge_features(self, values: Array) -> Array:
        """... x features x rows: the regressors of `edge_columns`, for any values of a source."""
        return jnp.concatenate([span.kind.regressors(values) for span in self.edge_spans], -2)

    def has(self, wanted: type[Kind]) -> bool:
        return any(type(kind) is wanted for kind in self.kinds)

    def span_of(self, wanted: type[Kind]) -> Span:
        return next(span for span in self.spans if type(span.kind) is wanted)

    def replacing(self, new: Kind) -> "Terms":
        return Terms(tuple(new if type(kind) is type(new) else kind for kind in self.kinds))

    def read(self, z: Mapping[str, Any]) -> "Terms":
        return Terms(tuple(kind.read(z) for kind in self.kinds))

    def included(self, z: Mapping[str, Any]) -> Any:
        """The indicators, as ... x targets x terms, from sites or from a fit's coefficients."""
        weights = z.get("included", z["weights"]) != 0
        parts = [np.ones((*weights.shape[:-2], 1, self.size), bool), weights]
        for kind, _, _ in self.basis_spans:
            parts.append(z.get(kind.indicator_site, (z[kind.coefficient_site] != 0).any(-1)) != 0)
        return namespace(*parts).concatenate(parts, -2).swapaxes(-1, -2)

    def nodes(self, z: Mapping[str, Any]) -> Nodes:
        """Build the nodes from sites, or from one draw of a fit."""
        xp, parts = namespace(*z.values()), [z["intercept"][:, None], z["weights"].T]
        for kind, _, _ in self.basis_spans:
            parts.append(z[kind.coefficient_site].swapaxes(0, 1).reshape(self.size, -1))
        log_scale = xp.log(z["noise_variance"]) / 2
        return Nodes(self.included(z), xp.hstack(parts), log_scale, z["source_shape"])

    def sites(self, nodes: Nodes) -> Sites:
        """The inverse of `read` and `nodes`."""
        z = {
            "included": nodes.included[:, 1 : self.num_scalars].T.astype(int),
            "weights": nodes.coefficients[:, 1 : self.num_scalars].T,
            "intercept": nodes.coefficients[:, 0],
            "noise_variance": jnp.exp(2 * nodes.log_scale),
            "source_shape": nodes.shape,
        }
        for kind, terms, columns in self.basis_spans:
            coefficients = nodes.coefficients[:, columns].reshape(self.size, kind.count, kind.width)
            z[kind.indicator_site] = nodes.included[:, terms].T.astype(int)
            z[kind.coefficient_site] = coefficients.swapaxes(0, 1)
        return reduce(dict.__or__, [kind.sites() for kind in self.kinds], z)
