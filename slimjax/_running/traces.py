"""Keep traced programs beside JAX's compilation cache, which by itself saves no tracing."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
import scipy
from jax import export

from slimjax._storage.atomic import replacing
from slimjax._storage.cache import compiled_code_folder


def _source_digest() -> str:
    digest = hashlib.sha256(" ".join(m.__version__ for m in (jax, numpyro, np, scipy)).encode())
    for folder, inner, names in os.walk(Path(__file__).parent.parent):
        inner[:] = sorted(name for name in inner if name != "__pycache__")
        for name in sorted(name for name in names if name.endswith(".py")):
            # An editor's lock file may be a link to nowhere.
            with suppress(FileNotFoundError), open(os.path.join(folder, name), "rb", 0) as file:
                digest.update(file.read())
    return digest.hexdigest()


# Taken at import: after an upgrade or an edit, the files are no longer the code that runs.
_CODE_VERSION = _source_digest()


def code_version() -> str:
    """A text that changes whenever the code that draws might."""
    return _CODE_VERSION


def stored(function: Callable[..., Any], examples: tuple, identity: object) -> Callable[..., Any]:
    """The same function for a CPU, by way of a file if the cache is on and is a local folder.

    The `repr` of `identity` must tell it from every other function and shape of arguments.
    """
    folder = compiled_code_folder()
    if not folder or "://" in str(folder):
        return function
    name = hashlib.sha256(f"{code_version()} {identity!r}".encode()).hexdigest()
    path = Path(folder, f"slimjax-{name}.trace")
    content = _read(path)
    if content is None:
        leaves, tree = jax.tree.flatten(examples)
        flat = jax.jit(lambda leaves: function(*jax.tree.unflatten(tree, leaves)))
        content = bytes(export.export(flat, platforms=["cpu"])(leaves).serialize())
        # A cache that cannot be written to costs time and nothing else.
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as draft:
                draft.write_bytes(hashlib.sha256(content).digest() + content)
    exported = export.deserialize(bytearray(content))
    return lambda *arguments: exported.call(jax.tree.leaves(arguments))


def _read(path: Path) -> bytes | None:
    try:
        whole = path.read_bytes()
    except OSError:
        return None
    return whole[32:] if hashlib.sha256(whole[32:]).digest() == whole[:32] else None
