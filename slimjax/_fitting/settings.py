"""The options that every fit takes, checked."""

from dataclasses import dataclass

from jax import Array, random

from slimjax._data.options import require_count, require_seed
from slimjax._fitting.runner import Schedule
from slimjax.models._prior import Prior
from slimjax.models._sources import Sources, named_sources


@dataclass(frozen=True)
class Settings:
    sources: str
    num_chains: int
    num_warmup: int | None
    num_samples: int | None
    seed: int
    given_prior: Prior | None
    progress_bar: bool | None

    def __post_init__(self) -> None:
        require_count("num_chains", self.num_chains, 1)
        require_seed(self.seed)
        if self.num_warmup is not None:
            require_count("num_warmup", self.num_warmup, 0)
        if self.num_samples is not None:
            require_count("num_samples", self.num_samples, 2)
        if not isinstance(self.prior, Prior):
            raise ValueError(
                f"prior is {self.prior!r}; give a slimjax.Prior, such as Prior.paper()."
            )
        named_sources(self.sources, self.prior)

    @property
    def prior(self) -> Prior:
        return Prior() if self.given_prior is None else self.given_prior

    @property
    def family(self) -> Sources:
        return named_sources(self.sources, self.prior)

    def key(self, stage: int) -> Array:
        """A key of its own for each stage of a fit."""
        return random.fold_in(random.key(int(self.seed)), stage)

    def schedule(self, default: Schedule) -> Schedule:
        """The default, with the lengths that the user gave."""
        return Schedule(
            default.num_warmup if self.num_warmup is None else int(self.num_warmup),
            default.num_samples if self.num_samples is None else int(self.num_samples),
            default.thinning,
        )
