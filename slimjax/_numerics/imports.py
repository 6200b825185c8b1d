"""Guard against NumPyro being imported twice over."""

import sys


def finish_importing_numpyro() -> None:
    """Run NumPyro's import now, if another library has only put it off. ArviZ 1.x does.

    Importing a submodule of such a package runs that submodule twice, and there are then two stacks
    of handlers. So each package that imports from NumPyro calls this first.
    """
    getattr(sys.modules.get("numpyro"), "__path__", None)
    # After a user's `from numpyro.infer import MCMC`, the second copy of that package lacks its
    # submodules, which `az.from_numpyro` reads.
    for name, module in sys.modules.copy().items():
        parent, _, child = name.rpartition(".")
        if name.startswith("numpyro.") and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)
