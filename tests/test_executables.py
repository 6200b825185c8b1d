"""Compiled programs in files."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from slimjax._running.executables import ProgramFile

X = 4 * np.eye(2, dtype=np.float32)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SLIMJAX_CACHE_DIR", str(tmp_path))
    return tmp_path / "programs"


def file_of(identity="root"):
    return ProgramFile(identity, jax.devices()[0])


def store():
    file = file_of()
    file.write(jax.jit(file.unshared(lambda x: 3 * jax.lax.linalg.cholesky(x))).lower(X).compile())


def test_a_program_that_calls_lapack_runs_quietly_in_a_new_process(folder):
    # The second might come from JAX's own cache, and then could not be read again.
    store()
    store()
    script = "from test_executables import *; assert np.array(file_of().read()(X)).trace() == 12"
    command = [sys.executable, "-c", script]
    ran = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True)
    assert (ran.returncode, ran.stderr) == (0, "")
    assert file_of("another").read() is None


def test_a_damaged_file_is_passed_over_and_replaced(folder):
    store()
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    assert file_of().read() is None
    store()
    assert file_of().read()(X).trace() == 12


@pytest.mark.skipif(os.name != "posix", reason="needs the modes of files")
def test_nothing_is_read_from_a_folder_that_others_can_write_to(folder):
    store()
    folder.chmod(0o777)
    assert file_of().read() is None


def test_the_cache_can_be_turned_off_and_need_not_be_writable(folder, monkeypatch):
    folder.touch()
    store()
    assert file_of().read() is None
    folder.unlink()
    monkeypatch.setattr(type(jax.config), "values", {"jax_enable_compilation_cache": False})
    store()
    assert not folder.exists()
