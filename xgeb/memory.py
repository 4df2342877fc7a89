"""How much memory there is, and how to write an amount of it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

_CGROUPS = Path("/sys/fs/cgroup")


def available() -> int:
    """Return the bytes that this process can still use, within a container or batch job too."""
    free = int(psutil.virtual_memory().available)
    limit = min(_cgroup_limits(), default=None)
    if limit is None:
        return free
    return max(min(free, limit - int(psutil.Process().memory_info().rss)), 0)


def _cgroup_limits() -> Iterator[int]:
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                group = Path(path.lstrip("/"))
                for folder in (group, *group.parents):
                    with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                        yield int((_CGROUPS / controllers / folder / name).read_text())


def format_bytes(size: float) -> str:
    """Return a size such as '1.5 GiB'."""
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"
