"""Checks of the user's numeric options."""

from numbers import Integral
from typing import Any


def require_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}; give a whole number of {least} or more.")


def require_seed(seed: Any) -> None:
    """JAX would drop the higher bits of a larger seed, and repeat another seed's draws."""
    require_count("seed", seed, 0)
    if seed >= 2**32:
        raise ValueError(f"seed is {seed}; give a number below 2**32.")
