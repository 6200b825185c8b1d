"""Keep compiled programs in files, so that a new process neither traces nor compiles them.

JAX's own cache is a setting of the whole process, and saves no tracing.
"""

import hashlib
import os
import pickle
import platform
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from slimjax._running.version import code_version
from slimjax._running.xla_log import quiet_xla_log
from slimjax._storage.atomic import replacing
from slimjax._storage.cache import program_folder, trim


class ProgramFile:
    """The file of one program for one CPU device. It does nothing if the cache is off.

    The `repr` of `identity` must tell the program from every other, and be the same in every
    process.
    """

    def __init__(self, identity: object, device: Any) -> None:
        self._device, self._path = device, None
        if device is not None and (folder := program_folder()):
            settings = [jax.config.values.get(name) for name in _SETTINGS]
            text = repr((code_version(), _machine(), settings, device.id, identity))
            self._path = folder / hashlib.sha256(text.encode()).hexdigest()

    def read(self) -> Any:
        """The compiled program, or None if the file is missing or damaged."""
        if self._path is None:
            return None
        try:
            whole = self._path.read_bytes()
        except OSError:
            return None
        if hashlib.sha256(whole[32:]).digest() != whole[:32]:
            return None
        # The files that were used longest ago are the first to go.
        with suppress(OSError):
            self._path.touch()
        _load_lapack(self._device)
        program, inputs, outputs = pickle.loads(whole[32:])
        with suppress(jax.errors.JaxRuntimeError), quiet_xla_log():
            return serialize_executable.deserialize_and_load(
                program, inputs, outputs, self._device.client, [self._device]
            )
        return None

    def unshared(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The same function, in the form in which to compile it.

        JAX keeps compiled code as long as its function lives. And a program that came from JAX's
        own cache cannot be written out whole, so one that is to be written gets a name of its own.
        """

        def program(*inputs: Any) -> Any:
            return function(*inputs)

        if self._path is not None:
            program.__name__ += uuid.uuid4().hex
        return program

    def write(self, compiled: Any) -> Any:
        """Store the program and return it. A failure to store it costs time and nothing else."""
        if self._path is not None:
            with suppress(OSError, ValueError, NotImplementedError):
                content = pickle.dumps(serialize_executable.serialize(compiled))
                with replacing(self._path) as draft:
                    draft.write_bytes(hashlib.sha256(content).digest() + content)
                trim(self._path.parent)
        return compiled


# These change what a function is traced to.
_SETTINGS = ("jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable")


@cache
def _machine() -> tuple[str, ...]:
    """Machines that share a home folder may differ in their processors' instructions."""
    processor = platform.node()
    with suppress(OSError, IndexError), Path("/proc/cpuinfo").open() as file:
        processor = re.findall(r"^(?:flags|Features)\s*:(.*)", file.read(2**14), re.MULTILINE)[0]
    return platform.machine(), processor, platform.python_version(), os.getenv("XLA_FLAGS", "")


@cache
def _load_lapack(device: Any) -> None:
    """JAX loads LAPACK when it lowers a call of it. A program that calls it sooner crashes."""
    with jax.default_device(device):
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
