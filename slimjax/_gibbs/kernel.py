"""`SlimGibbs`: the sweeps behind NumPyro's kernel interface."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from numpyro import handlers
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import identity, is_prng_key

from slimjax._core.constant_draws import allow_constant_draws
from slimjax._core.declare import OWN_SITE
from slimjax._core.problem import Downstream, Sites, Updates
from slimjax._gibbs import settling
from slimjax._gibbs.tracing import Block, Model, find_block, log_densities, trace_model
from slimjax._numerics.arrays import side_by_side
from slimjax._numerics.splitmix import fast_key


class SlimState(NamedTuple):
    """One chain: its latent sites `z`, the by-products `info` of its last sweep, and its key."""

    z: Sites
    info: Sites
    rng_key: Array


class SlimGibbs(MCMCKernel):
    """A blocked Gibbs kernel for `models.dag`, `models.factor` and `models.spike_and_slab`.

    If the model has latent sites of its own, use it as a block of NumPyro's `Gibbs`: see `sites`.

    Parameters
    ----------
    model
        One of our models, or any function that calls one or more of them.
    keep_row_sites
        Also store the sites that grow with the rows: `"factors"`, `"hidden"`, `"imputed"` and the
        mixing variables. They are always stored for a time series, or if your sites use them.
        A DAG with lags always stores `"imputed"`.
    search_orders
        With a square factor model, run the paper's order search beside the chain. Collect its
        visits with `extra_fields=("info.order",)`.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from numpyro.infer import MCMC
    >>> from slimjax import SlimGibbs, models
    >>> x = np.random.default_rng(0).laplace(size=(100, 3)).cumsum(axis=1) / 2
    >>> mcmc = MCMC(SlimGibbs(models.dag), num_warmup=50, num_samples=80, progress_bar=False)
    >>> mcmc.run(jax.random.key(0), x, order=[0, 1, 2])
    >>> mcmc.get_samples()["weights"].shape
    (80, 3, 3)
    """

    # Without this attribute `MCMC` calls `init` again on every resumed run.
    _sample_fn = True

    def __init__(
        self,
        model: Model,
        *,
        keep_row_sites: bool = False,
        search_orders: bool = False,
    ) -> None:
        allow_constant_draws()
        self._model = model
        self._keep_row_sites = keep_row_sites
        self._search_orders = search_orders
        self._prior_draws: list[Array] = []

    @property
    def model(self) -> Model:
        return self._model

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z",)

    def sites(self, model_trace: Mapping[str, Any]) -> list[str]:
        """Selects our sites: `Gibbs([(slim, slim.sites), (NUTS(model), None)])`."""
        latent = {
            name: site["value"]
            for name, site in model_trace.items()
            if site["type"] == "sample" and not site["is_observed"] and OWN_SITE in site["infer"]
        }
        # `Gibbs` next passes these to `init` as if the user had. Our own start is far better.
        self._prior_draws[:] = latent.values()
        return list(latent)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Sites | None,
        model_args: tuple,
        model_kwargs: dict[str, Any] | None,
    ) -> SlimState:
        """Start one chain for each key. `init_params` replaces the sites that it names."""
        drawn, kwargs = {id(value) for value in self._prior_draws}, model_kwargs or {}
        initial = {name: v for name, v in (init_params or {}).items() if id(v) not in drawn}
        self._prior_draws.clear()
        blocks = trace_model(self._model, model_args, kwargs).blocks
        known = sorted(name for b in blocks for ours, name in b.names.items() if ours != "x")
        if unknown := sorted(initial.keys() - known):
            raise ValueError(f"init_params names {unknown[0]!r}; the latent sites are {known}.")

        def start_chain(key: Array, initial: Sites) -> SlimState:
            state = SlimState({}, {}, key)
            for block in blocks:
                problem, updates = self._find(block, state.z, model_args, kwargs)
                given = block.by_our_names(initial)
                steps = (
                    0
                    if given
                    else self._steps_to_settle(block, state.z, num_warmup, model_args, kwargs)
                )
                part = _start(state.rng_key, problem, updates, True if steps else None)
                if steps:
                    part = part._replace(info=part.info | {settling.STEPS_LEFT: jnp.asarray(steps)})
                if given := _cast_like(part.z, given):
                    part = part._replace(z=updates.reconcile(part.z | given, given, problem))
                state = _joined(state, block, part)
            return state

        return _for_each_chain(start_chain, rng_key, rng_key, initial)

    def sample(
        self, state: SlimState, model_args: tuple, model_kwargs: dict[str, Any] | None
    ) -> SlimState:
        """One sweep of every chain, over each block in turn."""
        kwargs = model_kwargs or {}
        blocks = trace_model(self._model, model_args, kwargs).blocks

        def downstream(block: Block, z: Sites, returned: Array) -> Array:
            model = self._at(z | {block.returned: returned})
            terms = log_densities(model, model_args, kwargs, block.downstream)
            return side_by_side([jnp.zeros(0), *terms.values()])

        def advance_chain(state: SlimState) -> SlimState:
            for block in blocks:
                problem, updates = self._find(block, state.z, model_args, kwargs)
                info = {name.removeprefix(block.prefix): v for name, v in state.info.items()}
                part = SlimState(block.by_our_names(state.z), info, state.rng_key)
                if block.downstream:
                    part = _sweep(part, problem, updates, partial(downstream, block, state.z))
                else:
                    part = _advance(part, problem, updates)
                if (steps := state.info.get(block.prefix + settling.STEPS_LEFT)) is not None:
                    part = _settled(part, problem, updates, steps)
                state = _joined(state, block, part)
            return state

        return _for_each_chain(advance_chain, state.rng_key, state)

    def postprocess_fn(
        self, model_args: tuple, model_kwargs: dict[str, Any] | None
    ) -> Callable[[Sites], Sites]:
        """What is stored of one chain's state, with the model's deterministic sites."""
        kwargs = model_kwargs or {}
        blocks, has_deterministic = trace_model(self._model, model_args, kwargs)
        dropped = {
            name
            for block in blocks
            for name in block.row_sites
            if not (self._keep_row_sites or block.downstream or "roughness" in block.names)
            and not ("lag_density" in block.names and name == block.names.get("imputed"))
        }

        def stored(z: Sites) -> Sites:
            kept = {name: value for name, value in z.items() if name not in dropped}
            if not has_deterministic:
                return kept
            trace = handlers.trace(self._at(z)).get_trace(*model_args, **kwargs)
            return kept | {n: s["value"] for n, s in trace.items() if s["type"] == "deterministic"}

        return stored

    def refresh(
        self, state: SlimState, model_args: tuple, model_kwargs: dict[str, Any] | None
    ) -> SlimState:
        """Return the state as it is, for `Gibbs`: it keeps nothing that depends on other blocks."""
        return state

    def wrap_model(self, wrapper: Callable[[Model], Model]) -> "SlimGibbs":
        """Copy the kernel with a wrapped model, for `Gibbs`. It shares what `sites` has seen."""
        kernel = copy.copy(self)
        kernel._model = wrapper(self._model)
        return kernel

    def get_constrain_fn(
        self, model_args: tuple, model_kwargs: dict[str, Any] | None
    ) -> Callable[[Sites], Sites]:
        """The map to constrained values, for `Gibbs`. The state already holds such values."""
        return identity

    def _at(self, z: Sites) -> Model:
        return handlers.substitute(self._model, z)

    def _steps_to_settle(
        self, block: Block, z: Sites, num_warmup: int, args: tuple, kwargs: dict[str, Any]
    ) -> int:
        def problem(z: Sites, kwargs: dict[str, Any]) -> Any:
            return self._find(block, z, args, kwargs)[0]

        steps = settling.num_steps(num_warmup)
        return steps if steps and settling.is_shifted(problem, z, kwargs) else 0

    def _find(
        self, block: Block, z: Sites, args: tuple, kwargs: dict[str, Any]
    ) -> tuple[Any, Updates]:
        problem, updates = find_block(self._at(z), args, kwargs, block.number)
        if not self._search_orders:
            return problem, updates
        if updates.with_order_search is None:
            raise ValueError(
                "search_orders runs beside models.factor; leave it out for other models."
            )
        return problem, updates.with_order_search


def strongly_typed(sites: Sites) -> Sites:
    """Make every leaf strongly typed, or the second sweep would compile again."""
    return {name: jnp.asarray(value, jnp.result_type(value)) for name, value in sites.items()}


def _cast_like(z: Sites, initial: Sites) -> Sites:
    return {
        name: jnp.broadcast_to(jnp.asarray(value, z[name].dtype), z[name].shape)
        for name, value in initial.items()
        if name in z
    }


def _joined(state: SlimState, block: Block, part: SlimState) -> SlimState:
    info = {block.prefix + name: value for name, value in part.info.items()}
    return SlimState(state.z | block.by_model_names(part.z), state.info | info, part.rng_key)


def _fork(key: Array) -> tuple[Array, Array, Array]:
    """Two keys for use now, and the chain's next."""
    now, later = random.split(key)
    first, second = random.split(fast_key(now))
    return first, second, later


