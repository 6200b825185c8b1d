"""Watch one run of a model, and refuse whatever the sweeps would sample wrongly."""

from typing import Any

from numpyro.primitives import Messenger

from slimjax._core.declare import DECLARATION_MESSAGE, OWN_SITE, Declaration
from slimjax._core.problem import BLOCK_MESSAGE

Message = dict[str, Any]
_NO_HANDLERS = "Set options through the arguments of our models instead."
_COMPOSE = (
    "Give it to another kernel: with slim = SlimGibbs(model), "
    "run Gibbs([(slim, slim.sites), (NUTS(model), None)])."
)


def refusal(name: str, cause: str, remedy: str = _NO_HANDLERS) -> ValueError:
    return ValueError(f"SlimGibbs cannot sample this model: the site {name!r} {cause}. {remedy}")


class Inspector(Messenger):
    """The outermost handler, which records each site as an inference algorithm would see it."""

    def __init__(self) -> None:
        super().__init__()
        self.sites: dict[str, Message] = {}
        self.has_deterministic = False
        self._blocks: list[list[tuple[Declaration, Message]]] = []
        self._latest: Message | None = None

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "sample" and not msg["is_observed"] and OWN_SITE not in msg["infer"]:
            raise refusal(msg["name"], "is latent, and is not one of ours", _COMPOSE)
        if msg["type"] == "sample" and OWN_SITE in msg["infer"] and _in_foreign_plate(msg):
            raise refusal(msg["name"], "is inside a plate", "Use a Python loop, with scope.")
        if msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise refusal(msg["name"], "is a subsample", "Use all the data.")

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] == BLOCK_MESSAGE:
            self._blocks.append([])
        elif msg["type"] == "deterministic":
            self.has_deterministic = True
        elif msg["type"] == "sample":
            self.sites[msg["name"]] = msg.copy()
            if OWN_SITE in msg["infer"]:
                self._latest = self.sites[msg["name"]]
        elif msg["type"] == DECLARATION_MESSAGE:
            if self._latest is None:
                raise refusal(msg["value"].name, "is hidden or reparameterised by a handler")
            self._blocks[-1].append((msg["value"], self._latest))
            self._latest = None

    def has_other_sites(self) -> bool:
        """Whether the model is more than a single block."""
        return len(self.sites) > len(self._blocks[0])

    def checked_blocks(self) -> list[tuple[int, dict[str, str]]]:
        """Each block's number and its sites' names. A wholly fixed block is another kernel's."""
        blocks = []
        for number, sites in enumerate(self._blocks):
            if all(msg["is_observed"] or declared.name == "imputed" for declared, msg in sites):
                continue
            for declaration, msg in sites:
                _check_site(declaration, msg)
            blocks.append((number, {declared.name: msg["name"] for declared, msg in sites}))
        claimed = {msg["name"] for sites in self._blocks for _, msg in sites}
        for name, msg in self.sites.items():
            if name not in claimed and not msg["is_observed"]:
                raise refusal(name, "is inside scan or cond", "Use a Python loop, with scope.")
        if not blocks:
            raise ValueError(
                "SlimGibbs needs a model that calls models.dag, models.factor or "
                "models.spike_and_slab, and leaves their sites free."
            )
        return blocks


def _in_foreign_plate(msg: Message) -> bool:
    """Whether a site is in a plate of the user's. The data site has one plate of ours."""
    return len(msg["cond_indep_stack"]) > (msg["infer"][OWN_SITE] == "x")


def _check_site(declared: Declaration, msg: Message) -> None:
    name, is_data = msg["name"], declared.name == "x"
    if is_data and declared.observation is None:
        raise ValueError(
            f"SlimGibbs needs data for the site {name!r}: give x, a rows x variables array, as in "
            "mcmc.run(key, x)."
        )
    if msg["scale"] is not None or msg["fn"] is not declared.distribution:
        raise refusal(name, "is scaled, masked or replaced by a handler")
    if is_data:
        is_fixed = msg["value"] is not declared.observation
    else:
        is_fixed = msg["is_observed"] or msg["kwargs"]["rng_key"] is None
    if is_fixed or msg["value"] is not declared.value:
        raise refusal(
            name,
            "is fixed by a handler or left to another kernel",
            f"SlimGibbs must have all the sites of a block. {_NO_HANDLERS}",
        )
