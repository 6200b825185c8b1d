"""Visit a cause and a pair of nodes, and move them with the cause's values integrated out.

Given its values a cause's weights and shape can hardly move, since sharp noise pins each value.
Here they take many wide steps, among them births and deaths, and the values are then drawn afresh.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from slimjax._core.sources import LearnedShapes
from slimjax._core.updates.shape_walk import shape_walk
from slimjax._core.updates.sources import draw_mixing
from slimjax._dag.moves.collapsed.compensation import Regressions
from slimjax._dag.moves.collapsed.likelihood import Collapsed, Explanation
from slimjax._dag.moves.collapsed.proposal import Visit, propose
from slimjax._dag.moves.collapsed.steps import Step
from slimjax._dag.moves.confounder_swap import Confounders
from slimjax._dag.node import Likelihood, Nodes
from slimjax._dag.node_prior import LinkPrior, NodePrior
from slimjax._numerics.arrays import select
from slimjax._numerics.linalg import inner_products, row_sums
from slimjax._numerics.variates import categorical

_VISITS, _STEPS = 2, 12


def update_collapsed(
    key: Array,
    nodes: Nodes,
    hidden: Confounders,
    first_column: int,
    is_discrete: np.ndarray,
    likelihood: Likelihood,
    prior: NodePrior,
    links: LinkPrior,
) -> tuple[Nodes, Confounders]:
    """Metropolis-Hastings within a partially collapsed sampler (van Dyk and Park, 2008).

    The chance of a visit depends on the cause's targets, so it is a factor of the target density.
    """
    family = likelihood.family
    assert isinstance(family, LearnedShapes)
    causes = slice(first_column, first_column + len(hidden.shape))
    gram = inner_products(likelihood.design, likelihood.design) / likelihood.x.shape[1]
    may_link = -jnp.inf < links.log_present[:, 1 : 1 + len(nodes.shape)].T
    walk = shape_walk(family.dictionary)

    def visit(carry: tuple[Nodes, Confounders], key: Array) -> tuple[tuple, None]:
        nodes, hidden = carry
        slots_key, choice_key, mixing_key, steps_key, values_key = random.split(key, 5)
        chances = _chances(nodes.included[:, causes].T, is_discrete)
        choice = categorical(choice_key, jnp.log(chances).ravel())
        cause, first, second = jnp.unravel_index(choice, chances.shape)
        column, pair = first_column + cause, jnp.stack([first, second])
        pair = jnp.where(may_link[first, second], pair, pair[::-1])
        parents, edge = nodes.included.at[:, causes].set(False), (pair[1], 1 + pair[0])
        slots = random.uniform(slots_key, parents.shape)
        unlinked, linked = (
            Regressions.of(parents.at[edge].set(has_edge), slots, gram)
            for has_edge in (False, may_link[pair[0], pair[1]])
        )
        own = likelihood._replace(design=likelihood.design.at[causes].set(hidden.values))
        shapes = jnp.append(nodes.shape, hidden.shape[cause])
        sources = jnp.vstack([own.residual(nodes), hidden.values[cause]])
        mixing = draw_mixing(mixing_key, shapes, sources, family)
        collapsed = Collapsed.of(own, family.dictionary.mixtures, nodes, mixing, column, pair)

        def log_target(explanation: Explanation) -> tuple[Array, Array]:
            """By rows, and the rest. Rows are differenced first, which keeps digits."""
            nodes, shape = explanation
            chances = _chances(nodes.included[:, causes].T, is_discrete).ravel()
            rest = prior.log_density(nodes) + links.log_terms(nodes.included).sum(1)
            rest = rest.sum() + prior.log_shapes[shape] + jnp.log(chances[choice] / chances.sum())
            return collapsed.log_rows(explanation), rest

        def metropolis(current: tuple, inputs: tuple[Step, Array]) -> tuple[tuple, None]:
            (old, old_rows, old_rest), (step, is_first) = current, inputs
            new, log_ratio = propose(step, old, Visit(column, pair, unlinked, linked), walk)
            # The first step stays, and finds the present density. So that is compiled once.
            new = select(is_first, old, new)
            rows, rest = log_target(new)
            log_ratio += row_sums(rows - old_rows) + rest - old_rest
            moved = is_first | (jnp.isfinite(log_ratio) & (step.log_uniform < log_ratio))
            return select(moved, (new, rows, rest), current), None

        start = Explanation(nodes, hidden.shape[cause]), jnp.zeros(own.x.shape[1]), jnp.zeros(())
        inputs = Step.draw(steps_key, 1 + _STEPS, family.num_shapes), np.arange(1 + _STEPS) == 0
        (new, rows, _), _ = lax.scan(metropolis, start, inputs)
        values = hidden.values.at[cause].set(collapsed.draw_values(values_key, new))
        drawn = new.nodes, Confounders(values, hidden.shape.at[cause].set(new.shape))
        is_sound = jnp.isfinite(rows).all() & ~(nodes.included[:, column] & is_discrete).any()
        return select(is_sound, drawn, carry), None

    return lax.scan(visit, (nodes, hidden), random.split(key, _VISITS))[0]


def _chances(targets: Array, is_discrete: np.ndarray) -> Array:
    """Causes x nodes x nodes: the weight of each visit, which favours the cause's own targets."""
    size = len(is_discrete)
    ends = (targets + 1 / size) * ~is_discrete
    return ends[:, :, None] * ends[:, None] * np.tri(size, k=-1)
