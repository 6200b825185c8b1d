"""`SlimGibbs`: the sweeps behind NumPyro's kernel interface."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, random
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from slimjax._kernel import dag, factor
from slimjax._kernel.discovery import check_model, find_problem
from slimjax._kernel.views import Sites
from slimjax._numerics.splitmix import fast_key
from slimjax.models._problem import DagProblem, Problem
from slimjax.models._sites import ROW_SITES, derived_sites


class SlimState(NamedTuple):
    """One chain: its latent sites `z`, the by-products `info` of its last sweep, and its key."""

    z: Sites
    info: Sites
    rng_key: Array


class SlimGibbs(MCMCKernel):
    """A blocked Gibbs kernel for `models.dag` and `models.factor`.

    Parameters
    ----------
    model
        One of the two models, or a function that calls one with its options set.
    keep_row_sites
        Also store the sites that grow with the rows: `"factors"`, `"hidden"`, `"imputed"` and the
        mixing variables.
    search_orders
        With a square factor model, run the paper's order search beside the chain. Collect its
        visits with `extra_fields=("info.order",)`.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from numpyro.infer import MCMC
    >>> from slimjax import SlimGibbs, models
    >>> x = np.random.default_rng(0).laplace(size=(100, 3))
    >>> mcmc = MCMC(SlimGibbs(models.dag), num_warmup=50, num_samples=80, progress_bar=False)
    >>> mcmc.run(jax.random.key(0), x, order=[0, 1, 2])
    >>> mcmc.get_samples()["weights"].shape
    (80, 3, 3)
    """

    # Without this attribute `MCMC` calls `init` again on every resumed run.
    _sample_fn = True

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        keep_row_sites: bool = False,
        search_orders: bool = False,
    ) -> None:
        self._model = model
        self._keep_row_sites = keep_row_sites
        self._search_orders = search_orders

    @property
    def model(self) -> Callable[..., Any]:
        return self._model

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z",)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Sites | None,
        model_args: tuple,
        model_kwargs: dict[str, Any] | None,
    ) -> SlimState:
        """Start one chain for each key. `init_params` replaces the sites that it names."""
        check_model(self._model, model_args, model_kwargs or {})
        problem = find_problem(self._model, model_args, model_kwargs or {})
        state = _start(rng_key, problem, self._search_orders)
        z = dict(state.z)
        for name, value in (init_params or {}).items():
            if name not in z:
                raise ValueError(f"init_params names {name!r}; the latent sites are {sorted(z)}.")
            z[name] = jnp.broadcast_to(jnp.asarray(value, z[name].dtype), z[name].shape)
        return state._replace(z=z)

    def sample(
        self, state: SlimState, model_args: tuple, model_kwargs: dict[str, Any] | None
    ) -> SlimState:
        """One sweep of every chain."""
        return _advance(state, find_problem(self._model, model_args, model_kwargs or {}))

    def postprocess_fn(
        self, model_args: tuple, model_kwargs: dict[str, Any] | None
    ) -> Callable[[Sites], Sites]:
        """What is stored of one chain's state."""
        sources = find_problem(self._model, model_args, model_kwargs or {}).sources
        dropped = frozenset() if self._keep_row_sites else ROW_SITES

        def stored(z: Sites) -> Sites:
            kept = {name: value for name, value in z.items() if name not in dropped}
            return kept | derived_sites(sources, z.get("source_shape"))

        return stored


def _fork(key: Array) -> tuple[Array, Array]:
    """A key for use now, and the chain's next."""
    now, later = random.split(key)
    return fast_key(now), later


def _for_each_chain(step: Callable[[Any], SlimState], key: Array, argument: Any) -> SlimState:
    # A GPU's default matrix product keeps too few digits for the normal equations.
    with jax.default_matmul_precision("highest"):
        state = (step if is_prng_key(key) else jax.vmap(step))(argument)
    # Weakly typed leaves would make the second sweep compile again.
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)


@partial(jax.jit, static_argnums=2)
def _start(keys: Array, problem: Problem, search_orders: bool) -> SlimState:
    def start_chain(key: Array) -> SlimState:
        start_key, chain_key = _fork(key)
        if not isinstance(problem, DagProblem):
            return SlimState(*factor.start(start_key, problem, search_orders), chain_key)
        if search_orders:
            raise ValueError("search_orders runs beside models.factor; leave it out for a DAG.")
        return SlimState(*dag.start(start_key, problem), chain_key)

    return _for_each_chain(start_chain, keys, keys)


@jax.jit
def _advance(states: SlimState, problem: Problem) -> SlimState:
    def advance_chain(state: SlimState) -> SlimState:
        sweep_key, next_key = _fork(state.rng_key)
        if isinstance(problem, DagProblem):
            return SlimState(*dag.sweep(sweep_key, state.z, state.info, problem), next_key)
        return SlimState(*factor.sweep(sweep_key, state.z, state.info, problem), next_key)

    return _for_each_chain(advance_chain, states.rng_key, states)
