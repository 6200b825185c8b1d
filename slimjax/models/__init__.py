"""The NumPyro models. They define the posterior that `slimjax.SlimGibbs` samples."""

from slimjax._dag.model import dag
from slimjax._factor.model import factor
from slimjax._regression.model import spike_and_slab

__all__ = ["dag", "factor", "spike_and_slab"]