def _for_each_chain(step: Callable[..., SlimState], key: Array, *arguments: Any) -> SlimState:
    # A GPU's default matrix product keeps too few digits for the normal equations.
    with jax.default_matmul_precision("highest"):
        state = (step if is_prng_key(key) else jax.vmap(step))(*arguments)
    return state._replace(z=strongly_typed(state.z), info=strongly_typed(state.info))


@partial(jax.jit, static_argnums=2)
def _start(key: Array, problem: Any, updates: Updates, is_blurred: Any = None) -> SlimState:
    start_key, completion_key, chain_key = _fork(key)
    z, info = updates.start(start_key, problem)
    z = z if is_blurred is None else settling.blurred(z, is_blurred)
    return SlimState(z | updates.complete(completion_key, z, problem), info, chain_key)


def _settled(state: SlimState, problem: Any, updates: Updates, steps: Array) -> SlimState:
    """The state, or a fresh start in its place while there are `steps` left: see `settling`."""

    def typed(state: SlimState) -> SlimState:
        return SlimState(strongly_typed(state.z), strongly_typed(state.info), state.rng_key)

    def start_again(carry: tuple[Array, SlimState]) -> tuple[Array, SlimState]:
        return jnp.asarray(False), typed(_start(carry[1].rng_key, problem, updates, steps > 1))

    # Under `vmap` a `cond` would run the start in every sweep, and a loop does not.
    _, state = lax.while_loop(lambda carry: carry[0], start_again, (steps > 0, typed(state)))
    return state._replace(info=state.info | {settling.STEPS_LEFT: jnp.maximum(steps - 1, 0)})


def _sweep(
    state: SlimState, problem: Any, updates: Updates, downstream: Downstream | None = None
) -> SlimState:
    sweep_key, completion_key, chain_key = _fork(state.rng_key)
    z, info = updates.sweep(sweep_key, state.z, state.info, problem, downstream)
    return SlimState(z | updates.complete(completion_key, z, problem), info, chain_key)


# With no downstream sites, every model of the same shape can share one trace of the sweep.
_advance = jax.jit(_sweep, static_argnums=2)
