"""Propose a node's whole equation given its parents, for an independence sampler."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from slimjax._core.updates.shape_scores import expected_information, fit_shapes
from slimjax._dag.moves.whitening import RIDGE
from slimjax._dag.node import Likelihood, Nodes
from slimjax._dag.node_prior import NodePrior
from slimjax._dag.terms.layout import Terms
from slimjax._numerics.arrays import side_by_side
from slimjax._numerics.linalg import (
    Root2x2,
    inner_products,
    inverse_factor,
    inverse_root,
    masked_cholesky,
    matvec,
    row_sums,
    vecmat,
)
from slimjax._numerics.subsets import Subset
from slimjax._numerics.variates import Variates, log_student_t4

MAX_REDRAWN_SCALARS, MAX_REDRAWN_BASES = 14, 4
"""Terms of each end that a reversal redraws, with the edge and the intercept. Any others stay."""
_SCORING_STEPS = 2
# The shapes' scores come from a least-squares residual, so the proposal trusts them only partly.
_SHAPE_TEMPERING = 0.6
# Until a residual is known, the prior of a basis is weighed against noise of this variance.
_TYPICAL_NOISE = 0.2


def term_slots(terms: Terms, priority: Array, most_bases: int | None = None) -> tuple[Subset, Any]:
    """The columns of the terms of highest priority, intercept first; and which those terms are.

    Offsets, and terms that feed the scale, have no slots.
    """
    groups = [(slice(0, terms.num_scalars), 0, 1, MAX_REDRAWN_SCALARS)]
    for kind, own, columns in terms.free_basis_spans:
        groups.append((own, columns.start, kind.width, most_bases or MAX_REDRAWN_BASES))
    if terms.offset is None and all(own.stop - own.start <= most for own, _, _, most in groups):
        return Subset(None), ~terms.feeds_scale if terms.scale_spans else True
    slots, has_slot = [], []
    for own, start, width, most in groups:
        count = own.stop - own.start
        chosen = lax.top_k(priority[:, own], min(most, count))[1][..., None]
        slots.append((start + width * chosen + np.arange(width)).reshape(len(priority), -1))
        has_slot.append((chosen == np.arange(count)).any(1))
    has_slot.append(jnp.zeros(priority[:, groups[-1][0].stop :].shape, bool))
    return Subset(side_by_side(slots)), side_by_side(has_slot)


class NormalEquations(NamedTuple):
    """Least squares for each node, on the columns in its slots. The intercept is in slot 0.

    `precision` is that of the prior on a basis, zero for a weight, and None if there is no basis.
    """

    subset: Subset
    gram: Array
    cross: Array
    squares: Array
    size: Array
    precision: Array | None

    @classmethod
    def of(
        cls, subset: Subset, nodes: Nodes, likelihood: Likelihood, prior: NodePrior
    ) -> "NormalEquations":
        """Terms that have no slot are held at their values in `nodes`, as is the spread."""
        response, design = likelihood.x, subset.rows(likelihood.design)
        if subset.columns is not None:
            held = subset.put(jnp.zeros(subset.columns.shape), nodes.coefficients)
            response = likelihood.noise(nodes._replace(coefficients=held))
        # With no interventions, nodes that share their columns share one matrix.
        weights, log_spread = likelihood.counted, likelihood.log_spread(nodes)
        if log_spread is not None:
            weights = weights * jnp.exp(-2 * log_spread)
        is_shared = log_spread is None and not likelihood.has_set_cells
        weighted = design if is_shared else design * weights[..., None, :]
        gram = inner_products(weighted, design)
        ridge, precision = RIDGE * (1 + gram), None
        if prior.basis is not None:
            padding = len(likelihood.design) - len(prior.basis.term)
            precision = subset.take(jnp.pad(prior.basis.precision, ((0, 0), (padding, 0))))
            ridge = ridge + _TYPICAL_NOISE * precision[..., None]
        return cls(
            subset,
            gram + np.eye(gram.shape[-1], dtype=gram.dtype) * ridge,
            inner_products(response[:, None], weighted)[..., 0, :],
            row_sums(weights * response**2),
            jnp.maximum(likelihood.num_counted, 1),
            precision,
        )

    def solution(self, keep: Array) -> Array:
        """The coefficients of the slots that are kept, and zero for the others."""
        root = inverse_root(self.gram, keep)
        return vecmat(matvec(root, self.cross), root)


def term_evidence(
    data: NormalEquations, available: Bool[Array, "2 nodes terms"], terms: Terms, prior: NodePrior
) -> Float[Array, "2 nodes terms"]:
    """A rough log Bayes factor for each term, with normal noise and all the others present.

    It is the Savage-Dickey ratio (Dickey, 1971), with the noise variance at its estimate.
    """
    keep = data.subset.take(available[..., terms.term_of_column])
    root, size = inverse_root(data.gram, keep), data.size[:, None]
    whitened = matvec(root, data.cross)
    squares = jnp.maximum(data.squares - (whitened**2).sum(-1), RIDGE * data.squares + 1e-12)
    relative = vecmat(whitened, root) * jnp.sqrt(size / squares[..., None])
    variance = jnp.where(keep, (root**2).sum(-2), 1)
    evidence = size * jnp.log1p(relative**2 / (variance * size)) + jnp.log(2 * np.pi * variance)
    evidence = evidence / 2 + prior.slab.log_density(relative, variance)
    if data.precision is not None:
        evidence = _with_basis_evidence(evidence, root, relative, keep, data, terms)
    by_column = data.subset.put(evidence, jnp.zeros(len(terms.term_of_column)))
    first_columns = np.unique(terms.term_of_column, return_index=True)[1]
    # Terms that feed the scale are not dealt out, so any number will do for them.
    return by_column[..., np.pad(first_columns, (0, terms.feeds_scale.sum()))]


def _with_basis_evidence(
    evidence: Array, root: Array, relative: Array, keep: Array, data: NormalEquations, terms: Terms
) -> Array:
    """Every slot of a term with a basis gets the evidence of the whole term."""
    assert data.precision is not None
    end = evidence.shape[-1]
    for kind, _, _ in reversed(terms.free_basis_spans):
        count = kind.count if data.subset.columns is None else min(kind.count, MAX_REDRAWN_BASES)
        slots = np.arange(end - count * kind.width, end).reshape(count, kind.width)
        columns = jnp.moveaxis(root[..., slots], -3, -2)
        own = inverse_root(columns.mT @ columns, keep[..., slots])
        narrowing = jnp.diagonal(own, 0, -2, -1) ** 2 / (_TYPICAL_NOISE * data.precision[:, slots])
        whole = (matvec(own, relative[..., slots]) ** 2 - jnp.log(narrowing)).sum(-1) / 2
        whole = jnp.repeat(jnp.nan_to_num(whole, posinf=0, neginf=0), kind.width, -1)
        evidence, end = evidence.at[..., end - slots.size : end].set(whole), end - slots.size
    return evidence


def propose_nodes(
    key: PRNGKeyArray,
    current: Nodes,
    included: Bool[Array, "2 nodes terms"],
    data: NormalEquations,
    terms: Terms,
    likelihood: Likelihood,
    prior: NodePrior,
) -> tuple[Nodes, Float[Array, "2 nodes"]]:
    """`current`, which has the terms `included[0]`, and new nodes with `included[1]`; and log q.

    q picks a shape by the least-squares residual, takes Fisher scoring steps under that shape, and
    spreads Student-t noise about the result, as in Gamerman (1997). The coefficients of a basis get
    normal noise: they are many, and their prior is normal. `likelihood` must hold any spread.
    """
    subset, family, (_, count, _) = data.subset, likelihood.family, included.shape
    keep = subset.take(included[..., terms.term_of_column])
    is_intercept, is_new = np.arange(keep.shape[2]) == 0, np.array([[False], [True]])
    variates = Variates(key, count * (family.num_shapes + 2 * keep.shape[2] + 1))

    def nodes_at(slots: Array, log_scale: Array, shape: Array) -> Nodes:
        return Nodes(included, subset.put(slots, current.coefficients), log_scale, shape)

    lower = masked_cholesky(data.gram, keep)
    root = inverse_factor(lower, keep)
    slots = vecmat(matvec(root, data.cross), root)
    noise = likelihood.noise(nodes_at(slots, current.log_scale, current.shape))
    levelled = likelihood.levelled(noise, current)
    values = levelled.values.reshape(2 * count, -1)
    fits = fit_shapes(values, jnp.tile(likelihood.counted, (2, 1)), family)
    log_shares = jax.nn.log_softmax(
        _SHAPE_TEMPERING * fits.score + (1 - _SHAPE_TEMPERING) * prior.log_shapes
    )
    shape = jnp.stack([current.shape, variates.categorical(log_shares[count:])])
    fit = fits._replace(score=log_shares).of(shape.ravel())
    fit = jax.tree.map(lambda part: part.reshape(2, count), fit)
    expected = data.size * expected_information(family, shape)
    if data.precision is not None:
        variance = (data.size * fit.scale**2 / expected[0])[..., None]
        ridge = (data.precision * (variance - _TYPICAL_NOISE))[..., None]
        lower = masked_cholesky(data.gram + np.eye(keep.shape[2], dtype=ridge.dtype) * ridge, keep)
        root = inverse_factor(lower, keep)

    def scoring_step(_: Array, carry: tuple) -> tuple:
        slots, log_scale = carry[:2]
        score = likelihood.score(nodes_at(slots, log_scale, shape))
        gradient = subset.take(score.coefficients)
        if data.precision is not None:
            gradient -= data.precision * slots
        # One `unit` along the first whitened coordinate shifts the location by σ.
        unit = jnp.exp(log_scale) * jnp.sqrt(data.size)
        gradient = unit[..., None] * matvec(root, gradient)
        cross = expected[1] * jnp.sqrt(score.information / expected[0])
        spread = Root2x2.of_inverse(score.information + 1, cross, expected[2] + 1)
        # The logarithm makes the step in scale exact for normal and Laplace noise, however far
        # the data's tails are from theirs.
        stretch = data.size * jnp.log(jnp.maximum(1 + score.log_scale / data.size, 0.5))
        shift, stretch = spread.solve(gradient[..., 0], stretch)
        step = jnp.where(is_intercept, shift[..., None], spread.first[..., None] ** 2 * gradient)
        return slots + vecmat(unit[..., None] * step, root), log_scale + stretch, unit, spread

    start = (slots + is_intercept * levelled.intercept(fit.location)[..., None], jnp.log(fit.scale))
    num_steps = _SCORING_STEPS * (1 if data.precision is None else 2)
    slots, log_scale, unit, spread = lax.fori_loop(
        0, num_steps, scoring_step, (*start, fit.scale, fit.uncertainty)
    )

    # The standard noise behind the current nodes, and fresh noise for the new ones.
    is_normal = False if data.precision is None else data.precision > 0
    fresh = variates.student_t4(*keep.shape[1:])
    if data.precision is not None:
        fresh = jnp.where(is_normal, variates.normal(*fresh.shape), fresh)
    stretch = jnp.where(
        is_new, variates.student_t4(count), (current.log_scale - log_scale) / spread.second
    )
    lean, width = is_intercept * (unit * spread.cross * stretch)[..., None], unit * spread.first
    old = (vecmat(subset.take(current.coefficients) - slots, lower) - lean) / width[..., None]
    noise = jnp.where(is_new[..., None], fresh, old)

    log_noise = jnp.where(is_normal, -(noise**2 + np.log(2 * np.pi)) / 2, log_student_t4(noise))
    log_noise += jnp.log(jnp.diagonal(lower, 0, -2, -1) / width[..., None])
    log_proposal = fit.score + jnp.where(keep, log_noise, 0).sum(2)
    log_proposal += log_student_t4(stretch) - jnp.log(spread.second)
    slots += vecmat(width[..., None] * fresh + lean, root)
    slots = jnp.where(is_new[..., None], slots, subset.take(current.coefficients))
    return nodes_at(slots, log_scale + spread.second * stretch, shape), log_proposal
