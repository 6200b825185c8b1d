"""How much memory this process may have."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_USUAL_MOUNTS = {"cgroup2": "/sys/fs/cgroup", "cgroup": "/sys/fs/cgroup/memory"}
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def memory_limit() -> float:
    """The least of the machine's memory, the limits of the process's cgroups, and its `ulimit`."""
    import psutil  # Slow to import.

    limits, process = [psutil.virtual_memory().total], psutil.Process()
    for path in _cgroup_limit_files():
        # A cgroup with no limit has no file, or says "max".
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    if hasattr(process, "rlimit"):
        limits += [process.rlimit(kind)[0] for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def _cgroup_limit_files() -> Iterator[Path]:
    """The limit files of the process's cgroup and all above it. Slurm and systemd set one."""
    groups = dict.fromkeys(_LIMIT_FILES, PurePosixPath("/"))
    for line in _lines("cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for kind, root, mount in _mounts():
        # A container sees only the part of the hierarchy below `root`.
        relative = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else Path()
        yield from (Path(mount, part, _LIMIT_FILES[kind]) for part in (relative, *relative.parents))


def _mounts() -> list[tuple[str, str, str]]:
    """Each hierarchy's version, the cgroup at its top, and where it is mounted."""
    found = []
    for line in _lines("mountinfo"):
        place, _, system = line.partition(" - ")
        kind, options = system.split(" ")[0], system.split(" ")[-1].split(",")
        if kind == "cgroup2" or (kind == "cgroup" and "memory" in options):
            root, mount = map(_unescaped, place.split(" ")[3:5])
            found.append((kind, root, mount))
    return found or [(kind, "/", mount) for kind, mount in _USUAL_MOUNTS.items()]


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), field)


def _lines(name: str) -> list[str]:
    try:
        return (_PROCESS / name).read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
