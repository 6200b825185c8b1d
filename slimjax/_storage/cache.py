"""Where slimjax keeps what it can make or fetch again."""

import os
from contextlib import suppress
from pathlib import Path

import jax
import platformdirs

_MOST_COMPILED_BYTES = 500e6


def cache_folder(kind: str) -> Path:
    root = os.environ.get("SLIMJAX_CACHE_DIR") or platformdirs.user_cache_dir("slimjax")
    return Path(root, kind).expanduser()


def compiled_code_folder() -> str | None:
    """That of JAX's compilation cache, if it is on."""
    settings = jax.config.values
    is_on = settings["jax_enable_compilation_cache"]
    return settings["jax_compilation_cache_dir"] if is_on else None


def keep_compiled_code() -> None:
    """Turn on JAX's compilation cache for the whole process, unless the user has set it up."""
    if compiled_code_folder() or not jax.config.values["jax_enable_compilation_cache"]:
        return
    folder = cache_folder("compiled")
    # Without a cache a command is only slower.
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            _drop_oldest(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _drop_oldest(folder: Path) -> None:
    files, total = [path for path in folder.iterdir() if path.is_file()], 0
    for path in sorted(files, key=lambda path: -path.stat().st_mtime):
        total += path.stat().st_size
        if total > _MOST_COMPILED_BYTES:
            path.unlink()
