"""Which kinds of term a model has: by its options, or by what its draws hold."""

from collections.abc import Mapping
from typing import Any

from slimjax._dag.terms.curves import Curves
from slimjax._dag.terms.hidden import HiddenCauses
from slimjax._dag.terms.layout import Terms
from slimjax._dag.terms.linear import Linear
from slimjax._dag.terms.scales import Scales


def terms_for(size: int, num_latent: int, nonlinear: bool, scales: bool = False) -> Terms:
    kinds = [Linear(size), HiddenCauses(num_latent), Curves(size if nonlinear else 0)]
    kinds.append(Scales(size if scales else 0))
    return Terms.of(kind for kind in kinds if kind.count)


def terms_of(draws: Mapping[str, Any]) -> Terms:
    """The terms of one draw or many. The kinds hold no values until they `read` some."""
    num_latent = draws["hidden_shape"].shape[-1] if "hidden_shape" in draws else 0
    return terms_for(draws["weights"].shape[-1], num_latent, "curves" in draws, "scales" in draws)
