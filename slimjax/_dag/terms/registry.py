"""Which kinds of term a model has: by its options, or by what its draws hold."""

from collections.abc import Mapping
from typing import Any

from slimjax._dag.terms.curves import Curves
from slimjax._dag.terms.hidden import HiddenCauses
from slimjax._dag.terms.layout import Terms
from slimjax._dag.terms.levels import Levels
from slimjax._dag.terms.linear import Linear
from slimjax._dag.terms.scales import Scales


def terms_for(
    size: int, num_latent: int, nonlinear: bool, scales: bool = False, num_levels: int = 0
) -> Terms:
    """`num_levels` is the width of the columns' levels if any is categorical, and else zero."""
    kinds = [
        Linear(size),
        HiddenCauses(num_latent),
        Levels(size if num_levels else 0, num_levels=num_levels),
        Curves(size if nonlinear else 0),
        Scales(size if scales else 0),
    ]
    return Terms.of(kind for kind in kinds if kind.count)


def terms_of(draws: Mapping[str, Any]) -> Terms:
    """The terms of one draw or many. The kinds hold no values until they `read` some."""
    size, num_latent, num_levels = (
        draws[name].shape[-1] if name in draws else 0
        for name in ("weights", "hidden_shape", "level_effects")
    )
    return terms_for(size, num_latent, "curves" in draws, "scales" in draws, num_levels)
