"""The NumPyro models. They define the posterior that `slimjax.SlimGibbs` samples."""

from slimjax.models._coefficients import spike_and_slab
from slimjax.models._dag import dag
from slimjax.models._factor import factor

__all__ = ["dag", "factor", "spike_and_slab"]
